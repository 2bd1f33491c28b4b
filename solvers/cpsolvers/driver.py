"""The one loop that runs every method: it owns stopping, history, timing and callbacks."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from enum import StrEnum
from math import inf, isfinite, nan
from numbers import Integral, Real
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from cpsolvers.arrays import Array, norm
from cpsolvers.point import Method, Point
from cpsolvers.settings import positive_integer
from cpsolvers.storage.threads import slab_threads

# Iterations without a new best objective or gradient after which a run has stalled.
_PATIENCE = 300
# A sum of squares that comes out below this has been swamped by the rounding of huge terms.
_LEAST_OBJECTIVE = -1e-6
# A method that needs no gradient has it checked at this spacing, until it is within this factor of the tolerance.
_SPARING, _NEAR = 5, 1e4
_COSTS = ("seconds", "passes", "evaluations")


class Status(StrEnum):
    """Why a run ended. Each member equals its name in lower case, and its `message` suggests what to do.

    Example:
        >>> cpa.fit(cpa.gallery.random_cp((4, 4, 4), 2), 2, max_iter=1).status == "max_iter"
        True
    """

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    MAX_TIME = "max_time"
    STALLED = "stalled"
    DIVERGED = "diverged"
    INTERRUPTED = "interrupted"

    @property
    def message(self) -> str:
        """What it means, and what to do about it."""
        return {
            "converged": "the tolerance was met",
            "max_iter": "the iteration limit came first; raise max_iter, or resume from this result",
            "max_time": "the time limit came first; raise max_time, or resume from this result",
            "stalled": "progress stopped above the tolerance; loosen tol, or try another method or start",
            "diverged": "the iterates grow without bound; try another start, a safeguarded method or a lower rank",
            "interrupted": "stopped on request; the best iterate is kept, and a run can resume from it",
        }[self]


@dataclass(frozen=True)
class Stopping:
    """When to stop. With `tol=0` only the limits and divergence end a run."""

    tol: float = 1e-10
    max_iter: int = 10_000
    max_time: float = inf
    check_every: int | None = None
    """The spacing of the gradient checks; by default, what the method gets for free."""

    def __post_init__(self) -> None:
        if not isinstance(self.tol, Real) or not 0 <= self.tol < inf:
            raise ValueError(f"tol must be a finite number, zero or more, not {self.tol!r}")
        if isinstance(self.max_iter, bool) or not isinstance(self.max_iter, Integral) or self.max_iter < 0:
            raise ValueError(f"max_iter must be an integer, zero or more, not {self.max_iter!r}")
        if not isinstance(self.max_time, Real) or not self.max_time > 0:
            raise ValueError(f"max_time must be a positive number of seconds, not {self.max_time!r}")
        if self.check_every is not None:
            positive_integer(self.check_every, "check_every")


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """The course of a run. Each column has an entry for every iterate, beginning with the start.

    Attributes:
        seconds: The time so far.

    Example:
        >>> len(cpa.fit(cpa.gallery.random_cp((4, 4, 4), 2), 2, "als", max_iter=3).history.objective)
        4
    """

    objective: Array
    """For a tensor, f / |T|^2, with any ridge penalty."""
    gradient_norm: Array
    """The measure that `tol` bounds; NaN at iterates where it was not evaluated."""
    seconds: Array
    passes: Array
    """Passes over the tensor, or calls of a user's map, so far."""
    evaluations: Array
    """The effort so far, in equivalent evaluations of the objective."""
    penalty: Array | float = 0.0
    """The part of the objective that is due to a ridge."""

    def __len__(self) -> int:
        return len(self.objective)

    def __repr__(self) -> str:
        return f"History({len(self)} iterates: {', '.join(field.name for field in fields(self))})"

    @property
    def relative_error(self) -> Array:
        """|T - model| / |T| from the objective, which rounding hides below about 1e-7."""
        return np.sqrt(2 * np.maximum(self.objective - self.penalty, 0))

    def from_zero(self) -> "History":
        """The history without the costs that came before its start."""
        return replace(self, **{name: getattr(self, name) - getattr(self, name)[0] for name in _COSTS})

    def then(self, sequel: "History", *, with_start: bool = False) -> "History":
        """Join this history to that of a run which went on from its end.

        Args:
            sequel: The history of the later run.
            with_start: Whether that run began one step beyond this one's end, so that its start is a new iterate.

        Returns:
            The joined history, in which the costs add up.
        """
        first = 0 if with_start else 1
        sequel = sequel.from_zero()
        sequel = replace(sequel, **{name: getattr(sequel, name) + getattr(self, name)[-1] for name in _COSTS})
        return History(*(np.append(getattr(self, f.name), getattr(sequel, f.name)[first:]) for f in fields(self)))

    def to_dict(self) -> dict[str, Any]:
        """The columns as lists, with None for a value that is not finite."""
        columns = {field.name: np.broadcast_to(getattr(self, field.name), len(self)).tolist() for field in fields(self)}
        return {name: [value if isfinite(value) else None for value in column] for name, column in columns.items()}


