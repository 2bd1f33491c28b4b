"""The best weight for over-relaxed ALS, which Young's formula gives only for two blocks."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, eigvals, orth

from cpanalysis.spectra import Spectrum, complement, extreme_eigenpairs, multiplicity, start_vector, without
from cpanalysis.spectra.thresholds import SEARCHED_WHOLE_UP_TO
from cpanalysis.tensors.linearization import Linearization
from cpsolvers import Als

_ROUNDS = 6


def optimal_relaxation(linear: Linearization, spectrum_at: Callable[[float], Spectrum]) -> tuple[float, int]:
    """The weight omega, and the multiplicity of the leading eigenvalue of the sweep's Jacobian there.

    The search runs on H restricted to a small subspace of each block. The factor at its result is then computed
    on the whole operator and, while that is worse, the eigenvector at fault joins the subspace.
    """
    null = linear.null
    if linear.size <= SEARCHED_WHOLE_UP_TO:
        vectors = np.eye(linear.size)
    else:
        jacobian, project = linear.jacobian(Als()), without(null)
        slow = extreme_eigenpairs(lambda x: project(jacobian.apply(x)), start_vector(linear.size), 12, tol=1e-3).vectors
        vectors = np.hstack([null, slow.real, slow.imag])
    results = []
    for _ in range(_ROUNDS):
        omega, values = _restricted_optimum(linear, vectors)
        promised = float(np.abs(values).max())
        leading = spectrum_at(omega).leading
        results.append((abs(leading.value), omega, min(2, multiplicity(values[None], promised))))
        if abs(leading.value) - promised <= 2e-3 * (1 - promised):
            break
        vectors = np.column_stack([vectors, leading.vector.real, leading.vector.imag])
    return min(results)[1:]


def _restricted_optimum(linear: Linearization, vectors: NDArray) -> tuple[float, NDArray]:
    from scipy.optimize import minimize_scalar

    bases = [orth(vectors[part], rcond=1e-8) for part in linear.ranges]
    basis, block = block_diag(*bases), np.repeat(np.arange(len(bases)), [b.shape[1] for b in bases])
    hessian = basis.T @ (linear.hessian @ basis)
    diagonal, lower = hessian * (block[:, None] == block), hessian * (block[:, None] > block)
    rest = complement(basis.T @ linear.null)

    def spectrum(omega: float) -> NDArray:
        return 1 - eigvals(rest.T @ np.linalg.solve(diagonal / omega + lower, hessian @ rest))

    def radius(omega: float) -> float:
        return float(np.abs(spectrum(omega)).max())

    grid = np.r_[0.05, 0.6, 0.8, 2 - np.geomspace(1, 0.002, 14), 1.9999]
    values = [radius(omega) for omega in grid[1:-1]]
    best = int(np.argmin(values))
    found = minimize_scalar(radius, bounds=(grid[best], grid[best + 2]), options={"xatol": 1e-5})
    _, omega = min((found.fun, found.x), (values[best], grid[best + 1]))
    return float(omega), spectrum(omega)
