"""The coefficients that minimize a scheme's convergence factor on a given spectrum."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cptheory.arguments import as_finite
from cptheory.stationary.closed_forms import interval_optimum
from cptheory.stationary.modes import Modes
from cptheory.stationary.schemes import Scheme
from cptheory.stationary.search import search

MAX_OPTIMIZED_WINDOW = 8
"""The search takes minutes at this window, and several times longer with each further coefficient."""

_MAX_GRID_POINTS = 5_000_000


@dataclass(frozen=True)
class Optimum:
    """The best coefficients of a scheme, and the convergence factor that they attain.

    Attributes:
        scheme: The scheme.
        rho: Its convergence factor with these coefficients.
        beta: The coefficients.

    Example:
        >>> [round(beta, 4) for beta in cptheory.optimize([0.75], "saa1").beta]
        [0.3333]
    """

    scheme: Scheme
    rho: float
    beta: tuple[float, ...]


def optimizable(scheme: Scheme | str) -> Scheme:
    """The scheme, or a ValueError if its window is too long for a search."""
    scheme = Scheme.parse(scheme)
    if scheme.m > MAX_OPTIMIZED_WINDOW:
        raise ValueError(
            f"optimal coefficients are found for windows up to {MAX_OPTIMIZED_WINDOW}, not for {scheme.label}; "
            "give beta, or use Anderson acceleration, which takes any window"
        )
    return scheme


def optimize(eigenvalues: ArrayLike, scheme: Scheme | str, *, neutral: int = 0) -> Optimum:
    """Find the coefficients that make a scheme converge fastest on a given spectrum.
    A closed form is returned where it attains its lower bound. Otherwise a seeded global search starts from the optima
    of the smaller schemes that this one contains, so its result is never worse than theirs.

    Args:
        eigenvalues: The eigenvalues of the Jacobian q' at the fixed point, without those of neutral directions.
        scheme: A `Scheme`, or its name, such as "saa1".
        neutral: The number of eigenvalues 1 that were left out because the fixed points form a continuum.

    Returns:
        The coefficients, and the `spectral_radius` that they give. If that is 1 or more, no coefficients were found
        that converge.

    Example:
        >>> round(cptheory.optimize([0.96, 0.5, 0.1], "saa1").rho, 6)
        0.8

    References:
        De Sterck and He, arXiv:2007.01996, Sections 3 and 4.
    """
    modes = Modes.distinct(eigenvalues, optimizable(scheme), neutral)
    return _optimize(modes.mu.tobytes(), modes.scheme, modes.neutral)


def grid_search(
    eigenvalues: ArrayLike, scheme: Scheme | str, *, neutral: int = 0, grid: ArrayLike | None = None
) -> Optimum:
    """Find the best coefficients of a scheme on a grid, as De Sterck and He do. `optimize` is more accurate.

    Args:
        eigenvalues: The eigenvalues of the Jacobian q' at the fixed point, without those of neutral directions.
        scheme: A `Scheme`, or its name, such as "saa1".
        neutral: The number of eigenvalues 1 that were left out because the fixed points form a continuum.
        grid: The values that each coefficient may take. By default they run from -1 to 1 in steps of 0.05.

    Returns:
        The best point of the grid, and its factor.

    Example:
        >>> cptheory.grid_search([0.75], "saa1").beta
        (0.35,)

    References:
        De Sterck and He, arXiv:2007.01996, Table S.1.
    """
    modes = Modes.distinct(eigenvalues, optimizable(scheme), neutral)
    values = np.arange(-20, 21) / 20 if grid is None else as_finite(grid, "grid")
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"grid must be a nonempty vector, not of shape {values.shape}")
    size = modes.scheme.size
    if values.size**size > _MAX_GRID_POINTS:
        raise ValueError(f"a grid of {values.size}^{size} points is too large; coarsen it, or use optimize")
    betas = np.stack(np.meshgrid(*[values] * size, indexing="ij"), axis=-1).reshape(-1, size)
    return _attained(modes, _best_row(modes, betas))


@lru_cache(maxsize=64)
def _optimize(spectrum: bytes, scheme: Scheme, neutral: bool) -> Optimum:
    modes = Modes(scheme, np.frombuffer(spectrum, complex), neutral)
    if np.abs(modes.mu).max() < np.finfo(float).eps:  # one plain step reaches the rounding floor
        return _attained(modes, np.zeros(scheme.size))
    known, proved = _closed_form(modes)
    nested = [_embedded(_optimize(spectrum, inner, neutral), scheme) for inner in _contained(scheme)]
    known = [*(nested or [_attained(modes, np.zeros(scheme.size))]), *known]
    found = [] if proved else search(modes, np.array([optimum.beta for optimum in known]))
    return min(known + [_attained(modes, beta) for beta in found], key=lambda optimum: optimum.rho)


def _attained(modes: Modes, beta: NDArray) -> Optimum:
    """Real eigenvalues on both sides of 1 give polynomials of opposite signs at 1, so one has a root from 1 up.

    A search would otherwise find the coefficients at which rounding hides that.
    """
    real = modes.mu.real[modes.mu.imag == 0]
    floor = float((real <= 1).any() and (real >= 1).any())
    return Optimum(modes.scheme, max(modes.radius(beta), floor), tuple((beta + 0.0).tolist()))


def _closed_form(modes: Modes) -> tuple[list[Optimum], bool]:
    """The optimum of the real eigenvalues alone, if known, and whether it is that of them all.

    A rounded coefficient can split a double root along the real axis, which costs sqrt(eps). Split the
    other way it costs eps, so the coefficients are nudged until the bound is met.
    """
    real = modes.mu.real[modes.mu.imag == 0]
    form = interval_optimum(modes.scheme, float(real.min()), float(real.max())) if real.size else None
    if form is None:
        return [], False
    bound, beta = form[0], np.array(form[1])
    best = _attained(modes, beta)
    for nudged in _nudges(modes.scheme, beta, float(real.min()), float(real.max())):
        if not bound * (1 + 1e-13) < best.rho < bound + 1e-6:
            break
        best = min(best, _attained(modes, nudged), key=lambda optimum: optimum.rho)
    return [best], best.rho <= bound * (1 + 1e-13) + 1e-15


def _nudges(scheme: Scheme, beta: NDArray, low: float, high: float) -> Iterator[NDArray]:
    """Each coefficient moved alone, then the optima of slightly wider intervals, which split both ends alike."""
    for ulps, signs in product((2, 16, 128), product((1, 0, -1), repeat=beta.size)):
        yield beta + ulps * np.array(signs) * np.spacing(beta)
    for margin in np.spacing(max(-low, high)) * 2.0 ** np.arange(10):
        if form := interval_optimum(scheme, float(low - margin), float(high + margin)):
            yield np.array(form[1])


def _contained(scheme: Scheme) -> list[Scheme]:
    """The schemes that this one becomes when its last coefficient, or beta_0, is zero."""
    shorter = [Scheme(scheme.family, scheme.m - 1)] if scheme.size > 1 else []
    reduced = [Scheme("sngmresr", scheme.m)] if scheme.family == "sngmres" and scheme.m else []
    return shorter + reduced


def _embedded(inner: Optimum, scheme: Scheme) -> Optimum:
    """The same iteration, written as a larger scheme."""
    beta = (*inner.beta, 0.0) if inner.scheme.family == scheme.family else (0.0, *inner.beta)
    return Optimum(scheme, inner.rho, beta)


def _best_row(modes: Modes, betas: NDArray) -> NDArray:
    """The row of least radius. Lower bounds from a few eigenvalues rule out most rows."""
    bounds, mode = np.zeros(len(betas)), int(np.abs(modes.mu).argmax())
    ceiling, used = np.inf, set()
    while mode not in used:
        used.add(mode)
        bounds = np.maximum(bounds, modes.subset([mode]).radii(betas))
        best = betas[bounds.argmin()]
        moduli = modes.moduli(best)
        mode, ceiling = int(moduli[: modes.mu.size].argmax()), min(ceiling, moduli.max())
        alive = bounds <= max(ceiling * (1 + 1e-6), bounds.min())
        betas, bounds = betas[alive], bounds[alive]
    return best
