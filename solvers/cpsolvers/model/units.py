"""Points of an equilibrated problem in the units of the user's own tensor. Those of other problems stay as they are."""

import numpy as np

from cpsolvers.arrays import Array
from cpsolvers.data.intake import as_data
from cpsolvers.model import gauge
from cpsolvers.model.problem import ModelPoint


def own_blocks(point: ModelPoint) -> list[Array]:
    """The blocks for the user's tensor at unit norm. Changing their units includes balancing them again."""
    units = point.problem.data.units
    if units is None:
        return list(point.blocks)
    return gauge.balanced(point.problem.structure, units.own(point.blocks))


def own_scales(point: ModelPoint) -> Array:
    """The multipliers that take the flat vector of this point, or a change of it, to that of `own_blocks`."""
    structure = point.problem.structure
    units = point.problem.data.units
    if units is None:
        return np.ones(structure.unknowns)
    balancing = gauge.balancing_scales(structure, units.own(point.blocks))
    scales = [np.outer(rows, columns).ravel() for rows, columns in zip(balancing, units.slices)]
    return np.repeat(np.concatenate(scales), 1 + structure.is_complex)


def in_own_units(point: ModelPoint) -> ModelPoint:
    """The same model as a point of the problem that is not equilibrated, which is the one that a ridge refers to."""
    units = point.problem.data.units
    if units is None:
        return point
    return point.problem.on(as_data(units.array, weights=units.weights)).point(own_blocks(point))
