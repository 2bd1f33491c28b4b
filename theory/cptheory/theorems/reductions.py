"""Section S.4: sNGMRES is sNGMRES-R on a damped iteration."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cptheory import formulas
from cptheory.arguments import as_finite, as_spectrum
from cptheory.errors import HypothesisError


@dataclass(frozen=True)
class Reduction:
    """sNGMRES-R with coefficients `beta`, applied to the map x + damping (q(x) - x)."""

    damping: float
    beta: tuple[float, ...]

    def eigenvalues(self, eigenvalues: ArrayLike) -> NDArray:
        """The spectrum of the damped map, from that of q'."""
        return 1 - self.damping * (1 - as_spectrum(eigenvalues))


def reduce_sngmres(beta: ArrayLike) -> Reduction:
    """Rewrite sNGMRES(m), with beta_0..beta_m, without beta_0 (Section S.4). The iterates are the same.

    For m = 0 no coefficient is left: sNGMRES(0) is the damped iteration itself. Damping steepest
    descent only multiplies its step, which is why sNGMRES(1)-SD cannot beat sNGMRES-R(1)-SD.
    """
    values = np.atleast_1d(as_finite(beta, "beta"))
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"beta must be a nonempty vector, not of shape {values.shape}")
    first, *rest = values.tolist()
    if 1 + sum(rest) == 0:
        raise HypothesisError("the reduction needs 1 + beta_1 + ... + beta_m to be nonzero")
    return Reduction(formulas.damping(first, sum(rest)), tuple(rest))
