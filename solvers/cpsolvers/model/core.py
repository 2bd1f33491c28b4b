"""A problem's small likeness: the same model, fitted to a Tucker core of its tensor."""

from dataclasses import replace
from math import prod

from cpsolvers.data.intake import as_data
from cpsolvers.model.compression import dominant_subspaces
from cpsolvers.model.problem import ModelPoint, Problem
from cpsolvers.model.starts import random_stream


def compression_pays(problem: Problem, margin: int) -> bool:
    """Whether a core is possible, and much smaller than the tensor."""
    if (
        not problem.data.is_uniform
        or problem.data.is_sparse
        or problem.constraints.nonnegative
        or problem.constraints.fixed
    ):
        return False
    core = prod(min(size, rows + margin) for rows, size in problem.structure.block_shapes)
    return problem.data.size > max(20 * core, 2e5)


class Core:
    """The core is `margin` larger than the rank in each mode."""

    def __init__(self, whole: Problem, margin: int) -> None:
        sizes = [rows + margin for rows, _ in whole.structure.block_shapes]
        self._bases, core = dominant_subspaces(whole.data, sizes, random_stream(0, purpose=2))
        self.whole = whole
        self.problem = Problem(as_data(core), replace(whole.structure, shape=core.shape))
        # The core is scaled to unit norm in its turn.
        self.problem.constraints = replace(
            whole.constraints, ridge=whole.constraints.ridge / self.problem.curvature_unit
        )

    def projected(self, point: ModelPoint) -> ModelPoint:
        return self.problem.balanced_point([b @ basis.conj().T for b, basis in zip(point.blocks, self._bases)])

    def lifted(self, point: ModelPoint) -> ModelPoint:
        unit = self.problem.factor_unit
        return self.whole.balanced_point([unit * block @ basis for block, basis in zip(point.blocks, self._bases)])
