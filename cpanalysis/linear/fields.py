"""Fields of values of I - q' on its range, in the Euclidean and the energy inner product, with their bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import hypot
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, null_space, solve_triangular

import cptheory
from cpanalysis.linear.krylov import arnoldi, start_vector
from cpanalysis.linear.linearization import Linearization
from cpanalysis.linear.operator import Action, Operator, complement, without
from cpanalysis.linear.polynomial_bound import exact_bound, sampled_bound
from cpanalysis.linear.spectrum import Route, Spectrum, dense_for
from cpsolvers import Als
from cpsolvers.engine import require, slab_threads
from cptheory import Box, ConvergenceError, GmresBound, HypothesisError

_EXACT_BOUND_UP_TO = 300


@dataclass(frozen=True, eq=False)
class Field:
    """A field of values, and Theorem 5.1's bound on GMRES from it: |r_k| / |r_0| <= constant * rho^k."""

    box: Box | None = None
    bound: GmresBound | None = None
    """From the field of values itself."""
    box_bound: GmresBound | None = None
    """From its bounding box."""
    norm_factor: float | None = 1.0
    """What the constant is multiplied by when residuals are measured in the 2-norm."""
    route: str | None = None
    residual: float | None = None
    note: str = ""
    _outline: Callable[[], NDArray] | None = None

    @property
    def rho(self) -> float | None:
        return None if self.bound is None else self.bound.rho

    @property
    def rho_box(self) -> float | None:
        return None if self.box_bound is None else self.box_bound.rho

    @cached_property
    @slab_threads()
    def boundary(self) -> NDArray | None:
        """A closed polygon of points on the edge."""
        return None if self._outline is None else self._outline()

    def to_dict(self) -> dict[str, Any]:
        best = self.bound or self.box_bound
        return {
            "rho": self.rho,
            "rho_box": self.rho_box,
            "constant": best and best.constant,
            "norm_factor": self.norm_factor,
            "box": self.box and self.box._asdict(),
            "route": self.route,
            "residual": self.residual,
            "note": self.note,
        }


def field_of(matrix: NDArray | Operator, norm_factor: float = 1.0) -> Field:
    """The field of a matrix or an operator, with a note in place of what cannot be had."""
    field, bound, box_bound, note = cptheory.field_of_values(matrix), None, None, ""
    try:
        box = field.box
        bound, box_bound = field.bound(), field.box_bound()
    except HypothesisError:
        note = "The origin is inside the field of values, so Theorem 5.1 gives no bound."
    except ConvergenceError as error:
        return Field(note=f"No field of values: {error}.")
    route = "dense" if field.route == "dense" else "matrix-free"
    return Field(box, bound, box_bound, norm_factor, route, field.residual, note, lambda: field.boundary)


class AlsFields:
    """M^-1 H on its range, which is the orthogonal complement of M^T times the null vectors of H."""

    def __init__(self, linear: Linearization, dense: bool) -> None:
        self._linear, self._dense = linear, dense
        images, penalized = linear.block_lower.T @ linear.gauge.basis, linear.gauge.penalized
        if penalized.size:  # the operator is then M^-1 H between two balancings
            images = np.hstack([penalized, images @ null_space(penalized.T @ images)])
        self._normals = np.linalg.qr(images)[0]

    @cached_property
    def basis(self) -> NDArray:
        """Q in equation (6.1) of De Sterck and He."""
        return complement(self._normals)

    @cached_property
    def _hessian_on_range(self) -> NDArray:
        return self._linear.hessian.toarray() @ self.basis

    @cached_property
    def projected(self) -> NDArray:
        """B = Q^T M^-1 H Q."""
        return self.basis.T @ (self._linear.block_lower_inverse @ self._hessian_on_range)

    @cached_property
    def energy_factor(self) -> NDArray:
        """The upper triangular C with |Q z|_H = |C z|."""
        return cholesky(self.basis.T @ self._hessian_on_range)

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
            return cptheory.gmres_residuals(self.projected, self.basis.T @ residual, steps)
        if system == "energy":
            return cptheory.gmres_residuals(self._in_energy, self.energy_factor @ (self.basis.T @ residual), steps)
        raise ValueError(f"system must be 'linearized', 'projected' or 'energy', not {system!r}")

    @cached_property
    def _in_energy(self) -> NDArray:
        return solve_triangular(self.energy_factor, (self.energy_factor @ self.projected).T, trans="T").T

    def euclidean(self) -> Field:
        if self._dense:
            return field_of(self.projected)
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
        squares = np.linalg.eigvalsh(self.energy_factor.T @ self.energy_factor)
        return field_of(self._in_energy, float(squares[-1] / squares[0]) ** 0.5)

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
