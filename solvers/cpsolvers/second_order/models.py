"""Quadratic models of f at a point, each able to give its damped minimizer."""

from typing import Protocol

from cpsolvers.arrays import Array, norm
from cpsolvers.model.curvature import GaussNewtonMatrix, Hessian
from cpsolvers.model.gauge import Gauge
from cpsolvers.model.problem import ModelPoint
from cpsolvers.second_order.cg import conjugate_gradients

# The largest dense system that an exact method will factorize: 800 MB.
_DIRECT_LIMIT = 10_000


class QuadraticModel(Protocol):
    def apply(self, step: Array) -> Array:
        """The model's Hessian B times a step."""

    def step(self, damping: float) -> Array:
        """The solution of (B + damping I) step = -gradient."""


def predicted_rise(model: QuadraticModel, point: ModelPoint, step: Array) -> float:
    return float(step @ (point.gradient + 0.5 * model.apply(step)))


class ExactGaussNewton:
    """J^H J, with steps from a dense factorization."""

    def __init__(self, point: ModelPoint, matrix: GaussNewtonMatrix) -> None:
        self.point, self.matrix = point, matrix
        self.apply = self.matrix.apply
        if self.matrix.direct_size > _DIRECT_LIMIT:
            raise ValueError(
                f"an exact Gauss-Newton step needs a dense system of order {self.matrix.direct_size} here, above "
                f"the limit of {_DIRECT_LIMIT}; use the inexact method"
            )

    def step(self, damping: float) -> Array:
        self.point.problem.count(self.matrix.direct_flops * (1 if damping else 8))
        return self.matrix.inverse(damping)(-self.point.gradient)


class InexactGaussNewton:
    """J^H J, with steps from conjugate gradients under the block Jacobi preconditioner.

    With `diagonal`, damping multiplies diag(J^H J) in place of the identity.
    """

    def __init__(
        self, point: ModelPoint, matrix: GaussNewtonMatrix, tol: float, max_iter: int, *, diagonal: bool = False
    ) -> None:
        self.point, self.matrix = point, matrix
        self.apply = self.matrix.apply
        self._tol, self._max_iter, self._diagonal = tol, max_iter, diagonal

    def step(self, damping: float) -> Array:
        damped = self.matrix.damped(damping, diagonal=self._diagonal)
        step, used = conjugate_gradients(
            damped.apply, damped.solve_diagonal, -self.point.gradient, self._tol, self._max_iter
        )
        self.point.problem.count(used * damped.flops)
        return step


class Newton:
    """The exact Hessian, with steps from conjugate gradients that avoid the scaling directions.

    With `direct` the preconditioner is the inverse of the damped J^H J, and otherwise that of its block diagonal.
    """

    def __init__(self, point: ModelPoint, matrix: GaussNewtonMatrix, *, direct: bool) -> None:
        self.point, self.matrix, self._direct = point, Hessian(point, matrix), direct
        self.apply = self.matrix.apply

    def step(self, damping: float) -> Array:
        point, part = self.point, self.matrix.gauss_newton
        project = Gauge(point.problem.structure, point.blocks, point.problem.constraints).project
        if self._direct:
            inverse = part.inverse(max(damping, 1e-11))
            point.problem.count(part.direct_flops)
        else:
            inverse = part.damped(damping).solve_diagonal
        step, used = conjugate_gradients(
            lambda v: project(self.apply(v)) + damping * v,
            lambda v: project(inverse(v)),
            project(-point.gradient),
            tol=min(0.1, max(norm(point.gradient) ** 0.5, 1e-4)),
            max_iter=30 if self._direct else 150,
        )
        point.problem.count(used * self.matrix.flops)
        return step
