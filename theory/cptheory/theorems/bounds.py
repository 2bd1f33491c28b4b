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
    """No coefficient gives a factor below `rho`, and only `beta` can give `rho` itself."""

    rho: float
    beta: float


@dataclass(frozen=True)
class RectangleBounds:
    """lower <= the optimal factor of sNGMRES-R(1) <= upper: delta_1 and delta_2 of Theorem S.6."""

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
    """1 - sqrt(1 - rho(q')), if rho(q') is itself an eigenvalue (Theorem 3.6). A lower bound, often tight."""
    spectrum = convergent(eigenvalues, "Theorem 3.6")
    radius = float(np.abs(spectrum).max())
    if not is_eigenvalue(radius, spectrum):
        raise HypothesisError(f"Theorem 3.6 needs rho(q') = {radius:.6g} to be an eigenvalue, but it is not")
    return LowerBound(formulas.saa1_root(radius), formulas.saa1_beta(radius))


def saa1_weak_lower_bound(eigenvalues: ArrayLike) -> LowerBound:
    """The same from the largest nonnegative real eigenvalue (Corollary S.1). A lower bound."""
    spectrum = convergent(eigenvalues, "Corollary S.1")
    largest = float(spectrum.real[spectrum.imag == 0].max(initial=-1))
    if largest < 0:
        raise HypothesisError("Corollary S.1 needs a nonnegative real eigenvalue, but there is none")
    return LowerBound(formulas.saa1_root(largest), formulas.saa1_beta(largest))


def sngmresr1_lower_bound(eigenvalues: ArrayLike) -> LowerBound:
    """rho / (1 + sqrt(1 - rho^2)), if rho = rho(q') or -rho is an eigenvalue (Theorem S.5).

    A lower bound, tight only for a real spectrum.
    """
    spectrum = convergent(eigenvalues, "Theorem S.5")
    radius = float(np.abs(spectrum).max())
    if not (is_eigenvalue(radius, spectrum) or is_eigenvalue(-radius, spectrum)):
        raise HypothesisError(f"Theorem S.5 needs a real eigenvalue of modulus rho(q') = {radius:.6g}")
    return LowerBound(formulas.sngmresr1_root(radius), formulas.sngmresr1_beta(radius))


def sngmresr1_bounds(eigenvalues: ArrayLike, *, a: float | None = None) -> RectangleBounds:
    """Lower and upper bounds from the rectangle |Re z| <= r1 < 1, |Im z| <= r2 (Theorem S.6).

    For any coefficient, the eigenvalues with a given factor form an ellipse about the origin. The one
    that holds the spectrum reaches r1 and r2, which gives delta_1. So the rectangle must be the smallest
    around the spectrum, as it is here; for just any enclosing rectangle, as the paper allows, delta_1 is
    no bound. Any ellipse through the corners gives a delta_2; by default its semi-axis `a` is the best
    in (r1, 1). Either bound can be attained.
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
