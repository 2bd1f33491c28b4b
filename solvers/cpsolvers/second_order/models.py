"""Quadratic models of f at a point, each able to give its damped minimizer."""

from typing import Protocol

from cpsolvers.arrays import Array, norm
from cpsolvers.model.curvature import GaussNewtonMatrix, Hessian
from cpsolvers.model.elimination import elimination_flops
from cpsolvers.model.problem import ModelPoint
from cpsolvers.second_order.cg import conjugate_gradients

# The largest dense system that an exact method will factorize: 800 MB.
_DIRECT_LIMIT = 10_000
# The flops that take as long as a few steps of conjugate gradients on a small problem.
_CHEAP_ELIMINATION = 2e7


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
    """The exact Hessian, with steps that avoid the scaling directions.

    With `direct`, it is factorized where that is cheap and it is positive definite. Otherwise conjugate gradients
    run, preconditioned by the damped J^H J if `direct`, and by its block diagonal if not.
    """

    def __init__(self, point: ModelPoint, matrix: GaussNewtonMatrix, *, direct: bool) -> None:
        self.point, self.matrix, self._direct = point, Hessian(point, matrix), direct
        self.apply, structure = self.matrix.apply, point.problem.structure
        is_cheap = elimination_flops(structure) <= max(_CHEAP_ELIMINATION, matrix.direct_flops)
        self._factorizes = direct and is_cheap and not structure.is_complex

    def step(self, damping: float) -> Array:
        if self._factorizes:
            self.point.problem.count(elimination_flops(self.point.problem.structure))
            if inverse := self.matrix.elimination.inverse(damping, across=self.matrix.gauge.basis):
                return inverse(-self.point.gradient)
        return self._iterated(damping)

    def _iterated(self, damping: float) -> Array:
        point, part, project = self.point, self.matrix.gauss_newton, self.matrix.gauge.project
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
