"""Following a run from a given point."""

from collections.abc import Callable

import numpy as np

from cpsolvers.arrays import EPS, norm
from cpsolvers.flow.path import Ending, Path, Recorder, swept
from cpsolvers.method import BaseMap
from cpsolvers.model.problem import ModelPoint

# The knots are this share of the sweep count apart, so that a count read between two of them is as accurate.
_SPACING = 0.01
# A sweep that moves the point by less than this share of its norm has only rounded it.
_AT_REST = 100 * EPS


def follow(
    sweep: BaseMap, start: ModelPoint, sweeps: int, budget: float, progress: Callable[[int], object] | None = None
) -> Path:
    """The course of the run of a base map from `start`, for so many sweeps or until `budget` units of effort are spent.

    `progress` is called now and then with the sweep count, and ends the path by returning a true value. The work is
    counted on a fresh copy of the problem, and given as `Path.effort`.
    """
    problem = start.problem.fresh(interior=sweep.is_interior)
    point = problem.point(start.blocks)
    recorder = Recorder(point)
    count = 0
    ending = Ending.COMPLETE
    while count < sweeps and ending is Ending.COMPLETE:
        gap = min(max(1, int(_SPACING * count)), sweeps - count)
        before = swept(sweep, point, gap - 1)
        error_before = before.relative_error
        point = sweep(before)
        if not np.isfinite(point.f):
            ending = Ending.BREAKDOWN
            break
        count += gap
        recorder.add_knot(count, point.f, point.relative_error, error_before - point.relative_error)
        recorder.add_model(count, point.x)
        if norm(point.x - before.x) <= _AT_REST * norm(point.x):
            ending = Ending.CONVERGED
        elif problem.effort >= budget:
            ending = Ending.BUDGET
        elif progress and progress(count):
            ending = Ending.STOPPED
    horizon = sweeps if ending is Ending.CONVERGED else count
    return recorder.path(count, horizon, ending, 0, problem.effort)
