"""The sweeps of other libraries whose rule for a block is their own, and not a setting of one of ours."""

from dataclasses import dataclass, field
from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from cpsolvers.arrays import Array, Factors
from cpsolvers.base.multiplicative import Multiplicative, about_lost_loadings
from cpsolvers.base.sweeps import ACCELERATED_CYCLES, Hals, checked_modes
from cpsolvers.data.equations import Equations, NonnegativeEquations
from cpsolvers.model.curvature import Hessian
from cpsolvers.model.problem import ModelPoint, Problem
from cpsolvers.model.splitting import Splitting, exactly
from cpsolvers.requirements import COMPLETE_COUNTS, NONNEGATIVE_FACTORS, Requirement, require

# TensorLy ends the cycles of a block once its measure of their change is below this share of the first.
_INNER_TOL = 1e-8


@dataclass(frozen=True)
class TensorLyHals(Hals):
    """The sweep of TensorLy's `non_negative_parafac_hals`: A-HALS in the nonnegative modes, and ALS in the others.

    Its cycles may end early. The test compares each new column with all the columns of the block, so that it does not
    vanish at a minimum. It is met only where a start is far too large, and has no part in the rate.

    Attributes:
        cycles: The most passes over the columns of a nonnegative factor.
        order: The order of the modes, as for `Als`.
        balance: As for `Als`. TensorLy does nothing after the last update.

    Example:
        >>> tensor = cpa.gallery.random_cp((4, 4, 4), 1, entries="positive")
        >>> cpa.fit(tensor, 1, cpsolvers.TensorLyHals(), nonnegative=True).status == "converged"
        True
    """

    cycles: int = ACCELERATED_CYCLES
    balance: bool = field(default=False, kw_only=True)
    name = "tl-hals"
    title = "TensorLy's non_negative_parafac_hals"
    words = "hierarchical ALS as TensorLy runs it"

    def update(self, mode: int, equations: Equations, block: Array) -> Array:
        if not isinstance(equations, NonnegativeEquations):
            return equations.minimizer(block)
        is_updated = np.atleast_2d(equations.gram.diagonal).any(axis=0)
        spreads = []
        for _ in range(self.cycles):
            before = block
            block = equations.coordinate_pass(before)
            spreads.append(_spreads(before, block)[is_updated].sum())
            if spreads[-1] < _INNER_TOL * spreads[0]:
                break
        return block

    def derivative(self, hessian: Hessian) -> Splitting:
        nonnegative = hessian.point.problem.constraints.nonnegative

        def rule(mode: int, equations: Equations, block: Array) -> Array:
            if mode in nonnegative:
                return Hals.update(self, mode, equations, block)
            return exactly(mode, equations, block)

        return Splitting(hessian, rule)


def _spreads(before: Array, after: Array) -> Array:
    """For each new row of a pass, its squared distances from all the rows as they were just before its update."""
    is_new = np.tri(len(before), k=-1, dtype=bool)[:, :, None]
    differences = np.where(is_new, after, before) - after[:, None]
    return np.einsum("ksi,ksi->k", differences, differences)


class _PointOfRun(ModelPoint):
    """An iterate of `cp_apr`. For each mode, `pulled` has the loadings that some count pulled on in the last sweep."""

    pulled: dict[int, Array] | None = None


