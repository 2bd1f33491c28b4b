"""Following a run from a given point, by real sweeps where they are the cheaper way and by long steps elsewhere.

One controller chooses the length of every stretch, from how well the nodes before it predict its end. So the real
sweeps tell when a step would pay, and give it the history that it needs.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpsolvers.arrays import EPS, Array, norm
from cpsolvers.clock import is_out_of_time
from cpsolvers.flow.field import Field, Ruler
from cpsolvers.flow.multistep import MOST_ORDER, Node, Step, error_share, predicted
from cpsolvers.flow.path import Ending, Path, Recorder, lagrange_weights, swept
from cpsolvers.method import BaseMap
from cpsolvers.model.problem import ModelPoint
from cpsolvers.storage.threads import slab_threads

TOLERANCE = 1e-2
"""The error allowed to a step, as a share of the distance that it covers."""
EAGERNESS = 0.6
"""A step must cost less than this share of the sweeps that it replaces, which are exact and quicker than counted."""
# The knots are this share of the sweep count apart, so that a count read between two of them is as accurate.
_SPACING = 0.01
# The budget and the clock are looked at after at most this much effort in real sweeps.
_UNWATCHED = 0.03
# An error of this size, times the relative error of the model, is allowed to any step, however short.
_SMALL_ERROR = 1e-6
# A stretch is at most this share of the sweep count, and this multiple of the one before, to keep the steps stable.
_LONGEST = 0.5
_MOST_GROWTH = 1.6
# The next stretch aims at this share of the length that would just meet the tolerance.
_SAFETY = 0.8
# A step is taken back if its error is above this multiple of the tolerance.
_LENIENCE = 3.0
# A shorter step is never taken.
_SHORTEST_STEP = 8
# The real sweeps that settle a prediction take this share of a step's effort.
_SETTLING_SHARE = 0.15
# The sweeps that a step is first taken to cost, besides its linear algebra.
_SWEEPS_IN_A_STEP = 20
# The operations on whole vectors that judging and planning take at each node.
_BOOKKEEPING = 40
# A failure raises the price of a step by this factor, and each later stretch takes back this share of the excess.
_PENALTY = 1.3
_FORGETTING = 0.1
# A run is at rest if it moves by less than this in a sweep, times its relative error, or by no more than rounding.
_AT_REST = 1e-12
_ROUNDING = 100 * EPS
# The horizon is where the error is more than the run moves in this share of its sweeps, and more than this size.
_COUNT_ERROR = 0.05
_HARMLESS_ERROR = 1e-3
# A path that is not accurate enough is made again with this share of the tolerance, for this multiple of the effort.
_TIGHTENING = 0.1
_SECOND_PASS_COST = 2.5


@slab_threads()
def follow(
    sweep: BaseMap,
    start: ModelPoint,
    sweeps: int,
    budget: float,
    progress: Callable[[int], object] | None = None,
    *,
    eagerness: float = EAGERNESS,
    tolerance: float = TOLERANCE,
) -> Path:
    """The course of the run of a base map from `start`, for so many sweeps or until `budget` units of effort are spent.

    `progress` is called now and then with the sweep count. The work is counted on a fresh copy of the problem, and
    given as `Path.effort`. A step is taken wherever it costs less than `eagerness` times the sweeps that it replaces,
    so with 0 there are real sweeps only.
    """
    problem = start.problem.fresh(interior=sweep.is_interior)
    with np.errstate(all="ignore"):
        task = _Task(sweeps, budget, progress, eagerness if sweep._has_flow else 0.0)
        follower = _Follower(Field.of(sweep, problem), problem.point(start.blocks), task, tolerance)
        follower.advance(until=lambda: follower.is_step_due)
        second = follower.twin()
        exact_effort = problem.bare_effort
        follower.advance(until=lambda: follower.trusted_until is not None)
        is_affordable = problem.bare_effort + _SECOND_PASS_COST * (problem.bare_effort - exact_effort) < budget
        if follower.ending is None and is_affordable:
            second.tolerance *= _TIGHTENING
            second.advance()
            return max(second.path(), follower.path(), key=lambda path: path.horizon)
        follower.advance()
    return follower.path()


class _Task(NamedTuple):
    sweeps: int
    budget: float
    progress: Callable[[int], object] | None
    eagerness: float


class _Trust(NamedTuple):
    """The part of the error that is a shift in time, and how far the whole has been small enough."""

    lead: float = 0.0
    """The sweeps by which the path is ahead of the real run."""
    last_good: int = 0
    doubts: int = 0
    """The latest nodes in a row whose error was too large. A single one may be due to a solve that failed."""
    until: int | None = None
    """The horizon, once it is passed."""

    def judged(self, nodes: list[Node], size: Ruler) -> tuple[list[Node], "_Trust"]:
        """Move the nodes' error along the path into the lead, which stays as it is through the sharpest turn."""
        node = nodes[-1]
        velocity = size.visible(node.velocity)
        error = size.visible(node.error)
        allowed = _COUNT_ERROR * node.count * norm(velocity) + _HARMLESS_ERROR
        is_good = norm(error + self.lead * velocity) <= allowed
        shift = float(error @ velocity / (velocity @ velocity + (_HARMLESS_ERROR / node.count) ** 2))
        nodes = [replace(earlier, error=earlier.error - shift * earlier.velocity) for earlier in nodes]
        if is_good:
            return nodes, _Trust(self.lead + shift, node.count, 0, self.until)
        until = self.last_good if self.doubts and self.until is None else self.until
        return nodes, _Trust(self.lead + shift, self.last_good, self.doubts + 1, until)


