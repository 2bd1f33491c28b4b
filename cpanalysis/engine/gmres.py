"""The base map as a preconditioner: I - q' on its range, its fields of values, and GMRES on it."""

from functools import cached_property
from numbers import Integral

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular

import cptheory
from cpanalysis.engine.spectra import (
    Field,
    Operator,
    by_cholesky,
    complement,
    exact_bound,
    field_of,
    sampled_bound,
    without,
)
from cpanalysis.engine.spectra.thresholds import (
    DENSE_UP_TO,
    EXACT_BOUND_UP_TO,
    FALLBACK_UP_TO,
    KRYLOV_FROM,
    Route,
    dense_for,
)
from cpanalysis.engine.work import matrix_effort, require_effort, spend, vector_effort
from cpsolvers.engine import require

# A dense field of values takes so many flops times the size cubed, and so many more times its square for its edge.
_FIELD_FLOPS = 8
_FIELD_PRODUCTS = 1500
# The exact bound takes so many flops times the size cubed, for each step.
_BOUND_FLOPS = 12


class OnBasis:
    """The system on orthonormal columns whose span it maps into itself."""

    def __init__(self, system: "PreconditionedSystem", basis: NDArray) -> None:
        self.basis, self._hessian, self.matrix = basis, system.hessian, basis.T @ (system.operator @ basis)

    @cached_property
    def energy_factor(self) -> NDArray:
        """The upper triangular C with |basis z|_H = |C z|."""
        if self._hessian is None:
            raise cptheory.HypothesisError("the energy inner product needs the Hessian of an objective")
        return cholesky(self.basis.T @ self._hessian.toarray() @ self.basis)

    @cached_property
    def in_energy(self) -> NDArray:
        return solve_triangular(self.energy_factor, (self.energy_factor @ self.matrix).T, trans="T").T


class PreconditionedSystem:
    """I - q', which for ALS is M^-1 H. `hessian`, if given, is positive definite on its range."""

    def __init__(self, jacobian: Operator, neutral: NDArray, hessian: Operator | None, route: Route = "auto") -> None:
        self.jacobian, self._neutral, self.hessian, self._route = jacobian, neutral, hessian, route
        self._size = jacobian.shape[0]
        self.operator = Operator(self._size, lambda x: x - jacobian.apply(x))
        self._is_dense = dense_for(route, self._size, DENSE_UP_TO)

    @cached_property
    def normals(self) -> NDArray:
        """Orthonormal columns that span the complement of the range: the left eigenvectors of q' for 1."""
        neutral = self._neutral
        if not neutral.size:
            return neutral
        if self._size > FALLBACK_UP_TO:
            raise cptheory.HypothesisError("the range of I - q' needs the Jacobian as a matrix, which is too large")
        require_effort(matrix_effort(self._size**3))
        return np.linalg.qr(np.linalg.solve((self.operator.toarray() + neutral @ neutral.T).T, neutral))[0]

    @cached_property
    def whole(self) -> OnBasis:
        """On Q of equation (6.1) of De Sterck and He. Its matrix is their B."""
        return OnBasis(self, complement(self.normals))

    @property
    def condensed(self) -> OnBasis:
        """On a part of the range outside which B is the identity, in either inner product."""
        return self.whole

    def gmres_bound(self, steps: int, gap: float) -> NDArray:
        """Upper bounds on GMRES, with room for its rounding, for a spectrum of q' that is `gap` away from 1."""
        require(isinstance(steps, Integral) and 0 <= steps <= 10_000, "steps", "an integer from 0 to 10000", steps)
        if dense_for(self._route, self._size, EXACT_BOUND_UP_TO):
            spend(matrix_effort(_BOUND_FLOPS * min(steps, self._size) * self._size**3))
            bounds = exact_bound(self.whole.matrix, steps)
        else:
            bounds = sampled_bound(self.operator.apply, without(self.normals), self._size, steps)
        return np.append(1.0, np.minimum(bounds[1:] + 1e-13 / gap, 1 + 1e-14))

    def gmres(self, system: str, error: NDArray, steps: int) -> NDArray:
        """Relative residuals of GMRES from a start with this error, on one of three forms of the system."""
        residual = self.operator @ error
        if system == "linearized":
            return cptheory.gmres_residuals(self.operator, residual, steps)
        require(system in ("projected", "energy"), "system", "'linearized', 'projected' or 'energy'", system)
        whole, residual = self.whole, self.whole.basis.T @ residual
        if system == "projected":
            return cptheory.gmres_residuals(whole.matrix, residual, steps)
        return cptheory.gmres_residuals(whole.in_energy, whole.energy_factor @ residual, steps)

    def field(self, inner_product: str) -> Field:
        """In the energy inner product a sweep always has a bound, as P + P^T exceeds H.

        That bounds GMRES in the H-norm, and in the 2-norm after multiplying by the condition number of C.
        """
        if not self._is_dense:
            return self._field_by_products(inner_product)
        spend(matrix_effort(_FIELD_FLOPS * self._size**3) + vector_effort(_FIELD_PRODUCTS * self._size**2))
        if inner_product == "euclidean":
            return field_of(self.condensed.matrix)
        return field_of(self.condensed.in_energy, self._condition_on_range() ** 0.5)

    def _field_by_products(self, inner_product: str) -> Field:
        return Field(note="A field of values needs the Jacobian as a matrix, which is too large here.")

    def _condition_on_range(self) -> float:
        if self._size <= KRYLOV_FROM or self.hessian is None:
            return float(np.linalg.cond(self.whole.energy_factor) ** 2)
        project = without(self.normals)
        found = by_cholesky(project(project(self.hessian.toarray()).T), self.normals)
        return (found.largest + found.errors[1]) / (found.smallest - found.errors[0])
