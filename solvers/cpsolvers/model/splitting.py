"""The derivative of a sweep at a minimum."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from cpsolvers.arrays import Array, Factors
from cpsolvers.data.equations import Equations
from cpsolvers.data.gram import Gram
from cpsolvers.model.curvature import GaussNewtonMatrix, Hessian
from cpsolvers.model.problem import BlockUpdate


def exactly(mode: int, equations: Equations, block: Array) -> Array:
    """The rule of ALS, which can reuse the inverted Gram matrices."""
    return equations.gram.solve(equations.rhs)


@dataclass(frozen=True)
class Splitting:
    """q' = I - P^-1 H for a block lower triangular P, applied as a sweep over the equations H x = 0.

    `rule` is the derivative of the block update. It is linear in the right-hand side and the block, and it
    determines the diagonal blocks of P. Below the diagonal P equals H, unless the sweep works on a function that
    lies above f and touches it at the start of the sweep: `majorant` is then the J^T J of that function.
    """

    hessian: Hessian
    rule: BlockUpdate = exactly
    majorant: GaussNewtonMatrix | None = None

    def __call__(self, x: Array) -> Array:
        return self.hessian.balancing(self.swept(x, range(self.hessian.structure.order)))

    @property
    def grams(self) -> Sequence[Gram]:
        return (self.majorant or self.hessian).grams

    def swept(self, x: Array, modes: Iterable[int]) -> Array:
        """Update these blocks in turn, in a flat vector or in each of a stack."""
        start = self.hessian.structure.unpack(x)
        blocks = list(start)
        for mode in modes:
            blocks[mode] = self.updated(mode, blocks, start)
        return self.hessian.structure.pack(blocks)

    def updated(self, mode: int, blocks: Factors, start: Factors) -> Array:
        """One new block, in a sweep that has come from `start` to `blocks`."""
        own, majorant = self.hessian.gauss_newton, self.majorant
        rhs = -self.hessian.off_diagonal(mode, {n: block for n, block in enumerate(blocks) if n != mode})
        if majorant is not None:
            rhs += majorant.grams[mode].apply(start[mode]) - own.grams[mode].apply(start[mode])
            if mode and majorant.coupling is not own.coupling:
                moved = {n: start[n] - blocks[n] for n in range(mode)}
                rhs += majorant.off_diagonal(mode, moved) - own.off_diagonal(mode, moved)
        return self.rule(mode, Equations(self.grams[mode], rhs), blocks[mode])

    def relaxed(self, omega: float) -> "Splitting":
        """That of the sweep whose blocks move omega times as far. A zero that would overshoot is clipped."""
        point = self.hessian.point

        def rule(mode: int, equations: Equations, block: Array) -> Array:
            return block + omega * (self.rule(mode, equations, block) - block)

        if not point.problem.is_interior:
            return replace(self, rule=rule)
        zeros = [1.0 * (block == 0) for block in point.blocks]
        kept = [z * rule(n, Equations(self.grams[n], 0 * z), z) >= 0 for n, z in enumerate(zeros)]
        return replace(self, rule=lambda mode, equations, block: kept[mode] * rule(mode, equations, block))