class _Follower:
    """A path in the making."""

    def __init__(self, field: Field, start: ModelPoint, task: _Task, tolerance: float) -> None:
        self._field = field
        self._task = task
        self.tolerance = tolerance
        values = _values(start)
        self._recorder = Recorder(start.x, values)
        self._nodes = [Node(0, field.coordinates(start.x), np.zeros_like(start.x), np.zeros_like(start.x), values)]
        self._point = start
        self._length = 1.0
        self._order = 1
        self._sweep_effort = 0.0
        self._step_effort = 0.0
        self._penalty = 1.0
        self._is_blurred = False
        self._steps = 0
        self._exact_until = 0
        self._stepped_until = 0
        self._resolved_until = 0
        self._trust = _Trust()
        self.ending: Ending | None = None if task.sweeps else Ending.COMPLETE

    def twin(self) -> "_Follower":
        """One that can go on from here by itself. The work of both counts against the same budget."""
        twin = copy(self)
        twin._recorder = self._recorder.twin()
        return twin

    @property
    def trusted_until(self) -> int | None:
        return self._trust.until

    @property
    def _effort(self) -> float:
        return self._field.problem.bare_effort

    @property
    def _count(self) -> int:
        return self._nodes[-1].count

    @property
    def _target(self) -> int:
        """The end of the next stretch. The last two share what is left, so that neither is very short."""
        left = self._task.sweeps - self._count
        length = max(1, round(self._length))
        return self._count + (left if left <= length else min(length, (left + 1) // 2))

    @property
    def _price(self) -> float:
        return self._step_effort or self._field.step_effort() + _SWEEPS_IN_A_STEP * self._sweep_effort

    @property
    def _can_afford_a_step(self) -> bool:
        return self._effort + self._price < self._task.budget and not is_out_of_time(self._price)

    @property
    def is_step_due(self) -> bool:
        length = self._target - self._count
        if length < _SHORTEST_STEP or self._is_blurred or not self._can_afford_a_step:
            return False
        return self._penalty * self._price < self._task.eagerness * length * self._sweep_effort

    def advance(self, until: Callable[[], bool] = lambda: False) -> None:
        while self.ending is None and not until():
            self._penalty -= _FORGETTING * (self._penalty - 1)
            if self.is_step_due:
                self._step()
            else:
                self._sweep()
            if self._task.progress:
                self._task.progress(self._count)
            if self._count == self._task.sweeps and self.ending is None:
                self.ending = Ending.COMPLETE
            self.ending = self.ending or self._limit_reached(self._count)

    def _limit_reached(self, count: int) -> Ending | None:
        if self._effort >= self._task.budget:
            if self._is_blurred:
                return Ending.ROUNDING
            return Ending.BUDGET if self._stepped_until > count / 2 else Ending.SWEEPS_ONLY
        return Ending.TIME if is_out_of_time() else None

    def _sweep(self) -> None:
        """A stretch of real sweeps. A second run carries the error along, if there is any."""
        field = self._field
        last = self._nodes[-1]
        target = self._target
        effort = self._effort
        count, values = last.count, last.values
        point = self._point
        shadow = field.point(field.clipped(last.y - last.error)) if self._steps else None
        while count < target and self.ending is None:
            gap = min(_knot_spacing(count), target - count, 1 + int(_UNWATCHED / (self._sweep_effort or 1.0)))
            before = swept(field.sweep, point, gap - 1)
            error_before = before.relative_error
            after = swept(field.sweep, before)
            if not np.isfinite(after.f + after.relative_error):
                self.ending = Ending.BREAKDOWN
                break
            count += gap
            previous, point = before, after
            values = _values(point)
            shadow = shadow and swept(field.sweep, shadow, gap)
            self._recorder.add_knot(count, values, error_before - point.relative_error)
            self.ending = None if count == target else self._limit_reached(count)
        if count == last.count:
            return
        self._sweep_effort = (self._effort - effort) / (count - last.count)
        y = field.coordinates(point.x)
        error = y - field.coordinates(shadow.x) if shadow else last.error
        if not self._steps:
            self._exact_until = count
            self._trust = _Trust(last_good=count)
        self._accept(Node(count, y, y - field.coordinates(previous.x), error, values), point)

    def _step(self) -> None:
        field = self._field
        nodes = self._nodes[-self._order - 1 :]
        count = self._target
        length = count - self._count
        effort = self._effort
        size = field.ruler(nodes[-1].y)
        guess = field.clipped(predicted(nodes, count))
        allowed = self._allowed(size(guess - nodes[-1].y))
        settling = int(min(1 + _SETTLING_SHARE * self._price / self._sweep_effort, length / 4))
        step = Step(field, nodes, count)
        try:
            y = step.solved(settling, allowed)
        except np.linalg.LinAlgError:
            y = None
        excess = np.inf if y is None else error_share(nodes, count) * size(y - guess) / allowed
        point = field.point(guess if y is None else y)
        if y is None or not excess <= _LENIENCE or not self._descends(point):
            self._fail(length)
            return
        node = Node(count, y, step.velocity(y), step.error(y), _values(point))
        self._record_between([*nodes[1:], node])
        self._steps += 1
        self._stepped_until = count
        self._accept(node, point)
        self._step_effort = (self._price + self._effort - effort) / 2

    def _fail(self, length: int) -> None:
        """Try a shorter stretch. If rounding is the cause, go on by real sweeps only if they can double the horizon."""
        self._length = length / 2
        self._penalty *= _PENALTY
        self._is_blurred = self._field.is_blurred(self._nodes[-1].y)
        if self._is_blurred and self._effort + self._count * self._sweep_effort > self._task.budget:
            self.ending = Ending.ROUNDING

    def _descends(self, point: ModelPoint) -> bool:
        return bool(_values(point)[0] <= self._nodes[-1].values[0] + point.f_noise)

    def _allowed(self, distance: float) -> float:
        return self.tolerance * distance + _SMALL_ERROR * min(1.0, self._nodes[-1].values[1]) + _ROUNDING

    def _record_between(self, nodes: list[Node]) -> None:
        """The knots within a step, from the polynomial through the logarithms of the values at the nodes."""
        counts = [node.count for node in nodes]
        values = np.maximum([node.values for node in nodes], np.finfo(float).tiny)
        logs = np.log(values / values[-1])
        knots = [counts[-2]]
        while knots[-1] < counts[-1]:
            knots.append(min(knots[-1] + _knot_spacing(knots[-1]), counts[-1]))
        at = lagrange_weights(counts, np.array(knots[1:])) @ logs
        earlier = lagrange_weights(counts, np.array(knots[1:]) - 1) @ logs
        found = values[-1] * np.exp(at)
        changes = found[:, 1] * np.expm1(earlier - at)[:, 1]
        found = np.clip(found, values[-2:].min(axis=0), values[-2:].max(axis=0))
        for knot, value, change in zip(knots[1:], found, changes):
            self._recorder.add_knot(knot, value, change)

    def _accept(self, node: Node, point: ModelPoint) -> None:
        """End a stretch at this node: judge the path so far, and plan the next stretch."""
        field = self._field
        last = self._nodes[-1]
        field.problem.spend(_BOOKKEEPING * point.vector_effort)
        size = field.ruler(node.y)
        distance = size(node.y - last.y)
        history = [earlier for earlier in self._nodes if earlier.count]
        self._plan(history, node, lambda change: size(change) / self._allowed(distance))
        nodes = [*history[-MOST_ORDER:], node]
        restarted = field.restarted(last.y, node.y)
        if restarted.any():
            nodes = [earlier.without_past(restarted, node.y) for earlier in nodes]
        if self._steps:
            nodes, self._trust = self._trust.judged(nodes, size)
            rescaling = field.rescaling(node.y, nodes[-1].error)
            nodes = [replace(earlier, error=earlier.error - rescaling(earlier.y)) for earlier in nodes]
        self._nodes = nodes
        self._point = point
        self._recorder.add_model(node.count, point.x)
        if distance > _SMALL_ERROR or not self._steps:
            self._resolved_until = node.count
        is_still = distance / (node.count - last.count) <= _AT_REST * min(1.0, node.values[1]) + _ROUNDING
        if node.values[1] <= _ROUNDING and not point.penalty:
            self.ending = Ending.CONVERGED  # an exact fit, along whose family rounding may move the run for ever
        elif is_still and not field.is_stirring(nodes[-1].velocity):
            self._come_to_rest()

    def _come_to_rest(self) -> None:
        """A run stays at a minimum. When it leaves a saddle hangs on rounding, or on errors too small to see."""
        self.ending = Ending.CONVERGED
        with suppress(np.linalg.LinAlgError):
            if self.trusted_until is None and self._can_afford_a_step and self._field.is_saddle(self._point):
                self._trust = self._trust._replace(until=self._resolved_until)

    def _plan(self, history: list[Node], node: Node, excess: Callable[[Array], float]) -> None:
        """Choose the order whose polynomial would have allowed the longest step to this node."""
        growths = {}
        for order in range(max(1, self._order - 1), min(len(history), self._order + 2)):
            nodes = history[-order - 1 :]
            miss = node.y - self._field.clipped(predicted(nodes, node.count))
            growths[order] = (error_share(nodes, node.count) * excess(miss) + EPS) ** (-1 / (order + 1))
        if growths:
            self._order = max(growths, key=growths.__getitem__)
            growth = float(np.clip(np.nan_to_num(_SAFETY * growths[self._order]), 0.5, _MOST_GROWTH))
            length = max(growth * (node.count - history[-1].count), 1.5)
            self._length = min(length, _LONGEST * node.count)

    def path(self) -> Path:
        ending = self.ending or Ending.SENSITIVE
        horizon = self._task.sweeps if ending is Ending.CONVERGED else self._count
        if self.trusted_until is not None:
            ending, horizon = Ending.SENSITIVE, self.trusted_until
        return self._recorder.path(self._exact_until, horizon, ending, self._steps, self._effort)


def _knot_spacing(count: int) -> int:
    return max(1, int(_SPACING * count))


def _values(point: ModelPoint) -> Array:
    """The objective and the relative error. A sum of squares has more digits when it comes from the latter."""
    error = point.relative_error
    return np.array([error**2 / 2 + point.penalty if point.problem.data.loss.is_least_squares else point.f, error])
