"""Multiplicative updates, as in TensorLy's `non_negative_parafac`."""

from dataclasses import dataclass

import numpy as np

from cpsolvers.arrays import Array, Factors
from cpsolvers.base.sweeps import StandardSweep
from cpsolvers.data.equations import Equations, NonnegativeEquations
from cpsolvers.model.curvature import GaussNewtonMatrix, Hessian
from cpsolvers.model.problem import BlockEquations, ModelPoint, Problem
from cpsolvers.model.splitting import Splitting
from cpsolvers.requirements import (
    LEAST_SQUARES,
    MULTIPLICATIVE_LOSS,
    NONNEGATIVE_FACTORS,
    Requirement,
    positive_integer,
    require,
)

ZERO = 1e-100
"""A smaller entry counts as zero, which keeps products clear of slow subnormal numbers."""
# A zero that ought to grow never would, so it restarts from this share of its block's largest entry (Chi and Kolda).
_RESTART = 1e-8
# Where zeros are never restarted, an entry may come back from anywhere above underflow.
_UNDERFLOW = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class Multiplicative(StandardSweep):
    """A <- A * MTTKRP / (A Gamma), `cycles` times for each block (Lee and Seung 2001).

    Missing entries are filled in from the model before each block. For the Poisson loss it is the update of Chi and
    Kolda (2012), with which pyttb's `cp_apr` takes 10 cycles. A loading whose limit is zero never gets there:
    it shrinks by its own ratio at each update, and that ratio is an eigenvalue of q'. Data with negative entries can
    make the numerator negative. It is then clipped, and that eigenvalue is zero.

    Attributes:
        cycles: The updates of each factor in one sweep.
        floor: The least numerator and denominator, in the tensor's units. With one, a loading of zero stays zero, as
            in TensorLy, whose floor is the machine's epsilon. Without one, a zero that ought to grow is restarted.
        order: The order of the modes, as for `Als`.
        balance: As for `Als`. Only a sweep that balances takes a ridge.

    Example:
        >>> tensor = cpa.gallery.random_cp((4, 4, 4), 1, entries="positive")
        >>> cpa.fit(tensor, 1, cpsolvers.Multiplicative(), nonnegative=True).status == "converged"
        True
    """

    cycles: int = 1
    floor: float = 0.0
    name = "mu"
    words = "multiplicative updates"
    title = "The multiplicative update"
    is_interior = True

    def __post_init__(self) -> None:
        super().__post_init__()
        positive_integer(self.cycles, "cycles")
        require(0 <= self.floor < np.inf, "floor", "zero or more", self.floor)

    @property
    def requires(self) -> tuple[Requirement, ...]:
        return (LEAST_SQUARES if self.floor else MULTIPLICATIVE_LOSS, NONNEGATIVE_FACTORS)

    @property
    def keeps_scaling(self) -> bool:
        return self.floor > 0 or super().keeps_scaling

    @property
    def _zero(self) -> float:
        """The size up to which an entry counts as zero."""
        return _UNDERFLOW if self.floor else ZERO

    def _floor_in(self, problem: Problem) -> float:
        """The floor in the units of the problem's gradient."""
        return self.floor / problem.factor_unit / problem.curvature_unit

    def obstacle(self, minimum: ModelPoint, start: ModelPoint | None = None) -> str:
        if not self.floor:
            return ""
        floor = self._floor_in(minimum.problem)
        equations = self.equations(minimum)
        for mode in minimum.problem.moving_modes:
            block = minimum.blocks[mode]
            push = equations(minimum.factors, mode).gram.apply(block)
            if ((block > 0) & (push < floor)).any():
                return (
                    f"the data are so small that the multiplicative update meets its floor of {self.floor:.2g} and "
                    "stalls short of this minimum; scaling the tensor up cures that"
                )
        return about_lost_loadings(minimum, start)

    def equations(self, start: ModelPoint) -> BlockEquations:
        def filled_in(factors: Factors, mode: int) -> Equations:
            equations = start.problem.imputed(list(factors)).equations(factors, mode)
            if not self.floor:
                return equations
            floored = _FlooredEquations(*equations)
            floored.floor = self._floor_in(start.problem)
            return floored

        return filled_in

    def update(self, mode: int, equations: Equations, block: Array) -> Array:
        for _ in range(self.cycles):
            pull, push = equations.pull_and_push(block)
            ratio = np.maximum(pull, 0) / np.maximum(push, self._zero)
            restart = 0.0 if self.floor else (ratio > 1 + 1e-9) * _RESTART * block.max()
            block = np.where(np.abs(block) > self._zero, block * ratio, restart)
        return block

    def derivative(self, hessian: Hessian) -> Splitting:
        point = hessian.point
        complete = hessian.imputed()
        blocks = [block + ZERO for block in point.blocks]  # a row of zeros gets the limit along equal entries
        divisors = [gram.apply(block) for gram, block in zip((complete or hessian).grams, blocks)]
        if not point.problem.data.loss.is_least_squares:
            divisors = [np.maximum(point.equations(n).pull_and_push(block)[1], ZERO) for n, block in enumerate(blocks)]
        ratios = [1 - point.equations(n).value_and_slope(block)[1] / divisors[n] for n, block in enumerate(blocks)]

        def rule(mode: int, equations: Equations, change: Array) -> Array:
            ratio = np.maximum(ratios[mode], 0)
            weight = (ratios[mode] >= 0) * blocks[mode] / divisors[mode]  # a clipped numerator does not respond
            for _ in range(self.cycles):
                change = ratio * change + weight * (equations.rhs - ratio * equations.gram.apply(change))
            return change

        refilled = complete and GaussNewtonMatrix(hessian.structure, complete.grams, hessian.coupling, hessian.free)
        return Splitting(hessian, rule, refilled)


def about_lost_loadings(minimum: ModelPoint, start: ModelPoint | None) -> str:
    """Why updates that never leave a zero cannot lead from this start to this minimum, if they cannot."""
    if start is None:
        return ""
    lost = int(((start.x == 0) & (minimum.x > 0)).sum())
    if not lost:
        return ""
    return (
        f"the given model is zero in {lost} of the loadings that are positive at this minimum, and a multiplicative "
        "update never leaves a zero, so it stalls short of the minimum; adding a little to every loading cures that"
    )


class _FlooredEquations(NonnegativeEquations):
    """Equations of which both parts of the gradient are at least `floor`."""

    floor = 0.0

    def pull_and_push(self, block: Array) -> tuple[Array, Array]:
        pull, push = super().pull_and_push(block)
        return np.maximum(pull, self.floor), np.maximum(push, self.floor)
