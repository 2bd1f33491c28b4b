"""H, M and the Jacobians of the base maps at a point of the unit-norm problem."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from cpanalysis.limits import require_memory
from cpanalysis.linear.face import Face
from cpanalysis.linear.krylov import start_vector
from cpanalysis.linear.operator import Operator, row_by_row
from cpsolvers import Als
from cpsolvers.engine import Equations, Gauge, GaussNewtonMatrix, Gram, Hessian, ModelPoint, Sweep, conjugate_gradients
from cptheory import ConvergenceError

# Up to this many flops, a damped Gauss-Newton system is factorized; above it, solved by conjugate gradients.
_DIRECT_UP_TO = 9e9


class FreeGauge:
    """The directions of a `Gauge`, on the free entries."""

    def __init__(self, gauge: Gauge, face: Face) -> None:
        self._gauge, self._face = gauge, face

    @cached_property
    def basis(self) -> NDArray:
        return self._face.restrict(self._gauge.basis.T).T

    @cached_property
    def neutral(self) -> NDArray:
        return self.basis[:, self._gauge.penalized.shape[1] :]

    @cached_property
    def penalized(self) -> NDArray:
        return self._face.restrict(self._gauge.penalized.T).T

    def project(self, x: NDArray) -> NDArray:
        return self._face.restricted(self._gauge.project)(x)


class Linearization:
    """Operators on the free entries of the flat real vector (vec A_1, ..., vec A_N).

    Once built, none of them reads a dense tensor.
    """

    def __init__(self, point: ModelPoint, face: Face | None = None) -> None:
        self.point, self.structure, self.face = point, point.problem.structure, face or Face(point)
        self.size, self.ranges = self.face.size, self.face.ranges
        self.gauge = FreeGauge(Gauge(self.structure, point.blocks, point.problem.constraints), self.face)

    @property
    def x(self) -> NDArray:
        return self.face.restrict(self.point.x)

    def at(self, x: NDArray) -> ModelPoint:
        return self.point.at(self.face.embed(x))

    def moved(self, step: NDArray) -> "Linearization":
        """That of a point close by, on the same free entries."""
        return Linearization(self.at(self.x + step), self.face)

    def balancing(self, x: NDArray) -> NDArray:
        """The derivative of what ends each step: under a ridge it removes the scaling directions."""
        penalized = self.gauge.penalized
        return x - (x @ penalized) @ penalized.T if penalized.size else x

    @cached_property
    def blocks(self) -> Hessian:
        structure = self.structure
        entries = structure.rank * sum(a * b for a, b in combinations(structure.shape, 2))
        if not self.point.problem.data.is_sparse:
            require_memory(2 * structure.dtype.itemsize * entries, "the residual term of the Hessian")
        blocks = Hessian(self.point, GaussNewtonMatrix.at(self.point, self.face.masks))
        self.point.problem.data.forget()
        return blocks

    @property
    def product_effort(self) -> float:
        """The cost of a product with H or q', in the units of `Problem.effort`."""
        return self.point.problem.effort_of(
            self.blocks.flops, 2 * self.structure.order * self.point.problem.data.is_sparse
        )

    def gram(self, mode: int) -> Gram:
        """A diagonal block of H."""
        gram = self.point.equations(mode).gram
        return gram.on_face(self.face.masks[mode]) if mode in self.face.masks else gram

    def across_modes(self, x: NDArray) -> NDArray:
        """H without its diagonal blocks, times a vector of all the entries, free or not."""
        blocks = dict(enumerate(self.structure.unpack(x)))
        rows = [self.blocks.row(n, {p: block for p, block in blocks.items() if p != n}) for n in blocks]
        return self.structure.pack(rows)

    def feels(self, moving: NDArray) -> NDArray:
        """The entries whose slope changes, beyond rounding, when the `moving` entries of other modes do."""
        change = np.abs(self.across_modes(moving * start_vector(len(moving))))
        return change > 1e-14 * change.max()

    @cached_property
    def hessian(self) -> Operator:
        apply, restrict = self.face.restricted(self.blocks.apply), self.face.restrict
        return Operator(self.size, apply, apply, lambda: restrict(restrict(self.blocks.dense()).T).T)

    def unpack(self, x: NDArray) -> list[NDArray]:
        """The blocks of a vector of free entries, or stacks of blocks from a stack."""
        return self.structure.unpack(self.face.embed(x))

    def pack(self, blocks: Mapping[int, NDArray]) -> NDArray:
        return self.face.restrict(self.structure.pack([blocks[mode] for mode in range(len(blocks))]))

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
        given, image = self.unpack(x), {}
        earlier: dict[int, NDArray] = {}
        for mode in modes:
            image[mode] = self.blocks.grams[mode].apply(given[mode])
            if earlier:
                image[mode] += self.blocks.off_diagonal(mode, earlier)
            earlier[mode] = given[mode]
        return self.pack(image)

    def _substitute(self, x: NDArray, modes: Iterable[int]) -> NDArray:
        given = self.unpack(x)
        solved: dict[int, NDArray] = {}
        for mode in modes:
            rhs = given[mode] - self.blocks.off_diagonal(mode, solved) if solved else given[mode]
            solved[mode] = self.blocks.grams[mode].solve(rhs)
        return self.pack(solved)

    def updated(self, sweep: Sweep, x: NDArray, modes: Iterable[int]) -> NDArray:
        """The derivative of these block updates: the rule itself, fed from the Hessian's off-diagonal blocks."""
        blocks = dict(enumerate(self.unpack(x)))
        for mode in modes:
            gram, own = self.blocks.grams[mode], blocks.pop(mode)
            rhs = -self.blocks.off_diagonal(mode, blocks)
            # ALS can reuse the inverted Gram matrices.
            blocks[mode] = gram.solve(rhs) if isinstance(sweep, Als) else sweep.update(mode, Equations(gram, rhs), own)
        return self.pack(blocks)

    def sweep_jacobian(self, sweep: Sweep) -> Operator:
        """q' of a block method."""

        def apply(x: NDArray) -> NDArray:
            return self.balancing(self.updated(sweep, x, range(self.structure.order)))

        def transposed(x: NDArray) -> NDArray:
            x = self.balancing(x)
            return x - self.hessian.apply(self.block_lower_inverse.T.apply(x))

        return Operator(self.size, apply, transposed if isinstance(sweep, Als) else None)

    def descent_jacobian(self, step: float) -> Operator:
        """I - step H."""

        def apply(x: NDArray) -> NDArray:
            return self.balancing(x - step * self.hessian.apply(x))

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

        solve = row_by_row(damped.inverse() if matrix.direct_flops <= _DIRECT_UP_TO else iterate)
        solve = self.face.restricted(solve)
        return Operator(self.size, lambda x: x - solve(self.hessian.apply(x)))
