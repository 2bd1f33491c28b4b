"""ALS as a preconditioner: M^-1 H on its range, its fields of values, GMRES on it, and the sharp bound."""

from functools import cached_property
from math import hypot
from numbers import Integral

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, null_space, solve_triangular

import cptheory
from cpanalysis.linear.fields import Field, field_of
from cpanalysis.linear.krylov import arnoldi, start_vector
from cpanalysis.linear.linearization import Linearization
from cpanalysis.linear.operator import Action, Operator, complement, without
from cpanalysis.linear.polynomial_bound import exact_bound, sampled_bound
from cpanalysis.linear.spectrum import KRYLOV_FROM, Route, Spectrum, dense_for
from cpanalysis.linear.verdict import by_cholesky
from cpsolvers import Als
from cpsolvers.engine import require
from cptheory import Box, ConvergenceError

_EXACT_BOUND_UP_TO = 300


class _OnBasis:
    """M^-1 H on orthonormal columns whose span it maps into itself, after any balancing."""

    def __init__(self, linear: Linearization, basis: NDArray) -> None:
        self.basis, self._images = basis, linear.hessian.toarray() @ basis
        self.matrix = basis.T @ (linear.block_lower_inverse @ self._images)

    @cached_property
    def energy_factor(self) -> NDArray:
        """The upper triangular C with |basis z|_H = |C z|."""
        return cholesky(self.basis.T @ self._images)

    @cached_property
    def in_energy(self) -> NDArray:
        return solve_triangular(self.energy_factor, (self.energy_factor @ self.matrix).T, trans="T").T


