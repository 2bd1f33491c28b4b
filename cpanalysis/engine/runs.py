"""Real runs into x*, each measured and set beside its prediction."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import ceil, inf
from statistics import geometric_mean, median
from typing import Any

import numpy as np
from numpy.typing import NDArray

import cptheory
from cpanalysis.engine.forecast import iterations_to_gain
from cpanalysis.engine.measurement import RUN_MARGIN
from cpanalysis.engine.rates import Rate, per_digit
from cpsolvers import Anderson, History, Method, Ngmres, Stationary, Status
from cpsolvers.engine import Point, Stopping, drive

# A stationary run must be long enough to gain this many digits at its predicted rate, or it shows a transient.
_LEAST_DIGITS = 3
_STARTS_IF_NONSTATIONARY = 3
# The iterations of a run that is too slow to measure.
_GLIMPSE = 100

DIGITS = 6
"""The gain for which a summary compares runs with forecasts."""
FORECASTS = 1_000_003
"""The stream of the starts of forecasts, which no measured run shares."""


@dataclass(frozen=True, eq=False)
class MeasuredRun:
    """A method's measured factor beside its prediction.

    A nonstationary method has no rate of its own: `predicted` is then that of the stationary method named in
    `reference`, and `measured` is the geometric mean over several starts, which `measured_range` spans.
    """

    predicted: float | None
    measured: float | None
    history: History = field(repr=False)
    options: dict[str, Any]
    measured_range: tuple[float, float] | None = None
    reference: str | None = None
    note: str = ""
    other_histories: tuple[History, ...] = field(default=(), repr=False)
    """Those from the further starts of a nonstationary method."""
    diverges: bool = False
    """Whether the norms of a stationary method stall or grow."""

    @property
    def iterations(self) -> int:
        return max(0, len(self.history) - 1)

    @property
    def total_iterations(self) -> int:
        return self.iterations + sum(len(history) - 1 for history in self.other_histories)

    def iterations_for(self, digits: float = DIGITS) -> float | None:
        """The median, over the starts, of the iterations in which the gradient fell by so many digits."""
        histories = [history.gradient_norm for history in (self.history, *self.other_histories) if len(history)]
        count = median([iterations_to_gain(norms, digits) for norms in histories] or [inf])
        return count if count < inf else None

    @property
    def agrees(self) -> bool:
        """Whether the run shows a factor, and that is the predicted one."""
        if self.predicted is None or self.measured is None:
            return False
        return RUN_MARGIN.holds_for_factors(self.predicted, self.measured)

    @property
    def contradicts(self) -> bool:
        """Whether a stationary method fails to converge as predicted, or differs by a third in steps per digit."""
        predicted, measured = per_digit(self.predicted), per_digit(self.measured)
        if predicted is None or self.reference is not None:
            return False
        if measured is None:
            return self.diverges
        return not self.note and not self.agrees

    @property
    def outcome(self) -> str:
        """What the run does, in words."""
        return "does not converge" if self.measured is None else f"shows the factor {self.measured:.4g}"

    def to_dict(self) -> dict[str, Any]:
        return {
            "predicted": self.predicted,
            "measured": self.measured,
            "iterations": self.iterations,
            "predicted_iterations_per_digit": per_digit(self.predicted),
            "measured_iterations_per_digit": per_digit(self.measured),
            "measured_range": self.measured_range and list(self.measured_range),
            "reference": self.reference,
            "note": self.note,
            "iterations_for_six_digits": self.iterations_for(),
            "contradicts": self.contradicts,
            "agrees": self.agrees,
            "gradient_norm": self.history.to_dict()["gradient_norm"],
        }


def unguarded(method: Method, *, has_objective: bool) -> dict[str, Any]:
    """The options of a run that studies a method. On a gradient NGMRES keeps its safeguard, or it can stagnate."""
    is_free = isinstance(method, Anderson | Stationary) or (isinstance(method, Ngmres) and not has_objective)
    return {"safeguard": False} if is_free else {}


def random_error(size: int, seed: int | None, *stream: int) -> NDArray:
    return np.random.default_rng(None if seed is None else [seed, *stream]).standard_normal(size)


def not_run(predicted: float | None, options: dict[str, Any], note: str, reference: str | None = None) -> MeasuredRun:
    return MeasuredRun(predicted, None, History(*[np.empty(0)] * 5), options, reference=reference, note=note)


@dataclass(frozen=True)
class Neighbourhood:
    """Starts close enough to a fixed point for rates to be asymptotic, and the limits of runs from them."""

    x: NDArray
    at: Callable[[NDArray], Point]
    project: Callable[[NDArray], NDArray]
    """Removes the neutral directions."""
    radius: float
    floor: float
    """The gradient norm that rounding leaves."""
    max_iter: int
    seed: int | None
    slowest: NDArray | None = None
    """A unit vector added to each random direction, which in many dimensions would barely excite it."""
    reach: Callable[[NDArray], float] | None = None
    """The distance along a unit vector within which the map is smooth, if it has kinks."""
    transient: int = 0
    """The iterations that a transient takes, which a run must outlast."""
    adapted: Callable[[Method], Method] | None = None
    """Gives the form in which a method runs from these starts, if that is not the method as it stands."""

    def direction(self, *stream: int) -> NDArray:
        """The unit error of a start. Each stream of numbers gives one of its own."""
        direction = self.project(random_error(self.x.size, self.seed, *stream))
        if self.slowest is not None:
            direction += np.copysign(np.linalg.norm(direction), direction @ self.slowest) * self.slowest
        return direction / np.linalg.norm(direction)

    def start(self, number: int) -> Point:
        direction = self.direction(number)
        return self.at(self.x + min(self.radius, self.reach(direction) if self.reach else inf) * direction)

    def run(self, method: Method, number: int, max_iter: int, floor: float | None = None) -> History:
        method = self.adapted(method) if self.adapted else method
        stopping = Stopping(20 * (floor or self.floor), min(max_iter, self.max_iter), check_every=method.check_every)
        outcome = drive(method, self.start(number), stopping)
        if outcome.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return outcome.history.from_zero()

    def expected_iterations(self, rate: Rate) -> float:
        """About the length of the run that `stationary` makes."""
        steps = rate.iterations_per_digit or 0.0
        if rate.rho is None or self.max_iter < _LEAST_DIGITS * steps:
            return 0 if rate.rho is None else _GLIMPSE
        return min(self.max_iter, _length(steps), 10 + 12 * steps if steps else inf)

    def stationary(self, method: Method, rate: Rate, options: dict[str, Any]) -> MeasuredRun:
        """One run: to the rounding floor if the method is quick, and for six digits if it is slow."""
        steps = rate.iterations_per_digit or 0.0
        if self.max_iter < _LEAST_DIGITS * steps:
            note = f"too short: a rate needs {ceil(_LEAST_DIGITS * steps)} iterations or more"
            return MeasuredRun(rate.rho, None, self.run(method, 0, _GLIMPSE), options, note=note)
        # Rounding errors pile up for as long as the method remembers them, but coarse arithmetic has no digit to spare.
        floor = self.floor * (max(1.0, steps) if self.floor <= 1e-10 else 1.0)
        history = self.run(method, 0, max(_length(steps), 2 * self.transient), floor)
        found = cptheory.measure_rate(history.gradient_norm, floor=floor, multiplicity=rate.multiplicity)
        return MeasuredRun(rate.rho, found.rho, history, options, note=found.note, diverges=found.diverges)

    def nonstationary(self, method: Method, reference: Rate, options: dict[str, Any]) -> MeasuredRun:
        """Several runs, since the factor depends on the start."""
        length = min(1000, max(200, _length(reference.iterations_per_digit or 0.0)))
        histories = [self.run(method, number, length) for number in range(_STARTS_IF_NONSTATIONARY)]
        estimates = [cptheory.measure_rate(history.gradient_norm, floor=self.floor) for history in histories]
        factors = [estimate.rho for estimate in estimates if estimate.rho is not None]
        notes = [estimate.note for estimate in estimates if estimate.rho is None]
        note = f"from {len(notes)} of {len(estimates)} starts, {notes[0]}" if notes else ""
        mean, span = (geometric_mean(factors), (min(factors), max(factors))) if factors else (None, None)
        return MeasuredRun(
            reference.rho, mean, histories[0], options, span, reference.method, note, tuple(histories[1:])
        )


def _length(steps_per_digit: float) -> int:
    return 60 + ceil(max(min(20 * steps_per_digit, 300), 6 * steps_per_digit))


NONSTATIONARY: Sequence[tuple[str, str]] = (
    ("aa1", "saa1"),
    ("aa10", "saa1"),
    ("aainf", "saa1"),
    ("ngmres1", "sngmres1"),
    ("ngmres20", "saa1"),
    ("nesterov", "saa1"),
)
"""The nonstationary methods that every analysis runs, each with the scheme that De Sterck and He compare it to."""
