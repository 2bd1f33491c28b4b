"""The rates of steepest descent, which follow from the eigenvalues of H.

The best weight for an over-relaxed sweep, which Young's formula gives only for two blocks.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, eigvals, orth

import cptheory
from cpanalysis.engine.rates import Rate, scheme_of, scheme_rate
from cpanalysis.engine.spectra import (
    Curvature,
    Spectrum,
    complement,
    extreme_eigenpairs,
    multiplicity,
    start_vector,
    without,
)
from cpanalysis.engine.spectra.thresholds import SEARCHED_WHOLE_UP_TO
from cpanalysis.tensor.linearization import Linearization
from cpsolvers import Method, Stationary, SteepestDescent
from cpsolvers.engine import Sweep, settings_of
from cptheory import Scheme

TABLE = ("sd", "saa1-sd-short", "saa1-sd", "sngmresr1-sd")
"""The rows of Table 1 of De Sterck and He. "saa1-sd-short" is saa1-sd at the step length 1 / L."""


class DescentRates:
    """H is known to within `error`, and `unit` takes it to the tensor's own units, in which step lengths are."""

    def __init__(self, curvature: Curvature, error: float, unit: float) -> None:
        self._curvature, self._error, self._unit = curvature, error, unit

    def table_entry(self, key: str) -> Rate:
        curvature, name = self._curvature, key.removesuffix("-short")
        row = cptheory.steepest_descent_table(curvature.smallest, curvature.largest)[key]
        options: dict[str, Any] = {"alpha": row.alpha / self._unit} | ({} if row.beta is None else {"beta": [row.beta]})
        rate = Rate(name, row.rho, options, 1 if row.beta is None else 2, curvature.route, curvature.residual)
        if row.beta is None:
            return rate.within(self._ends(row.alpha).error)
        found = self._ends(row.alpha).accelerated(Scheme.parse(name.removesuffix("-sd")), [row.beta])
        return rate.within(found.error + abs(found.rho - row.rho))

    def _ends(self, step: float) -> Spectrum:
        """The two extreme eigenvalues of steepest descent, which decide its rates."""
        values = 1 - step * np.array([self._curvature.smallest, self._curvature.largest])
        return Spectrum(values, 0, step * (self._error + np.array(self._curvature.errors)))

    def rate(self, name: str, method: SteepestDescent | Stationary, spectrum_of: Callable[[Method], Spectrum]) -> Rate:
        scheme = method if isinstance(method, Stationary) else None
        key, beta = (f"{scheme_of(scheme).name}-sd", scheme.beta) if scheme else ("sd", None)
        alpha, curvature = settings_of(method)["alpha"], self._curvature
        if alpha is None and beta is None and key in TABLE:
            return self.table_entry(key)
        if alpha is None and beta is not None:
            raise ValueError("with a line search steepest descent has no Jacobian; give its step length, alpha")
        alpha = alpha or self.table_entry("sd").options["alpha"]
        if scheme:
            return scheme_rate(name, spectrum_of(SteepestDescent(alpha)), scheme, {"alpha": alpha})
        ends = self._ends(alpha * self._unit)
        return Rate(name, ends.rho, {"alpha": alpha}, 1, curvature.route, curvature.residual).within(ends.error)


_ROUNDS = 6


def optimal_relaxation(
    linear: Linearization, sweep: Sweep, spectrum_at: Callable[[float], Spectrum]
) -> tuple[float, int]:
    """The weight omega, and the multiplicity of the leading eigenvalue of the sweep's Jacobian there.

    The search runs on the sweep restricted to a small subspace of each block. The factor at its result is then computed
    on the whole operator and, while that is worse, the eigenvector at fault joins the subspace.
    """
    null = linear.null
    if linear.size <= SEARCHED_WHOLE_UP_TO:
        vectors = np.eye(linear.size)
    else:
        jacobian, project = linear.jacobian(sweep), without(null)
        slow = extreme_eigenpairs(lambda x: project(jacobian.apply(x)), start_vector(linear.size), 12, tol=1e-3).vectors
        vectors = np.hstack([null, slow.real, slow.imag])
    results = []
    for _ in range(_ROUNDS):
        omega, values = _restricted_optimum(linear, sweep.derivative(linear.blocks), vectors)
        promised = float(np.abs(values).max())
        leading = spectrum_at(omega).leading
        results.append((abs(leading.value), omega, min(2, multiplicity(values[None], promised))))
        if abs(leading.value) - promised <= 2e-3 * (1 - promised):
            break
        vectors = np.column_stack([vectors, leading.vector.real, leading.vector.imag])
    return min(results)[1:]


def _restricted_optimum(linear: Linearization, splitting: Any, vectors: NDArray) -> tuple[float, NDArray]:
    from scipy.optimize import minimize_scalar

    bases = [orth(vectors[part], rcond=1e-8) for part in linear.ranges]
    basis = block_diag(*bases)
    given, modes = linear.unpack(basis.T), range(len(bases))

    def packed(blocks: list[NDArray]) -> NDArray:
        return linear.active.restrict(linear.structure.pack(blocks))

    # With P = D / omega + L, these are D^-1 H and D^-1 L, projected orthogonally in the norm of the Gram matrices.
    weighted = packed([splitting.grams[n].apply(given[n]) for n in modes])
    project = np.linalg.solve(weighted @ basis, weighted)
    jacobi = project @ (basis - packed([splitting.updated(n, given, given) for n in modes]).T)
    still = [np.zeros_like(part) for part in given]
    lower = -project @ packed([splitting.updated(n, given[:n] + still[n:], still) for n in modes]).T
    rest = complement(basis.T @ linear.null)

    def spectrum(omega: float) -> NDArray:
        return 1 - eigvals(rest.T @ np.linalg.solve(np.eye(len(lower)) / omega + lower, jacobi @ rest))

    def radius(omega: float) -> float:
        return float(np.abs(spectrum(omega)).max())

    grid = np.r_[0.05, 0.6, 0.8, 2 - np.geomspace(1, 0.002, 14), 1.9999]
    values = [radius(omega) for omega in grid[1:-1]]
    best = int(np.argmin(values))
    found = minimize_scalar(radius, bounds=(grid[best], grid[best + 2]), options={"xatol": 1e-5})
    _, omega = min((found.fun, found.x), (values[best], grid[best + 1]))
    return float(omega), spectrum(omega)
