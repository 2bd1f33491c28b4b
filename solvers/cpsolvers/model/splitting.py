"""The derivative of a sweep at a minimum."""

from collections.abc import Iterable
from dataclasses import dataclass

from cpsolvers.arrays import Array
from cpsolvers.data.equations import Equations
from cpsolvers.model.curvature import Hessian
from cpsolvers.model.problem import BlockUpdate


def exactly(mode: int, equations: Equations, block: Array) -> Array:
    """The rule of ALS, which can reuse the inverted Gram matrices."""
    return equations.gram.solve(equations.rhs)


@dataclass(frozen=True)
class Splitting:
    """q' = I - P^-1 H for a block lower triangular P, applied as a sweep over the equations H x = 0.

    `rule` is the derivative of the block update. It is linear in the right-hand side and the block, and it
    determines the diagonal blocks of P. Below the diagonal P equals H.
    """

    hessian: Hessian
    rule: BlockUpdate = exactly

    def __call__(self, x: Array) -> Array:
        return self.hessian.balancing(self.swept(x, range(self.hessian.structure.order)))

    def swept(self, x: Array, modes: Iterable[int]) -> Array:
        """Update these blocks in turn, in a flat vector or in each of a stack."""
        hessian = self.hessian
        blocks = hessian.structure.unpack(x)
        for mode in modes:
            rhs = -hessian.off_diagonal(mode, {n: block for n, block in enumerate(blocks) if n != mode})
            blocks[mode] = self.rule(mode, Equations(hessian.grams[mode], rhs), blocks[mode])
        return hessian.structure.pack(blocks)
