"""H, M and the Jacobians of the base maps at a point of the unit-norm problem."""

from collections.abc import Iterable
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from cpanalysis.limits import require_memory
from cpanalysis.linear.operator import Operator, row_by_row
from cpsolvers import Als
from cpsolvers.engine import Equations, Gauge, Hessian, ModelPoint, Sweep, conjugate_gradients
from cptheory import ConvergenceError

# Up to this order, a damped Gauss-Newton system is factorized; above it, solved by conjugate gradients.
_DIRECT_UP_TO = 3000


class Linearization:
    """Operators on the flat real vector (vec A_1, ..., vec A_N). Once built, none of them reads the tensor."""

    def __init__(self, point: ModelPoint) -> None:
        self.point, self.structure = point, point.problem.structure
        self.size = self.structure.unknowns
        self.gauge = Gauge(self.structure, point.blocks)

    @cached_property
    def blocks(self) -> Hessian:
        structure = self.structure
        entries = structure.rank * sum(a * b for a, b in combinations(structure.shape, 2))
        require_memory(2 * structure.dtype.itemsize * entries, "the residual term of the Hessian")
        blocks = Hessian(self.point)
        self.point.problem.data.forget()
        return blocks

    @cached_property
    def hessian(self) -> Operator:
        return Operator(self.size, self.blocks.apply, self.blocks.apply, self.blocks.dense)

    @cached_property
    def block_lower(self) -> Operator:
        """M, the block lower triangle of H."""
        forward = range(self.structure.order)
        return Operator(self.size, lambda x: self._triangle(x, forward), lambda x: self._triangle(x, forward[::-1]))

    @cached_property
    def block_lower_inverse(self) -> Operator:
        forward = range(self.structure.order)
        return Operator(self.size, lambda x: self._substitute(x, forward), lambda x: self._substitute(x, forward[::-1]))

    def _triangle(self, x: NDArray, modes: Iterable[int]) -> NDArray:
        given, image = self.structure.unpack(x), {}
        earlier: dict[int, NDArray] = {}
        for mode in modes:
            image[mode] = self.blocks.grams[mode].apply(given[mode])
            if earlier:
                image[mode] += self.blocks.off_diagonal(mode, earlier)
            earlier[mode] = given[mode]
        return self.structure.pack([image[mode] for mode in sorted(image)])

    def _substitute(self, x: NDArray, modes: Iterable[int]) -> NDArray:
        given = self.structure.unpack(x)
        solved: dict[int, NDArray] = {}
        for mode in modes:
            rhs = given[mode] - self.blocks.off_diagonal(mode, solved) if solved else given[mode]
            solved[mode] = self.blocks.grams[mode].solve(rhs)
        return self.structure.pack([solved[mode] for mode in sorted(solved)])

    def sweep_jacobian(self, sweep: Sweep) -> Operator:
        """q' of a block method: its own rule, with the Hessian's off-diagonal blocks as the right-hand side."""
        is_als = isinstance(sweep, Als)  # which can reuse the inverted Gram matrices, and has a transpose

        def apply(x: NDArray) -> NDArray:
            blocks = dict(enumerate(self.structure.unpack(x)))
            for mode, gram in enumerate(self.blocks.grams):
                own = blocks.pop(mode)
                rhs = -self.blocks.off_diagonal(mode, blocks)
                blocks[mode] = gram.solve(rhs) if is_als else sweep.update(mode, Equations(gram, rhs), own)
            return self.structure.pack(list(blocks.values()))

        def transposed(x: NDArray) -> NDArray:
            return x - self.hessian.apply(self.block_lower_inverse.T.apply(x))

        return Operator(self.size, apply, transposed if is_als else None)

    def descent_jacobian(self, step: float) -> Operator:
        """I - step H."""

        def apply(x: NDArray) -> NDArray:
            return x - step * self.hessian.apply(x)

        return Operator(self.size, apply, apply)

    def gauss_newton_jacobian(self, damping: float, *, diagonal: bool = False) -> Operator:
        """I - (J^T J + damping D)^-1 H, where D is the identity or the diagonal of J^T J."""
        matrix = self.blocks.gauss_newton
        damped = matrix.damped(damping, diagonal=diagonal)

        def iterate(rhs: NDArray) -> NDArray:
            solution, _ = conjugate_gradients(damped.apply, damped.solve_diagonal, rhs, 1e-13, 5000)
            if np.linalg.norm(damped.apply(solution) - rhs) > 1e-10 * np.linalg.norm(rhs):
                raise ConvergenceError("conjugate gradients did not solve the damped Gauss-Newton system")
            return solution

        solve = row_by_row(damped.inverse() if matrix.direct_size <= _DIRECT_UP_TO else iterate)
        return Operator(self.size, lambda x: x - solve(self.hessian.apply(x)))
