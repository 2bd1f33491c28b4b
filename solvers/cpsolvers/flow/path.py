"""The record of a run's course: its objective at many sweeps, and its model at fewer."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from enum import StrEnum
from typing import cast

import numpy as np

from cpsolvers.arrays import Array, norm
from cpsolvers.method import BaseMap
from cpsolvers.model.problem import ModelPoint, Problem

# The models that a path keeps: as many as fit into these bytes, but within these limits.
_BYTES = 16e6
_FEWEST_MODELS = 12
_MOST_MODELS = 256
# The effort that may go into making the real sweeps again, from a model that was kept to one that is asked for.
_REPLAY_EFFORT = 0.1


class Ending(StrEnum):
    """Why the prediction of a run ends where it does."""

    COMPLETE = "complete"
    """It covers all the sweeps that were asked for."""
    CONVERGED = "converged"
    """The run has reached its limit to rounding, so it is known for ever."""
    BUDGET = "budget"
    """The work allowed was spent."""
    SWEEPS_ONLY = "sweeps only"
    """The work allowed was spent on real sweeps, since integration failed or did not pay."""
    SENSITIVE = "sensitive"
    """From here on the sweep counts hang on errors too small to control, as they do near a saddle."""
    ROUNDING = "rounding"
    """The components have grown so large that rounding hides the progress of the run."""
    BREAKDOWN = "breakdown"
    """The next sweep gives values that are not finite."""
    TIME = "time"
    """The time limit was reached."""


@dataclass(frozen=True, eq=False)
class Path:
    """The course of a run, in plain values. Components keep the order and the scaling that the run gives them.

    The knots are every one of the first hundred sweeps, and about 1% apart from there on. The last may lie beyond the
    horizon, and that part is no prediction: it only shows where the run may be heading.

    Attributes:
        sweeps: The sweep count of each knot, as rising integers from 0.
        objectives: f at each knot.
        relative_errors: The relative error at each knot.
        changes: By how much the relative error fell in the one sweep that led to each knot. The first is NaN.
        model_sweeps: The sweep counts at which the model was kept. They include the first knot and the last.
        models: The flat vector of each of these models, as a row.
        exact_until: Up to this sweep the path is the real run.
        horizon: Up to this sweep it can be trusted. If the run converged, this is the number of sweeps asked for,
            and the values of the last knot hold for all later sweeps.
        ending: Why the horizon is where it is.
        steps: The number of steps of the integrator.
        effort: The counted work that it took.
    """

    sweeps: Array
    objectives: Array
    relative_errors: Array
    changes: Array
    model_sweeps: Array
    models: Array
    exact_until: int
    horizon: int
    ending: Ending
    steps: int
    effort: float

    @property
    def converged(self) -> bool:
        return self.ending is Ending.CONVERGED

    @property
    def last_sweep(self) -> int:
        return int(self.sweeps[-1])

    def end(self, problem: Problem) -> ModelPoint:
        """The last point, which may lie beyond the horizon."""
        return _point(problem, self.models[-1])

    def _interpolated(self, count: float) -> Array:
        """The flat vector after this many sweeps, from the models that were kept. It takes no pass over the tensor."""
        counts = self.model_sweeps
        if count >= counts[-1]:
            return self.models[-1]
        before = int(np.searchsorted(counts, count, side="right")) - 1
        near = slice(max(before - 1, 0), before + 3)
        return lagrange_weights(counts[near] + 1, count + 1) @ self.models[near]

    def point(self, sweep: BaseMap, problem: Problem, count: int) -> ModelPoint:
        """The point after this many sweeps.

        It is made by real sweeps: from the model before it if that is cheap, and otherwise from an interpolated one,
        which they take back to the floor of its valley.
        """
        count = min(count, self.last_sweep)
        before = int(np.searchsorted(self.model_sweeps, count, side="right")) - 1
        gap = count - int(self.model_sweeps[before])
        problem = problem.fresh(interior=sweep.is_interior)
        point = _point(problem, self.models[before])
        if self.model_sweeps[before]:
            point = sweep._resumed(point)
        point = swept(sweep, point, min(gap, 1))
        affordable = int(_REPLAY_EFFORT / (problem.bare_effort or 1.0))
        if gap - 1 <= affordable:
            return swept(sweep, point, gap - 1)
        point = point.at(self._interpolated(count - affordable - 1))
        return swept(sweep, point, affordable + 1)


class Recorder:
    """Collects the knots of a path, and keeps the models from which the others are best interpolated."""

    def __init__(self, x: Array, values: Array) -> None:
        self._knots = [(0, *values, np.nan)]
        self._counts = [0]
        self._models = [x]
        self._losses = [np.inf]
        self._capacity = int(np.clip(_BYTES / x.nbytes, _FEWEST_MODELS, _MOST_MODELS))

    def twin(self) -> "Recorder":
        """One that goes on from here by itself."""
        twin = copy(self)
        vars(twin).update({name: copy(value) for name, value in vars(self).items()})
        return twin

    def add_knot(self, count: int, values: Array, change: float) -> None:
        """`values` are the objective and the relative error."""
        self._knots.append((count, *values, change))

    def add_model(self, count: int, x: Array) -> None:
        self._counts.append(count)
        self._models.append(x)
        self._losses.append(np.inf)
        self._assess(len(self._counts) - 2)
        if len(self._counts) > self._capacity:
            least = int(np.argmin(self._losses))
            del self._counts[least], self._models[least], self._losses[least]
            self._assess(least - 1)
            self._assess(least)

    def _assess(self, index: int) -> None:
        """How far a model lies from what its neighbours would give in its place."""
        if 0 < index < len(self._counts) - 1:
            before, model, after = self._models[index - 1 : index + 2]
            share = _share(*self._counts[index - 1 : index + 2])
            self._losses[index] = norm(before + share * (after - before) - model) / (norm(model) or 1.0)

    def path(self, exact_until: int, horizon: int, ending: Ending, steps: int, effort: float) -> Path:
        sweeps, objectives, relative_errors, changes = map(np.array, zip(*self._knots))
        kept = np.array(self._counts), np.array(self._models)
        return Path(sweeps, objectives, relative_errors, changes, *kept, exact_until, horizon, ending, steps, effort)


def swept(sweep: BaseMap, point: ModelPoint, count: int = 1) -> ModelPoint:
    """The point after so many real sweeps."""
    for _ in range(count):
        point = cast(ModelPoint, sweep(point))
    return point


def lagrange_weights(counts: Sequence[int] | Array, at: float | Array) -> Array:
    """What each node's value counts for in their polynomial in log k: a row for each place, if there are several."""
    nodes = np.asarray(counts, float)
    is_own = np.eye(len(nodes), dtype=bool)
    offsets = np.log1p((np.asarray(at)[..., None, None] - nodes) / nodes)
    spans = np.log(nodes[:, None] / nodes) + is_own
    return np.where(is_own, 1.0, offsets / spans).prod(axis=-1)


def _point(problem: Problem, x: Array) -> ModelPoint:
    return problem.point(problem.structure.unpack(x))


def _share(before: float, count: float, after: float) -> float:
    """Where a count lies between two others, on the logarithmic scale on which a run slows down."""
    return float(np.log((1 + count) / (1 + before)) / np.log((1 + after) / (1 + before)))
