"""A limit on time that every loop can see, without an argument for it in every function.

A `Clock` holds the time that one result may spend computing. While it is `running`, the functions of this module
tell any code how much is left. With no clock running they say that there is no limit, and cost next to nothing.

A loop that has something to show for its work asks `is_out_of_time`, and ends with that. One that has not calls
`require_time`, which raises `OutOfTime`.

The limit is a context variable, so each thread has its own. The threads and Dask tasks that share out a contraction
do not see it, and need not, since the loop that waits for them does.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf
from numbers import Real
from threading import Lock
from time import perf_counter
from typing import NamedTuple

# A counted budget takes at most this share of its stage. Effort is only roughly a second, and the count should end
# the work before the clock does, so that the result can be repeated.
_COUNTED_SHARE = 0.6


class OutOfTime(RuntimeError):
    """The time limit came before a computation had anything to show."""

    def __init__(self, message: str = "the time limit came first") -> None:
        super().__init__(message)


class _Stage(NamedTuple):
    deadline: float = inf
    """A reading of `perf_counter`."""
    planned: float = inf
    """The seconds that the stage would have if nothing had come before it. They do not depend on any clock."""
    clocks: tuple["Clock", ...] = ()
    end: float = inf
    """The deadline of the innermost clock, of which the stage may have only a share."""


_UNLIMITED = _Stage()
_stage: ContextVar[_Stage] = ContextVar("stage", default=_UNLIMITED)


def _checked_time(max_time: float | None) -> float:
    """The limit in seconds, which is infinite for None."""
    if max_time is None:
        return inf
    if isinstance(max_time, bool) or not isinstance(max_time, Real) or not float(max_time) > 0:
        raise ValueError(f"max_time must be a positive number of seconds, not {max_time!r}")
    return float(max_time)


class Clock:
    """The seconds that may be spent in all the blocks in which it is `running`. The time between them is free.

    Attributes:
        spent: The seconds in the blocks that have ended, and any that were used before the clock was made.
        was_reached: Whether work was cut short or refused, so that the result depends on the machine's speed.
        has_scaled: Whether a counted budget was made smaller.
    """

    def __init__(self, max_time: float | None = None, spent: float = 0.0) -> None:
        self.max_time = _checked_time(max_time)
        self.spent = spent
        self.was_reached = False
        self.has_scaled = False
        self._lock = Lock()

    @contextmanager
    def running(self, reserve: float = 0.0) -> Iterator[None]:
        """Count the block's time, and limit it to what is left besides a `reserve` for later.

        Within another clock's block, the earlier deadline holds. Within its own, nothing changes.
        """
        outer = _stage.get()
        if self in outer.clocks:
            yield
            return
        began = perf_counter()
        deadline = min(outer.deadline, began + self.max_time - self.spent) - reserve
        planned = min(outer.planned, self.max_time) - reserve
        try:
            with _within(_Stage(deadline, planned, (*outer.clocks, self), deadline)):
                yield
        finally:
            with self._lock:
                self.spent += perf_counter() - began


@contextmanager
def _within(stage: _Stage) -> Iterator[None]:
    token = _stage.set(stage)
    try:
        yield
    finally:
        _stage.reset(token)


@contextmanager
def time_share(share: float) -> Iterator[None]:
    """Give the block at most this share of the time that is left. What it does not use goes to the later work."""
    outer = _stage.get()
    deadline = perf_counter() + share * time_left()
    with _within(outer._replace(deadline=deadline, planned=share * outer.planned)):
        yield


@contextmanager
def overtime(seconds: float) -> Iterator[None]:
    """Give the block all the time that is left, whatever the stage's share, and so many seconds beyond the limit."""
    outer = _stage.get()
    with _within(outer._replace(deadline=outer.end + seconds)):
        yield


def time_left() -> float:
    """The seconds until the deadline of the present stage."""
    return max(0.0, _stage.get().deadline - perf_counter())


def is_out_of_time(needed: float = 0.0) -> bool:
    """Whether the deadline has passed, or will in `needed` seconds. If so, the clock notes that work was cut short."""
    stage = _stage.get()
    if stage.deadline == inf or perf_counter() + needed < stage.deadline:
        return False
    for clock in stage.clocks:
        clock.was_reached = True
    return True


def require_time(needed: float = 0.0) -> None:
    """Raise `OutOfTime` if the deadline has passed, or if work of `needed` seconds could not finish before it."""
    if is_out_of_time(needed):
        raise OutOfTime


def scaled(budget: float) -> float:
    """A budget of counted effort, or as much of it as the present stage has planned for."""
    stage = _stage.get()
    allowed = _COUNTED_SHARE * stage.planned
    if budget <= allowed:
        return budget
    for clock in stage.clocks:
        clock.has_scaled = True
    return allowed
