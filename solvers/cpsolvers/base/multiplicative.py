"""Multiplicative updates, as in TensorLy's `non_negative_parafac`."""

from dataclasses import dataclass

import numpy as np

from cpsolvers.arrays import Array
from cpsolvers.base.sweeps import Sweep
from cpsolvers.data.equations import Equations
from cpsolvers.model.curvature import GaussNewtonMatrix, Hessian
from cpsolvers.model.problem import BlockEquations, ModelPoint
from cpsolvers.model.splitting import Splitting
from cpsolvers.requirements import MULTIPLICATIVE_LOSS, NONNEGATIVE_DATA, NONNEGATIVE_FACTORS, positive_integer

ZERO = 1e-100
"""A smaller entry counts as zero, which keeps products clear of slow subnormal numbers."""
# A zero that ought to grow never would, so it restarts from this share of its block's largest entry (Chi and Kolda).
_RESTART = 1e-8


@dataclass(frozen=True)
class Multiplicative(Sweep):
    """A <- A * MTTKRP / (A Gamma), `cycles` times for each block (Lee and Seung 2001).

    Missing entries are filled in from the model before each block. For the Poisson loss it is the update of Chi and
    Kolda (2012), with which pyttb's `cp_apr` takes 10 cycles. A loading whose limit is zero never gets there:
    it shrinks by its own ratio at each update, and that ratio is an eigenvalue of q'.

    Attributes:
        cycles: The updates of each factor in one sweep.

    Example:
        >>> tensor = cpa.gallery.random_cp((4, 4, 4), 1, entries="positive")
        >>> cpa.fit(tensor, 1, cpsolvers.Multiplicative(), nonnegative=True).status == "converged"
        True
    """

    cycles: int = 1
    name = "mu"
    words = "multiplicative updates"
    title = "The multiplicative update"
    requires = (MULTIPLICATIVE_LOSS, NONNEGATIVE_FACTORS, NONNEGATIVE_DATA)
    is_interior = True

    def __post_init__(self) -> None:
        positive_integer(self.cycles, "cycles")

    def equations(self, start: ModelPoint) -> BlockEquations:
        return lambda factors, mode: start.problem.imputed(list(factors)).equations(factors, mode)

    def update(self, mode: int, equations: Equations, block: Array) -> Array:
        for _ in range(self.cycles):
            pull, push = equations.pull_and_push(block)
            ratio = np.maximum(pull, 0) / np.maximum(push, ZERO)
            block = np.where(np.abs(block) > ZERO, block * ratio, (ratio > 1 + 1e-9) * _RESTART * block.max())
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
            weight = blocks[mode] / divisors[mode]
            for _ in range(self.cycles):
                change = ratio * change + weight * (equations.rhs - ratio * equations.gram.apply(change))
            return change

        refilled = complete and GaussNewtonMatrix(hessian.structure, complete.grams, hessian.coupling, hessian.free)
        return Splitting(hessian, rule, refilled)
