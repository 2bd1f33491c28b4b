"""The best weight omega for an over-relaxed sweep, which Young's formula gives only for two blocks.

The search runs on the sweep restricted to a small subspace of each block. The factor at its result
is then computed on the whole operator and, while that is worse, the eigenvector at fault joins the
subspace.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, eigvals, orth

from cpanalysis.engine.spectra import Spectrum, complement, extreme_eigenpairs, multiplicity, start_vector, without
from cpanalysis.engine.spectra.thresholds import SEARCHED_WHOLE_UP_TO
from cpanalysis.engine.work import eigenvalues_effort, spend, vector_effort
from cpanalysis.tensor.linearization import Linearization
from cpsolvers import Method
from cpsolvers.engine import Splitting

# The first subspace has so many of the plain sweep's slowest eigenvectors.
_SLOW_VECTORS = 12
# It is enlarged at most so often, or until the true factor is within this share of 1 - rho of its own.
_ROUNDS = 6
_CLOSE_ENOUGH = 2e-3
# The weights that are tried first, between two ends. The slower the sweep, the closer the best is to 2.
_GRID = np.r_[0.05, 0.6, 0.8, 2 - np.geomspace(1, 0.002, 14), 1.9999]
# At the optimum the factor moves as the root of the error in omega, so omega needs five digits.
_OMEGA_TOL = 1e-5


class Relaxation(NamedTuple):
    omega: float
    multiplicity: int
    """That of the leading eigenvalue of the relaxed sweep. At the optimum two usually meet."""


def optimal_relaxation(linear: Linearization, sweep: Method, spectrum_at: Callable[[float], Spectrum]) -> Relaxation:
    """`spectrum_at` gives the spectrum of the sweep when it is relaxed by a weight."""
    splitting = sweep.derivative(linear.blocks)
    if not isinstance(splitting, Splitting):  # without its blocks, only the whole operator can be searched
        omega = _minimize(lambda omega: spectrum_at(omega).rho)
        return _relaxation(omega, spectrum_at(omega).eigenvalues)

    vectors = _first_subspace(linear, sweep)
    tried = []
    for _ in range(_ROUNDS):
        omega, values = _restricted_optimum(linear, splitting, vectors, linear.idle(sweep))
        promised = float(np.abs(values).max())
        leading = spectrum_at(omega).leading
        tried.append((abs(leading.value), _relaxation(omega, values)))
        if abs(leading.value) - promised <= _CLOSE_ENOUGH * (1 - promised):
            break
        vectors = np.column_stack([vectors, leading.vector.real, leading.vector.imag])
    _, best = min(tried)
    return best


def _relaxation(omega: float, eigenvalues: NDArray) -> Relaxation:
    rho = float(np.abs(eigenvalues).max())
    return Relaxation(omega, min(2, multiplicity(eigenvalues[None], rho)))


def _first_subspace(linear: Linearization, sweep: Method) -> NDArray:
    if linear.size <= SEARCHED_WHOLE_UP_TO:
        return np.eye(linear.size)
    jacobian = linear.jacobian(sweep)
    idle = linear.idle(sweep)
    project = without(idle)
    start = start_vector(linear.size)
    slow = extreme_eigenpairs(lambda x: project(jacobian.apply(x)), start, _SLOW_VECTORS, tol=1e-3).vectors
    return np.hstack([idle, slow.real, slow.imag])


def _restricted_optimum(
    linear: Linearization, splitting: Splitting, vectors: NDArray, idle: NDArray
) -> tuple[float, NDArray]:
    """The best weight on the span of each block of these vectors, and the eigenvalues there."""
    basis = block_diag(*(orth(vectors[part], rcond=1e-8) for part in linear.ranges))
    spend(basis.shape[1] * (2 * linear.product_effort + vector_effort(basis.size)))
    given = linear.unpack(basis.T)
    modes = range(len(given))
    still = [np.zeros_like(block) for block in given]

    def before(mode: int) -> list[NDArray]:
        """The blocks that the sweep updates before this one, with zeros for the others."""
        earlier = splitting.modes[: splitting.modes.index(mode)]
        return [given[n] if n in earlier else still[n] for n in modes]

    # With P = D / omega + L, these are D^-1 H and D^-1 L, projected orthogonally in the norm of the
    # Gram matrices.
    weighted = linear.pack([splitting.grams[n].apply(given[n]) for n in modes])
    project = np.linalg.solve(weighted @ basis, weighted)
    jacobi = project @ (basis - linear.pack([splitting.updated(n, given, given) for n in modes]).T)
    lower = -project @ linear.pack([splitting.updated(n, before(n), still) for n in modes]).T
    rest = complement(basis.T @ idle)

    def spectrum(omega: float) -> NDArray:
        spend(eigenvalues_effort(len(lower)))
        preconditioner = np.eye(len(lower)) / omega + lower
        return 1 - eigvals(rest.T @ np.linalg.solve(preconditioner, jacobi @ rest))

    omega = _minimize(lambda omega: float(np.abs(spectrum(omega)).max()))
    return omega, spectrum(omega)


def _minimize(rho: Callable[[float], float]) -> float:
    """The best weight on the grid, refined between its neighbours."""
    from scipy.optimize import minimize_scalar

    values = [rho(omega) for omega in _GRID[1:-1]]
    best = int(np.argmin(values))
    refined = minimize_scalar(rho, bounds=(_GRID[best], _GRID[best + 2]), options={"xatol": _OMEGA_TOL})
    _, omega = min((refined.fun, refined.x), (values[best], _GRID[best + 1]))
    return float(omega)
