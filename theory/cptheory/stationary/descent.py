"""Local minimization of the spectral radius, as a smooth constrained problem.

Minimize r over (beta, r) such that all roots lie in the disc of radius r. The optimum of a real
polynomial is usually a double root, where moduli have an infinite slope. But its roots are in the disc
exactly when p(r) and (-1)^n p(-r) are nonnegative and no product of two roots has a real part above
r^2, and these conditions are smooth there.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cptheory.stationary.modes import Modes
from cptheory.stationary.polynomials import roots

_STEP = 1e-7
_MAX_ITERATIONS = 40


def descend(modes: Modes, start: NDArray) -> NDArray:
    """The best coefficients that sequential quadratic programming meets on its way from `start`."""
    from scipy.optimize import minimize

    size, radius = start.size, float(modes.moduli(start).max())
    if radius == 0:
        return start
    axes = _axes(modes, radius)
    stencil = _STEP * np.vstack([np.zeros(size + 1), np.eye(size + 1), -np.eye(size + 1)])
    visited = [(radius, start)]

    @lru_cache(maxsize=1)
    def linearized(*point: float) -> tuple[NDArray, NDArray]:
        points = np.array(point) + stencil
        betas = start + points[:, :-1] @ axes
        polynomials = modes.polynomials(betas) / radius ** np.arange(modes.scheme.m + 2)
        found = roots(polynomials)
        visited.append((radius * np.abs(found[0]).max(), betas[0]))
        margins = _margins(polynomials, found, points[:, -1], modes.is_real)
        return margins[0], (margins[1 : size + 2] - margins[size + 2 :]).T / (2 * _STEP)

    upward = np.eye(size + 1)[-1]
    minimize(
        lambda point: point[-1],
        upward,
        jac=lambda _: upward,
        method="SLSQP",
        bounds=[(-100, 100)] * size + [(0, 2)],
        constraints={"type": "ineq", "fun": lambda x: linearized(*x)[0], "jac": lambda x: linearized(*x)[1]},
        options={"maxiter": _MAX_ITERATIONS * size, "ftol": 1e-14},
    )
    return min(visited, key=lambda pair: pair[0])[1]


def _axes(modes: Modes, radius: float) -> NDArray:
    """Directions in beta that each change the polynomials, scaled to the unit disc, by about one."""
    slopes = (modes.affine[1:] / radius ** np.arange(modes.scheme.m + 2)).reshape(modes.scheme.size, -1)
    directions, gains, _ = np.linalg.svd(np.hstack([slopes.real, slopes.imag]), full_matrices=False)
    return directions.T / np.maximum(gains, 1e-12 * gains[0] + 1e-300)[:, None]


def _margins(polynomials: NDArray, found: NDArray, r: NDArray, is_real: NDArray) -> NDArray:
    """For each point, numbers that are all nonnegative exactly when every root is within its r."""
    degree = found.shape[-1]
    first, second = np.triu_indices(degree, 1)
    real, r = found[:, is_real], r[:, None, None]
    products = np.sort((real[..., first] * real[..., second]).real)[..., -degree:]
    terms = polynomials[:, is_real].real * r ** np.arange(degree, -1, -1)
    parts = [
        r - np.sort(np.abs(found[:, ~is_real])),
        r * r - products,
        terms.sum(axis=-1),
        terms @ (-1.0) ** np.arange(degree + 1),
    ]
    return np.hstack([part.reshape(len(found), -1) for part in parts])
