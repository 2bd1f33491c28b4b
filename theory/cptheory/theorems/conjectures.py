"""Conjectures 3.1 and 3.2 of De Sterck and He, checked on one spectrum. Neither always holds."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cptheory import formulas
from cptheory.stationary.minimax import optimize
from cptheory.theorems.hypotheses import convergent, is_eigenvalue


@dataclass(frozen=True)
class Conjectures:
    """Whether the two conjectures of De Sterck and He hold on a spectrum, and the numbers that decide it.

    Example:
        >>> cptheory.check_conjectures([0.75]).closed_form_rho
        0.5

    References:
        De Sterck and He, arXiv:2007.01996, Conjectures 3.1 and 3.2.
    """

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
    """Test whether the leading eigenvalue is real and positive, and whether sAA(1) attains 1 - sqrt(1 - rho).
    An imaginary part below 1e-7 of the modulus counts as rounding, and factors within 1e-9 count as equal.

    Args:
        eigenvalues: The eigenvalues of the Jacobian q' at the fixed point, without those of neutral directions.
        neutral: The number of eigenvalues 1 that were left out because the fixed points form a continuum.

    Returns:
        Both verdicts.

    Raises:
        HypothesisError: If the iteration does not converge.

    Example:
        >>> cptheory.check_conjectures([0.3 + 0.2j, 0.3 - 0.2j]).real_leading_eigenvalue
        False

    References:
        De Sterck and He, arXiv:2007.01996, Conjectures 3.1 and 3.2.
    """
    spectrum = convergent(eigenvalues, "Conjecture 3.1")
    radius = float(np.abs(spectrum).max())
    is_real = is_eigenvalue(radius, spectrum)
    leading = spectrum[np.abs(spectrum).argmax()]
    closed_form = formulas.saa1_root(radius)
    return Conjectures(
        real_leading_eigenvalue=is_real,
        closed_form_optimal=abs(optimize(spectrum, "saa1", neutral=neutral).rho - closed_form) <= 1e-9,
        leading=complex(radius) if is_real else complex(leading.real, abs(leading.imag)),
        closed_form_rho=closed_form,
        optimal_rho=optimize(eigenvalues, "saa1", neutral=neutral).rho,
    )
