"""Conjectures 3.1 and 3.2 of De Sterck and He, checked on one spectrum. Neither always holds."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cptheory import formulas
from cptheory.arguments import as_spectrum
from cptheory.errors import HypothesisError
from cptheory.stationary.minimax import optimize

# An eigensolver returns a repeated real eigenvalue with imaginary parts up to about sqrt(eps).
_REAL = 1e-7


@dataclass(frozen=True)
class Conjectures:
    """The verdicts, and the numbers behind them."""

    real_leading_eigenvalue: bool
    """Conjecture 3.1: the spectral radius of q' is itself an eigenvalue (so real, and not negative)."""
    closed_form_optimal: bool
    """Conjecture 3.2: the best factor of sAA(1) is `closed_form_rho`."""
    leading: complex
    """An eigenvalue of largest modulus: the positive one if there is one, else in the upper half-plane."""
    closed_form_rho: float
    """1 - sqrt(1 - rho(q'))."""
    optimal_rho: float
    """The best factor of sAA(1) on the actual spectrum."""


def check_conjectures(eigenvalues: ArrayLike, *, neutral: int = 0) -> Conjectures:
    """Test both conjectures on the spectrum of a convergent iteration.

    An eigenvalue counts as real within 1e-7 of its modulus, and two factors as equal within a
    thousandth of the smaller of the closed form and its distance from 1.
    """
    spectrum = as_spectrum(eigenvalues)
    radius = float(np.abs(spectrum).max())
    if radius >= 1:
        raise HypothesisError(f"the conjectures need a convergent iteration, but rho(q') = {radius:.6g}")
    leading = spectrum[np.abs(spectrum - radius).argmin()]
    is_real = bool(abs(leading - radius) <= _REAL * radius)
    if not is_real:
        leading = spectrum[np.abs(spectrum).argmax()]
    closed_form = formulas.saa1_root(radius)
    optimal = optimize(spectrum, "saa1", neutral=neutral).rho
    agree = abs(optimal - closed_form) <= 1e-3 * min(closed_form, 1 - closed_form)
    return Conjectures(is_real, agree, complex(leading.real, abs(leading.imag)), closed_form, optimal)
