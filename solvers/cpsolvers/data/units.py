"""Equilibration: a unit for each slice, in which the weights of its entries are typically 1.

A slice times s, with its weights over s^2, is the same problem in other units. The solvers compare loadings,
gradients and curvatures of different slices with each other, so they need the units that do not depend on s.
These come from an additive fit to the logarithms of the weights (Curtis and Reid 1972). Weights that are products
of one number for each slice vanish altogether, and any others leave only their interactions.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from operator import mul
from typing import Any

import numpy as np

from cpsolvers.arrays import Array, Factors

# An entry counts in the fit by its weighted square over the mean one, so that entries whose weights all but remove
# them do not set the units. It counts at least this much, which gives a slice of zeros a unit too.
_LEAST_INFLUENCE = 1e-2
# The fit ends when no logarithm moves by more than this. It usually takes a few dozen rounds.
_SETTLED = 1e-13
_MOST_ROUNDS = 500


@dataclass(frozen=True, eq=False)
class Units:
    """The solvers see `array` over the outer product of the `slices`, and `weights` times the square of that."""

    slices: list[Array]
    """For each mode, the unit of each of its slices."""
    array: Any
    """The tensor in its own units."""
    weights: Any
    """Its own weights, with 1 for the largest."""

    @classmethod
    def of(cls, array: Any, weights: Any) -> "Units":
        """Those of an array with NaN wherever its weight is zero."""
        is_observed = ~np.isnan(array)
        positive = np.where(is_observed, weights, 1.0)
        sizes = np.where(is_observed, np.sqrt(positive) * np.abs(array), 0.0)
        squares = (sizes / float(sizes.max())) ** 2
        mean = float(squares.sum() / is_observed.sum())
        influence = is_observed * np.clip(squares / mean, _LEAST_INFLUENCE, 1.0)
        effects = _additive_fit(np.log(positive), influence)
        return cls([np.exp(-effect / 2) for effect in effects], array, weights)

    def entries(self, like: Any = 1.0) -> Any:
        """The unit of each entry, times an array of any kind."""
        return reduce(mul, np.ix_(*self.slices), like)

    def own(self, blocks: Factors) -> list[Array]:
        """The solvers' blocks in the tensor's own units."""
        return [block * units for block, units in zip(blocks, self.slices)]

    def equilibrated(self, blocks: Factors) -> list[Array]:
        """Blocks in the tensor's own units as the solvers hold them."""
        return [block / units for block, units in zip(blocks, self.slices)]


def _additive_fit(values: Any, influence: Any) -> list[Array]:
    """One effect for each slice, whose sums fit the values by weighted least squares. All modes have the same mean."""
    modes = range(values.ndim)

    def margin(array: Any, *kept: int) -> Array:
        return np.asarray(array.sum(axis=tuple(mode for mode in modes if mode not in kept)))

    weighted = influence * values
    targets = [margin(weighted, mode) for mode in modes]
    totals = [margin(influence, mode) for mode in modes]
    overlaps = {pair: margin(influence, *pair) for pair in combinations(modes, 2)}
    overlaps |= {(second, first): overlap.T for (first, second), overlap in overlaps.items()}

    effects = [np.zeros(size) for size in values.shape]
    for _ in range(_MOST_ROUNDS):
        change = 0.0
        for mode in modes:
            explained = sum(overlaps[mode, other] @ effects[other] for other in modes if other != mode)
            effect = (targets[mode] - explained) / totals[mode]
            change = max(change, np.abs(effect - effects[mode]).max())
            effects[mode] = effect
        if change <= _SETTLED:
            break
    common = np.mean([effect.mean() for effect in effects])
    return [effect - effect.mean() + common for effect in effects]
