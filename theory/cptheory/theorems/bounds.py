"""Bounds on the optimal factors of sAA(1) and sNGMRES-R(1) when q' has complex eigenvalues."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cptheory import formulas
from cptheory.arguments import as_real, as_spectrum
from cptheory.errors import HypothesisError
from cptheory.theorems.hypotheses import convergent, is_eigenvalue


@dataclass(frozen=True)
class LowerBound:
    """A limit on what a scheme with one coefficient can achieve.

    Attributes:
        rho: No coefficient gives a factor below this.
        beta: The only coefficient that can attain it.

    Example:
        >>> cptheory.saa1_lower_bound([0.75]).rho
        0.5
    """

    rho: float
    beta: float


@dataclass(frozen=True)
class RectangleBounds:
    """Bounds on the best factor of sNGMRES-R(1), from the rectangle around the spectrum.

    Attributes:
        lower: The lower bound, which the paper calls delta_1.
        upper: The upper bound, delta_2.

    Example:
        >>> bounds = cptheory.sngmresr1_bounds([0.7, 0.3 + 0.2j, 0.3 - 0.2j])
        >>> bounds.r1, bounds.r2
        (0.7, 0.2)

    References:
        De Sterck and He, arXiv:2007.01996, Theorem S.6.
    """

    lower: float
    upper: float
    beta: float
    """A coefficient whose factor is at most `upper`."""
    a: float
    """The real semi-axis of the ellipse that gives `upper`."""
    r1: float
    """The largest |Re mu|."""
    r2: float
    """The largest |Im mu|."""


def saa1_lower_bound(eigenvalues: ArrayLike) -> LowerBound:
    """Bound the factor of sAA(1) from below by 1 - sqrt(1 - rho). The bound is often tight.

    Args:
        eigenvalues: The eigenvalues of the Jacobian q' at the fixed point, without those of neutral directions.

    Returns:
        The bound, and the only coefficient that can attain it.

    Raises:
        HypothesisError: Unless the spectral radius rho is below 1 and is itself an eigenvalue.

    Example:
        >>> round(cptheory.saa1_lower_bound([0.96, 0.1j, -0.1j]).rho, 6)
        0.8

    References:
        De Sterck and He, arXiv:2007.01996, Theorem 3.6.
    """
    spectrum = convergent(eigenvalues, "Theorem 3.6")
    radius = float(np.abs(spectrum).max())
    if not is_eigenvalue(radius, spectrum):
        raise HypothesisError(f"Theorem 3.6 needs rho(q') = {radius:.6g} to be an eigenvalue, but it is not")
    return LowerBound(formulas.saa1_root(radius), formulas.saa1_beta(radius))


def saa1_weak_lower_bound(eigenvalues: ArrayLike) -> LowerBound:
    """Bound the factor of sAA(1) from below, by the largest real eigenvalue that is not negative.

    Args:
        eigenvalues: The eigenvalues of the Jacobian q' at the fixed point, without those of neutral directions.

    Returns:
        The bound, and the only coefficient that can attain it.

    Raises:
        HypothesisError: If there is no such eigenvalue, or the iteration does not converge.

    Example:
        >>> cptheory.saa1_weak_lower_bound([0.75, -0.9]).rho
        0.5

    References:
        De Sterck and He, arXiv:2007.01996, Corollary S.1.
    """
    spectrum = convergent(eigenvalues, "Corollary S.1")
    largest = float(spectrum.real[spectrum.imag == 0].max(initial=-1))
    if largest < 0:
        raise HypothesisError("Corollary S.1 needs a nonnegative real eigenvalue, but there is none")
    return LowerBound(formulas.saa1_root(largest), formulas.saa1_beta(largest))


def sngmresr1_lower_bound(eigenvalues: ArrayLike) -> LowerBound:
    """Bound the factor of sNGMRES-R(1) from below by rho / (1 + sqrt(1 - rho^2)).
    The bound is tight only for a real spectrum.

    Args:
        eigenvalues: The eigenvalues of the Jacobian q' at the fixed point, without those of neutral directions.

    Returns:
        The bound, and the only coefficient that can attain it.

    Raises:
        HypothesisError: Unless the spectral radius rho is below 1, and rho or -rho is an eigenvalue.

    Example:
        >>> round(cptheory.sngmresr1_lower_bound([0.8, 0.1]).rho, 6)
        0.5

    References:
        De Sterck and He, arXiv:2007.01996, Theorem S.5.
    """
    spectrum = convergent(eigenvalues, "Theorem S.5")
    radius = float(np.abs(spectrum).max())
    if not (is_eigenvalue(radius, spectrum) or is_eigenvalue(-radius, spectrum)):
        raise HypothesisError(f"Theorem S.5 needs a real eigenvalue of modulus rho(q') = {radius:.6g}")
    return LowerBound(formulas.sngmresr1_root(radius), formulas.sngmresr1_beta(radius))


def sngmresr1_bounds(eigenvalues: ArrayLike, *, a: float | None = None) -> RectangleBounds:
    """Bound the best factor of sNGMRES-R(1) from both sides, by the rectangle around the spectrum.
    For any coefficient, the eigenvalues that have a given factor form an ellipse about the origin. An ellipse that
    holds the spectrum must reach every side of the smallest rectangle around it, which gives the lower bound. (The
    paper allows any enclosing rectangle, for which that is no bound.) Any ellipse through the corners gives an upper
    bound. Both bounds can be attained.

    Args:
        eigenvalues: The eigenvalues of the Jacobian q' at the fixed point, without those of neutral directions.
        a: The real semi-axis of the ellipse through the corners. By default it is the best one.

    Returns:
        The two bounds, and a coefficient that achieves the upper one.

    Raises:
        HypothesisError: Unless all real parts lie between -1 and 1.

    Example:
        >>> spectrum = [0.7, 0.3 + 0.15j, 0.3 - 0.15j]
        >>> bounds = cptheory.sngmresr1_bounds(spectrum)
        >>> bounds.lower <= cptheory.optimize(spectrum, "sngmresr1").rho <= bounds.upper
        True

    References:
        De Sterck and He, arXiv:2007.01996, Theorem S.6.
    """
    spectrum = as_spectrum(eigenvalues)
    r1, r2 = float(np.abs(spectrum.real).max()), float(np.abs(spectrum.imag).max())
    if r1 >= 1:
        raise HypothesisError(f"Theorem S.6 needs |Re mu| < 1 for all eigenvalues, but r1 = {r1:.6g}")
    if a is not None and not r1 < as_real(a, "a") < 1:
        raise HypothesisError(f"Theorem S.6 needs r1 = {r1:.6g} < a < 1, but a = {a:.6g}")
    a = _best_semi_axis(r1, r2) if a is None else a
    b = formulas.ellipse_height(a, r1, r2) if r1 and r2 else r2
    lower, upper = formulas.ellipse_rho(r1, r2), formulas.ellipse_rho(a, b)
    return RectangleBounds(lower, upper, formulas.ellipse_beta(a, b), a, r1, r2)


def _best_semi_axis(r1: float, r2: float) -> float:
    """The a that minimizes delta_2. It is sought on a log scale, as it nears r1 for a flat rectangle."""
    if r1 == 0 or r2 == 0:
        return r1
    from scipy.optimize import minimize_scalar

    def semi_axis(depth: float) -> float:
        return max(r1 + (1 - r1) * math.exp(depth), math.nextafter(r1, 1))

    def delta2(depth: float) -> float:
        return formulas.ellipse_rho(semi_axis(depth), formulas.ellipse_height(semi_axis(depth), r1, r2))

    shallowest = math.log(math.ulp(r1) / (1 - r1))
    best = minimize_scalar(delta2, bounds=(shallowest, 0), method="bounded", options={"xatol": 1e-10})
    return semi_axis(best.x)
