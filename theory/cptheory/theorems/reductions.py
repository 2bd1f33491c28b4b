"""Section S.4: sNGMRES is sNGMRES-R on a damped iteration."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cptheory import formulas
from cptheory.arguments import as_finite, as_spectrum
from cptheory.errors import HypothesisError


@dataclass(frozen=True)
class Reduction:
    """The reduced scheme sNGMRES-R, applied to the damped map x + damping (q(x) - x).

    Attributes:
        damping: The length of the damped step, relative to the plain one.
        beta: The coefficients of the reduced scheme.

    Example:
        >>> cptheory.reduce_sngmres([1.0]).eigenvalues([0.75]).real.tolist()
        [0.5]

    References:
        De Sterck and He, arXiv:2007.01996, Section S.4.
    """

    damping: float
    beta: tuple[float, ...]

    def eigenvalues(self, eigenvalues: ArrayLike) -> NDArray:
        """Find the spectrum of the damped map.

        Args:
            eigenvalues: The eigenvalues of the Jacobian q' at the fixed point, without those of neutral directions.

        Returns:
            Its eigenvalues, in the same order.
        """
        return 1 - self.damping * (1 - as_spectrum(eigenvalues))


def reduce_sngmres(beta: ArrayLike) -> Reduction:
    """Rewrite sNGMRES(m) as the reduced scheme on a damped map. The iterates stay the same.
    For m = 0 no coefficient is left, so sNGMRES(0) is the damped iteration itself. Damping steepest descent only
    changes its step length, which is why sNGMRES(1) cannot beat sNGMRES-R(1) there.

    Args:
        beta: The coefficients beta_0 to beta_m.

    Returns:
        The damping, and the coefficients that remain.

    Example:
        >>> cptheory.reduce_sngmres([0.5, 0.25])
        Reduction(damping=1.4, beta=(0.25,))

    References:
        De Sterck and He, arXiv:2007.01996, Section S.4.
    """
    values = np.atleast_1d(as_finite(beta, "beta"))
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"beta must be a nonempty vector, not of shape {values.shape}")
    first, *rest = values.tolist()
    if 1 + sum(rest) == 0:
        raise HypothesisError("the reduction needs 1 + beta_1 + ... + beta_m to be nonzero")
    return Reduction(formulas.damping(first, sum(rest)), tuple(rest))
