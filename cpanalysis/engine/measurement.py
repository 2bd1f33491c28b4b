"""Reading the speed of a real run from its norms, and deciding whether two speeds agree.

Which reading suits a run depends on how far it got. `measured_factor` needs a digit beyond the transient, and copes
with double roots, oscillation and rounding. `steady_factor` takes a run that is short but has no transient. `mean_fall`
asks for nothing, and so serves to watch a run that is still going. `measured_power` is for runs that keep slowing down.
"""

from math import inf, log, nan
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import cptheory
from cptheory import RateEstimate, iterations_per_digit


class Margin(NamedTuple):
    """How far two counts of iterations may differ: the larger may be `ratio` times the smaller, and `steps` more."""

    ratio: float
    steps: float = 0.0

    def holds(self, first: float, second: float) -> bool:
        """Whether the two counts agree."""
        return max(first, second) <= self.ratio * min(first, second) + self.steps

    def holds_for_factors(self, first: float, second: float) -> bool:
        """Whether two convergence factors agree in their iterations per digit."""
        return self.holds(iterations_per_digit(float(first)), iterations_per_digit(float(second)))


RUN_MARGIN = Margin(4 / 3, 0.2)
"""A run bears out a prediction within this. A run of a few steps can feign a fifth of a step per digit."""
SAME_RATE = Margin(1.02)
"""Rates that agree within this are reported as one, since the reading of a long run is no more accurate."""

# The pace of a steady run differs by less than this from one part of it to the next.
_STEADY = Margin(1.1)
# A line needs two points, and a steady run is cut into three parts.
_FEWEST_NORMS = 6

# A power law shows only in a run of so many steps.
_POWER_LAW_STEPS = 400
# The time scale of a linear rate does not grow. One that grows by less than this per step would mean a power above 20.
_LEAST_GROWTH = 0.05
# Two parts of a run must give the same exponent, to within this share.
_SAME_EXPONENT = 0.05


def measured_factor(norms: ArrayLike, floor: float, multiplicity: int = 1) -> RateEstimate:
    """The asymptotic factor, between the transient and the rounding `floor`, or the reason that none shows."""
    return cptheory.measure_rate(norms, floor=floor, multiplicity=multiplicity)


def steady_factor(norms: ArrayLike) -> float | None:
    """The factor in the last third of a run, if the norms fall there at the pace of the third before it.

    NaN stands for a norm that was not evaluated.
    """
    norms = np.asarray(norms, float)
    steps = np.flatnonzero(norms > 0)
    if len(steps) < _FEWEST_NORMS:
        return None
    _, middle, last = np.array_split(steps, 3)
    earlier_fall = -np.polyfit(middle, np.log(norms[middle]), 1)[0]
    later_fall = -np.polyfit(last, np.log(norms[last]), 1)[0]
    if later_fall > 0 and _STEADY.holds(earlier_fall, later_fall):
        return float(np.exp(-later_fall))
    return None


def mean_fall(logarithms: ArrayLike) -> float:
    """The mean fall per step of the norms' logarithms over the later half of a run, which is -log of its factor.

    It is NaN if the run is too short, or has ended at zero or at infinity.
    """
    logarithms = np.asarray(logarithms, float)
    half = len(logarithms) // 2
    if half == 0 or not -inf < logarithms[-1] < inf:
        return nan
    return float(logarithms[-1 - half] - logarithms[-1]) / half


class Power(NamedTuple):
    """Norms that go as k**-exponent, where k has reached `age` at the end of the run."""

    exponent: float
    age: float


def measured_power(norms: ArrayLike) -> Power | None:
    """The power law that the norms follow, if they follow one.

    If they go as (k + k0)**-p, the steps in which they fall by the factor e are (k + k0) / p. So p follows from how
    that time scale grows, whatever k0 is. It must come out the same from two parts of the run.
    """
    norms = np.asarray(norms, float)
    count = len(norms)
    if count < _POWER_LAW_STEPS or not np.isfinite(norms).all():
        return None
    width = 2 * (count // 100)  # It is even, since steps may alternate in length.
    places = np.array([count // 4, count // 2, count - 1 - width])
    falls = np.array([log(norms[k] / norms[k + width]) for k in places])
    if not (falls > 0).all():
        return None
    time_scales = width / falls
    earlier_growth, growth = np.diff(time_scales) / np.diff(places)
    if not min(earlier_growth, growth) > _LEAST_GROWTH or abs(earlier_growth / growth - 1) > _SAME_EXPONENT:
        return None
    return Power(float(1 / growth), float(time_scales[-1] / growth + width / 2))
