"""Step lengths along a descent direction: the search of More and Thuente (1994), and Armijo's backtracking.

The search of More and Thuente keeps the best length so far, and the other end of an interval. It extrapolates until
that interval is known to hold an acceptable length, and then shrinks it by cubic and quadratic interpolation.
SciPy's public `line_search` is another algorithm, and takes other steps than the papers' methods do.
"""

from collections.abc import Callable
from math import copysign, isfinite, nan, sqrt
from typing import NamedTuple, TypeVar

from cpsolvers.arrays import Array
from cpsolvers.point import Point
from cpsolvers.requirements import require

P = TypeVar("P", bound=Point)

SEARCH_OVERHEAD = 40.0
"""The operations on vectors in a typical search, which has one or two trials."""

# As in Mitchell et al.: the share of the promised decrease that a step must gain, and the trials after the first.
_SUFFICIENT_DECREASE = 1e-4
_MOST_RETRIALS = 20
# An extrapolation goes on by between these multiples of the last advance, so that it neither creeps nor leaps.
_LEAST_ADVANCE = 1.1
_MOST_ADVANCE = 4.0
# An interval that two trials have not cut to this share of its width is bisected.
_SHRINKAGE = 0.66
# Lengths that differ by this share are equal to rounding. None is further from the first than by this factor.
_RESOLUTION = 1e-15
# Stands for a value that has overflowed. It leaves room for the products of an interpolation.
_HUGE = 1e100
# Armijo's rule as Singh et al. (2021) use it.
_ARMIJO_DECREASE = 0.5
_MOST_HALVINGS = 10


def require_curvature(curvature: float) -> None:
    """The share of the first slope that may be left at the end of a step: small for a nearly exact search."""
    require(_SUFFICIENT_DECREASE < curvature < 1, "curvature", "above 1e-4 and below 1", curvature)


def more_thuente(origin: P, direction: Array, step: float = 1.0, curvature: float = 1e-2) -> tuple[P, float]:
    """A point that meets the strong Wolfe conditions, and its step length.

    If no trial meets them the lowest one is returned, which is `origin` when the direction leads uphill.
    """
    descent = -float(origin.gradient @ direction)
    if not descent > 0:
        return origin, 0.0
    points = {0.0: origin}

    def evaluate(length: float) -> tuple[float, float]:
        point = origin.at(origin.x + length * direction)
        points[length] = point
        slope = float(point.gradient @ direction)  # first, since f then comes with it
        return point.rise_from(origin) / descent, slope / descent

    length = wolfe_length(evaluate, step, curvature)
    return points[length], length


def armijo(origin: P, direction: Array) -> P:
    """Halve a unit step until it gains half of what the slope promises."""
    slope = float(origin.gradient @ direction)
    for halvings in range(_MOST_HALVINGS + 1):
        length = 0.5**halvings
        point = origin.at(origin.x + length * direction)
        if point.rise_from(origin) <= _ARMIJO_DECREASE * length * slope:
            break
    return point


class _Trial(NamedTuple):
    length: float
    value: float
    slope: float

    def tilted(self, slope: float) -> "_Trial":
        """The same for the function that has this much more slope everywhere."""
        return _Trial(self.length, self.value + slope * self.length, self.slope + slope)


def wolfe_length(evaluate: Callable[[float], tuple[float, float]], first: float, curvature: float) -> float:
    """The search itself, on a function that starts at 0 with the slope -1. `evaluate` gives its value and slope."""
    origin = _Trial(0.0, 0.0, -1.0)
    trials = {0.0: origin}
    interval = _Interval(origin, first)
    length = float(first)
    has_turned = False
    for _ in range(_MOST_RETRIALS + 1):
        value, slope = evaluate(length)
        trial = _Trial(length, value if isfinite(value) else _HUGE, slope if isfinite(slope) else _HUGE)
        trials[length] = trial
        is_low_enough = trial.value <= -_SUFFICIENT_DECREASE * length
        if is_low_enough and abs(trial.slope) <= curvature:
            return length

        # Until the function has been seen to turn upward, its excess over the line of sufficient decrease may be
        # the better guide: a minimizer of that excess is sure to meet both conditions.
        has_turned = has_turned or (is_low_enough and trial.slope >= 0)
        follows_excess = not (has_turned or is_low_enough) and trial.value <= interval.best.value
        length = interval.next_length(trial, _SUFFICIENT_DECREASE if follows_excess else 0.0)
        length = min(max(length, _RESOLUTION * first), first / _RESOLUTION)
        if length in trials or not interval.has_room_for(length):
            break
    return min(trials.values(), key=lambda trial: trial.value).length


