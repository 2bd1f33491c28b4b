"""Exact optima when the eigenvalues of q' are real.

These are the values of the formulas. `optimize` gives the same to rounding, with its last digits chosen
so that the floats themselves attain the factor.
"""

import numpy as np
from numpy.typing import ArrayLike

from cptheory.arguments import as_real
from cptheory.errors import HypothesisError
from cptheory.stationary.closed_forms import interval_optimum
from cptheory.stationary.minimax import Optimum
from cptheory.stationary.schemes import Scheme
from cptheory.theorems.hypotheses import denoised


def saa1_for_eigenvalue(mu: float) -> Optimum:
    """The best sAA(1) for one real eigenvalue (Lemmas 3.1 and 3.2). Tight.

    The factor is |1 - sqrt(1 - mu)| for mu < 1, and sqrt(mu) from there on.
    """
    return real_spectrum_optimum([as_real(mu, "mu")], "saa1")


def sngmresr1_for_eigenvalue(mu: float) -> Optimum:
    """The best sNGMRES-R(1) for one real eigenvalue (Lemma S.2). Tight.

    The factor is |mu| / (1 + sqrt(1 - mu^2)) for |mu| < 1, and 1 from there on.
    """
    return real_spectrum_optimum([as_real(mu, "mu")], "sngmresr1")


def real_spectrum_optimum(eigenvalues: ArrayLike, scheme: Scheme | str = "saa1") -> Optimum:
    """The best coefficients of a window up to 1 for a real spectrum of any signs. Tight.

    For sAA(1) this completes Remark 3.5. The largest eigenvalue decides (Lemma 3.1) while the smallest
    is above -1/3 of it, and the smallest (Lemma 3.2) once it is below -3 times it. In between neither
    lemma's coefficient is best: the two ends share the factor. sNGMRES-R(1) follows Lemma S.2, and
    sNGMRES(0) and sNGMRES(1) first centre the spectrum (Section S.4).
    """
    scheme, spectrum = Scheme.parse(scheme), denoised(eigenvalues)
    if spectrum.imag.any():
        worst = spectrum[np.abs(spectrum.imag).argmax()]
        raise HypothesisError(f"the closed forms need a real spectrum, but it holds {worst:.6g}")
    low, high = float(spectrum.real.min()), float(spectrum.real.max())
    form = interval_optimum(scheme, low, high)
    if form is None:
        raise HypothesisError(f"{scheme.label} has no closed form on [{low:.6g}, {high:.6g}]; use optimize")
    return Optimum(scheme, *form)