class Outcome(NamedTuple):
    point: Any
    status: Status
    history: History


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run. Only code that hands the user a result catches it, to keep `outcome`."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__()
        self.outcome = outcome


Callback = Callable[[int, Point], object]
"""Called with the number of each iterate and the iterate."""


class _Record:
    """The state of a run: its rows of history, its best iterate, and when it last made progress."""

    def __init__(self, start: Point, began: float) -> None:
        self.rows: list[tuple[float, float, float, int, float, float]] = []
        self.best = self.last = self._milestone = start
        self._milestone_at = 0
        self.least_gradient, self._began = inf, began

    def add(self, point: Point, check: bool) -> tuple[float, float]:
        """Record an iterate; return its gradient norm (NaN unless checked) and the time so far."""
        gradient = point.gradient_norm if check else nan
        if _LEAST_OBJECTIVE < point.f < self.best.f:
            self.best = point
            self._mark(point)
        if gradient < self.least_gradient:
            self.least_gradient = gradient
            self._mark(point)
        seconds = perf_counter() - self._began
        self.rows.append((point.f, gradient, seconds, *point.work, point.penalty))
        self.last = point
        return gradient, seconds

    def _mark(self, point: Point) -> None:
        self._milestone, self._milestone_at = point, len(self.rows)

    def is_stuck(self, spacing: int) -> bool:
        """Whether it is long since a new best, and f has not even fallen by less than its own rounding."""
        if len(self.rows) - self._milestone_at <= _PATIENCE + spacing:
            return False
        point, milestone = self.last, self._milestone
        self._mark(point)
        return not point.rise_from(milestone) < -point.f_noise * norm(point.x - milestone.x)

    def outcome(self, status: Status) -> Outcome:
        keep_last = status is Status.CONVERGED or (
            status is not Status.DIVERGED and self.last.f <= self.best.f + self.best.f_noise
        )
        objective, gradient, seconds, passes, evaluations, penalty = np.array(self.rows).reshape(-1, 6).T
        history = History(objective, gradient, seconds, passes.astype(int), evaluations, penalty)
        return Outcome(self.last if keep_last else self.best, status, history)


def drive(
    method: Method, start: Point, stopping: Stopping, callback: Callback | None = None, began: float | None = None
) -> Outcome:
    """Run `method` from `start`. Unless it converges, the result is its best iterate. Ctrl-C raises `Interrupted`.

    `began` is the `perf_counter` reading from which time counts, if setting up the start is to be included.
    """
    record = _Record(start, perf_counter() if began is None else began)
    with np.errstate(all="ignore"), slab_threads():
        try:
            status = _loop(method, record, stopping, callback)
        except KeyboardInterrupt:
            if not record.rows:
                raise
            raise Interrupted(record.outcome(Status.INTERRUPTED)) from None
        return record.outcome(status)


def _loop(method: Method, record: _Record, stopping: Stopping, callback: Callback | None) -> Status:
    point, repeated = record.last, False
    iterates, spacing = method.iterates(point), stopping.check_every or method.check_every
    is_sparing = point.is_gradient_dear and not (method.needs_gradient or stopping.check_every)
    for iteration in range(stopping.max_iter + 1):
        if iteration:
            following = next(iterates, None)
            if following is None:
                return Status.DIVERGED
            point, repeated = following, following is point
        if is_sparing:
            spacing = _SPARING if record.least_gradient > _NEAR * stopping.tol else 1
        gradient, seconds = record.add(point, iteration % spacing == 0 or iteration == stopping.max_iter)
        if not _LEAST_OBJECTIVE < point.f < inf or gradient == inf:
            return Status.DIVERGED
        if callback is not None:
            callback(iteration, point)
        if stopping.tol and gradient <= stopping.tol:
            return Status.CONVERGED
        if stopping.tol and (repeated or record.is_stuck(spacing)):
            return Status.DIVERGED if point.f > 1e6 * abs(record.rows[0][0]) > 0 else Status.STALLED
        if seconds > stopping.max_time:
            return Status.MAX_TIME
        if iteration % spacing == 0 and (fresh := point.rebalanced()) is not None:
            iterates = method.iterates(fresh)
    return Status.MAX_ITER