class _Interval:
    """The best trial and the other end. Once it `is_closed`, an acceptable length lies between them."""

    def __init__(self, origin: _Trial, first: float) -> None:
        self.best = origin
        self.other = origin
        self.is_closed = False
        self._low = 0.0
        self._high = first + _MOST_ADVANCE * first
        self._widths = [float("inf")] * 2

    def has_room_for(self, length: float) -> bool:
        if not self.is_closed:
            return isfinite(length)
        return self._low < length < self._high and self._high - self._low > _RESOLUTION * self._high

    def next_length(self, trial: _Trial, tilt: float) -> float:
        """Take in a trial, and propose the next. The function is judged with `tilt` added to its slope."""
        best, other, latest = (each.tilted(tilt) for each in (self.best, self.other, trial))
        try:
            length = self._interpolated(best, other, latest)
        except ZeroDivisionError:
            return nan
        if latest.value > best.value:
            self.other = trial
            self.is_closed = True
        else:
            if _have_opposite_slopes(best, latest):
                self.other = self.best
                self.is_closed = True
            self.best = trial

        if not self.is_closed:
            advance = length - self.best.length
            self._low = length + _LEAST_ADVANCE * advance
            self._high = length + _MOST_ADVANCE * advance
            return length
        self._low, self._high = sorted((self.best.length, self.other.length))
        self._widths.append(self._high - self._low)
        if self._widths[-1] >= _SHRINKAGE * self._widths[-3]:
            return self.best.length + (self.other.length - self.best.length) / 2
        return length

    def _interpolated(self, best: _Trial, other: _Trial, trial: _Trial) -> float:
        """The four cases of the paper's choice of a trial value."""

        def distance(length: float) -> float:
            return abs(length - trial.length)

        if trial.value > best.value:  # the function has risen, so stay near the best length
            cubic = _cubic_minimizer(best, trial)
            quadratic = _quadratic_minimizer(best, trial)
            if abs(cubic - best.length) <= abs(quadratic - best.length):
                return cubic
            return cubic + (quadratic - cubic) / 2

        if _have_opposite_slopes(best, trial):  # a minimum lies between the two
            return max(_secant_root(trial, best), _cubic_minimizer(trial, best), key=distance)

        limit = self._high if trial.length > best.length else self._low
        if abs(trial.slope) >= abs(best.slope):  # the function falls ever more steeply
            return _cubic_minimizer(trial, other) if self.is_closed else limit

        # It falls less steeply. The cubic serves only if it has a minimum further on.
        cubic = _cubic_minimizer(trial, best)
        if not (cubic - trial.length) * (trial.length - best.length) > 0:
            cubic = limit
        secant = _secant_root(trial, best)
        if not self.is_closed:
            return min(max(max(secant, cubic, key=distance), self._low), self._high)
        cautious = trial.length + _SHRINKAGE * (other.length - trial.length)
        return min(secant, cubic, cautious, key=distance)


def _have_opposite_slopes(first: _Trial, second: _Trial) -> bool:
    return first.slope < 0 < second.slope or second.slope < 0 < first.slope


def _cubic_minimizer(near: _Trial, far: _Trial) -> float:
    """That of the cubic with the values and slopes of both trials, or NaN if it has none."""
    span = far.length - near.length
    theta = 3 * (near.value - far.value) / span + near.slope + far.slope
    size = max(abs(theta), abs(near.slope), abs(far.slope))  # taken out of the root, against overflow
    discriminant = (theta / size) ** 2 - (near.slope / size) * (far.slope / size)
    if not discriminant > 0:
        return nan
    gamma = copysign(size * sqrt(discriminant), span)
    return near.length + (gamma - near.slope + theta) / (gamma - near.slope + gamma + far.slope) * span


def _quadratic_minimizer(near: _Trial, far: _Trial) -> float:
    """That of the parabola with both values and the near slope."""
    span = far.length - near.length
    return near.length + near.slope / ((near.value - far.value) / span + near.slope) / 2 * span


def _secant_root(near: _Trial, far: _Trial) -> float:
    """Where the line through the two slopes crosses zero."""
    return near.length + near.slope / (near.slope - far.slope) * (far.length - near.length)