class AlsFields:
    """M^-1 H on its range, which is the orthogonal complement of M^T times the null vectors of H."""

    def __init__(self, linear: Linearization, dense: bool) -> None:
        self._linear, self._dense = linear, dense
        images, penalized = linear.block_lower.T @ linear.gauge.basis, linear.gauge.penalized
        if penalized.size:  # the operator is then M^-1 H between two balancings
            images = np.hstack([penalized, images @ null_space(penalized.T @ images)])
        self._normals = np.linalg.qr(images)[0]

    @cached_property
    def _whole(self) -> _OnBasis:
        """On Q of equation (6.1) of De Sterck and He."""
        return _OnBasis(self._linear, complement(self._normals))

    @property
    def projected(self) -> NDArray:
        """B = Q^T M^-1 H Q."""
        return self._whole.matrix

    @cached_property
    def _condensed(self) -> _OnBasis:
        """On a part of the range outside which B is the identity, in either inner product.

        The largest mode meets the others only through the columns C of its off-diagonal blocks. So of its own
        unknowns, only the span of C and of its Gram operator's inverse times C matters.
        """
        linear = self._linear
        own = max(linear.ranges, key=lambda part: part.stop - part.start)
        rest = np.delete(np.arange(linear.size), own)
        if 3 * len(rest) + 2 * self._normals.shape[1] > 0.9 * linear.size:
            return self._whole
        coupled = linear.hessian.toarray()[own][:, rest]
        alone = np.zeros((linear.size, len(rest)))
        alone[own] = coupled
        spanned = [coupled, (linear.block_lower_inverse @ alone)[own], self._normals[own], linear.gauge.basis[own]]
        inner = np.linalg.qr(np.hstack(spanned))[0]
        space = np.zeros((linear.size, inner.shape[1] + len(rest)))
        space[own, : inner.shape[1]], space[rest, inner.shape[1] :] = inner, np.eye(len(rest))
        return _OnBasis(linear, space @ complement(space.T @ self._normals))

    def _preconditioned(self, x: NDArray) -> NDArray:
        x = self._linear.balancing(x)
        return x - self._linear.sweep_jacobian(Als()).apply(x)

    def gmres_bound(self, steps: int, spectrum: Spectrum, route: Route) -> NDArray:
        """Upper bounds on the relative residuals of GMRES on the linearized system, with room for its rounding."""
        require(isinstance(steps, Integral) and 0 <= steps <= 10_000, "steps", "an integer from 0 to 10000", steps)
        if dense_for(route, self._linear.size, _EXACT_BOUND_UP_TO):
            bounds = exact_bound(self.projected, steps)
        else:
            bounds = sampled_bound(self._preconditioned, without(self._normals), self._linear.size, steps)
        return np.append(1.0, np.minimum(bounds[1:] + 1e-13 / (1 - spectrum.rho), 1 + 1e-14))

    def gmres(self, system: str, error: NDArray, steps: int) -> NDArray:
        """Relative residuals of GMRES from a start with this error, on one of three forms of the system."""
        preconditioned = Operator(self._linear.size, self._preconditioned)
        residual = preconditioned @ error
        if system == "linearized":
            return cptheory.gmres_residuals(preconditioned, residual, steps)
        if system == "projected":
            return cptheory.gmres_residuals(self.projected, self._whole.basis.T @ residual, steps)
        if system == "energy":
            whole = self._whole
            return cptheory.gmres_residuals(whole.in_energy, whole.energy_factor @ (whole.basis.T @ residual), steps)
        raise ValueError(f"system must be 'linearized', 'projected' or 'energy', not {system!r}")

    def euclidean(self) -> Field:
        if self._dense:
            return field_of(self._condensed.matrix)
        hessian, inverse, project = (self._linear.hessian, self._linear.block_lower_inverse, without(self._normals))

        def padded(apply: Action) -> Action:
            """The rest of the space gets the eigenvalue 1, which B has anyway."""
            return lambda x: project(apply(project(x))) + x - project(x)

        forward, backward = (lambda x: inverse.apply(hessian.apply(x)), lambda x: hessian.apply(inverse.T.apply(x)))
        return field_of(Operator(self._linear.size, padded(forward), padded(backward)))

    def energy(self) -> Field:
        """C B C^-1 has a positive definite symmetric part, as M + M^T exceeds H, so a bound always exists.

        It bounds GMRES in the H-norm, and in the 2-norm after multiplying by the condition number of C.
        """
        if not self._dense:
            return self._energy_box()
        return field_of(self._condensed.in_energy, self._condition_on_range() ** 0.5)

    def _condition_on_range(self) -> float:
        if self._linear.size <= KRYLOV_FROM:
            return float(np.linalg.cond(self._whole.energy_factor) ** 2)
        project = without(self._normals)
        found = by_cholesky(project(project(self._linear.hessian.toarray()).T), self._normals)
        return (found.largest + found.errors[1]) / (found.smallest - found.errors[0])

    def _energy_box(self) -> Field:
        """The box's sides are eigenvalues of S H and A H, for the symmetric and skew parts S and A of M^-1."""
        linear, inverse = self._linear, self._linear.block_lower_inverse
        project = without(linear.gauge.basis)

        def part(sign: int, x: NDArray) -> NDArray:
            image = linear.hessian.apply(x)
            return project(inverse.apply(image) + sign * inverse.T.apply(image)) / 2

        start = project(start_vector(linear.size))
        try:
            right = arnoldi(lambda x: part(1, x), linear.size, 1, "LR", start=start)
            top = float(right.values.real.max())
            left = arnoldi(lambda x: top * project(x) - part(1, x), linear.size, 1, "LR", start=start)
            skew = arnoldi(lambda x: part(-1, x), linear.size, 2, start=start)
        except ConvergenceError as error:
            return Field(note=f"No field of values: {error}.")
        box = Box(top - float(left.values.real.max()), top, float(np.abs(skew.values).max()))
        residual = max(right.residual, left.residual, skew.residual)
        if box.left <= 10 * residual:
            return Field(box, route="matrix-free", residual=residual, note="The box is too near the origin to tell.")
        note = "Without the matrix, only the box is computed."
        bound = cptheory.gmres_bound(box.left, hypot(box.right, box.height))
        return Field(box, None, bound, None, "matrix-free", residual, note)