@dataclass(frozen=True)
class CpApr(Multiplicative):
    """The sweep of pyttb's `cp_apr` with multiplicative updates, for the Poisson loss (Chi and Kolda 2012).

    From its second sweep on it lifts loadings that have come close to zero, whether or not they ought to grow. So it
    cannot settle at a minimum that has such a zero, unless `kappa` is 0. Its rate is that of a run with no `stoptol`.

    Attributes:
        cycles: The most updates of each factor in one sweep, which pyttb calls `maxinneriters`.
        kappa: What is added to such a loading, in a column whose sum is 1.
        kappatol: The size below which a loading of that column is lifted.
        stoptol: The updates of a factor end as soon as it meets the KKT conditions to this tolerance.
        eps_div_zero: The least value of the model by which a count is divided.
        order: The order of the modes, as for `Als`.
        balance: This has no effect, since the Poisson loss takes no ridge.

    Example:
        >>> counts = np.arange(1.0, 9.0).reshape(2, 2, 2)
        >>> cpa.fit(counts, 1, cpsolvers.CpApr(), loss="poisson").status == "converged"
        True
    """

    cycles: int = 10
    floor: float = field(default=0.0, init=False, repr=False)
    kappa: float = 0.01
    kappatol: float = 1e-10
    stoptol: float = 1e-4
    eps_div_zero: float = 1e-10
    name = "cp-apr"
    title = "pyttb's cp_apr"
    words = "multiplicative updates as pyttb's cp_apr runs them"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("kappa", "kappatol", "stoptol", "eps_div_zero"):
            require(0 <= getattr(self, name) < np.inf, name, "zero or more", getattr(self, name))

    @property
    def requires(self) -> tuple[Requirement, ...]:
        return (COMPLETE_COUNTS, NONNEGATIVE_FACTORS)

    def __call__(self, point: ModelPoint) -> ModelPoint:
        problem = point.problem
        earlier = getattr(point, "pulled", None)
        blocks = list(point.blocks)
        pulled = {}
        for mode in checked_modes(self, problem):
            if earlier is not None:
                is_lifted = earlier[mode] & self._is_small(blocks[mode])
                blocks[mode] = blocks[mode] + self.kappa * blocks[mode].sum(axis=1, keepdims=True) * is_lifted
            blocks[mode], pulled[mode] = self._cycled(_Ratios(problem, blocks, mode, self.eps_div_zero), blocks[mode])
        return _remembering(problem, blocks, pulled)

    def _is_small(self, block: Array) -> Array:
        return block < self.kappatol * block.sum(axis=1, keepdims=True)

    def _cycled(self, ratios: "_Ratios", block: Array) -> tuple[Array, Array]:
        """The block after its updates, and which of its last ratios were positive."""
        for _ in range(self.cycles):
            ratio = ratios.at(block)
            violation = np.abs(np.minimum(ratios.unit * block, 1 - ratio)).max()
            if violation < self.stoptol:
                break
            block = block * ratio
        return block, ratio > 0

    def _resumed(self, point: ModelPoint) -> ModelPoint:
        return _remembering(point.problem, point.blocks, self._pulled(point))

    def _pulled(self, point: ModelPoint) -> dict[int, Array]:
        problem = point.problem
        blocks = point.blocks
        return {n: _Ratios(problem, blocks, n, self.eps_div_zero).at(blocks[n]) > 0 for n in problem.moving_modes}

    def obstacle(self, minimum: ModelPoint, start: ModelPoint | None = None) -> str:
        least_model = _Ratios(minimum.problem, minimum.blocks, 0, 0.0).model(minimum.blocks[0]).min()
        if least_model * minimum.problem.data.scale < self.eps_div_zero:
            return (
                f"at some count the model is below epsDivZero={self.eps_div_zero:g}, so cp_apr stalls short of this "
                "minimum; a smaller epsDivZero cures that"
            )
        if not (self.kappa and self.kappatol):
            return about_lost_loadings(minimum, start)
        pulled = self._pulled(minimum)
        lifted = sum(int((mask & self._is_small(minimum.blocks[mode])).sum()) for mode, mask in pulled.items())
        if not lifted:
            return ""
        return (
            f"at this minimum {lifted} of the loadings vanish, and cp_apr adds kappa={self.kappa:g} to each whenever "
            "it comes close, so it stalls short of the minimum unless its tolerance ends it first; kappa=0 cures that"
        )

    def derivative(self, hessian: Hessian) -> Splitting:
        return super().derivative(hessian)

    def studied_options(self, *, has_objective: bool) -> dict[str, Any]:
        return {"stoptol": 0.0}

    @property
    def _has_flow(self) -> bool:
        """Lifts and skipped updates are jumps. So is a return from near underflow, where a long step sees a zero."""
        return False


def _remembering(problem: Problem, blocks: Factors, pulled: dict[int, Array]) -> ModelPoint:
    point = _PointOfRun(problem, blocks, blocks, {})
    point.pulled = pulled
    return point


class _Ratios:
    """What multiplies the loadings of one block in an update, with the model at least `least` where it divides.

    Attributes:
        unit: What takes a row of the block to the scale of the counts, if the rows of the others sum to 1.
    """

    def __init__(self, problem: Problem, blocks: Factors, mode: int, least: float) -> None:
        data: Any = problem.data
        others = [n for n in range(len(blocks)) if n != mode]
        sums = reduce(mul, [blocks[n].sum(axis=1, keepdims=True) for n in others])
        self.unit = sums * data.scale
        self._data = data
        self._counts = counts = data.counts[mode]
        self._design = reduce(mul, [blocks[n].take(counts.coordinates[n], axis=1) for n in others])
        self._shares = counts.values * self._design / np.where(sums > 0, sums, 1.0)
        self._least = max(least / data.scale, np.finfo(float).tiny)
        data.ledger.systems += 1

    def model(self, block: Array) -> Array:
        """The model at each count."""
        return np.einsum("re,re->e", np.repeat(block, self._counts.lengths, axis=1), self._design)

    def at(self, block: Array) -> Array:
        self._data.count(len(block))
        return self._counts.by_slice(self._shares / np.maximum(self.model(block), self._least))
