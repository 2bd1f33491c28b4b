"""Reading the speed of a real run from its norms, and deciding whether two speeds agree.

Which reading suits a run depends on how far it got. `measured_factor` needs a digit beyond the transient, and copes
with double roots, oscillation and rounding. `steady_factor` takes a run that is short but has no transient. `mean_fall`
asks for nothing, and so serves to watch a run that is still going. `final_factor` leaves out the long way that a run
from afar has come. `measured_power` is for runs that keep slowing down.

A `Margin` decides whether two speeds agree. A run that starts along an eigenvector has no transient, so a few steps of
it can be held against the eigenvalue: `follows_eigenvalue` does so strictly, and `keeps_growing` only asks for growth.
"""

from math import inf, log, nan
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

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

# Only the last eight digits of a run speak for its limit. But a fast run needs its last thirty steps, or an
# oscillation would bias the fit.
_FINAL_FALL = 1e8
_FINAL_STEPS = 30
# Rounding shows up to this factor above the floor, which a run in double precision can spare.
_ROUNDING_SHOWS = 30
_DOUBLE_PRECISION_FLOOR = 1e-12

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


def final_factor(norms: ArrayLike, floor: float, has_arrived: bool) -> float | None:
    """The factor of the last part of a run from afar, if that is linear. One that has arrived ends at the floor."""
    norms = np.nan_to_num(np.asarray(norms, float), nan=inf)
    if has_arrived:
        norms = norms[:-1]
    if not len(norms):
        return None
    first_near = int((norms <= _FINAL_FALL * norms[-1]).argmax())
    norms = norms[min(first_near, max(0, len(norms) - _FINAL_STEPS)) :]
    if floor < _DOUBLE_PRECISION_FLOOR:
        floor *= _ROUNDING_SHOWS
    factor = measured_factor(norms, floor).rho
    if factor is not None or not has_arrived or len(norms) < 4:
        return factor
    # A run that is too short for a fit may still be plainly steady.
    changes = np.diff(np.log(norms[-4:]))
    return float(np.exp(changes.mean())) if changes.max() < 0.9 * changes.min() else None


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


# A run along an eigenvector shows its factor at once. Further steps show whether the map keeps it on that line.
_EIGENVECTOR_STEPS = 8
# Once its error has changed by this factor, noise or curvature would start to count.
_EIGENVECTOR_CHANGE = 10


def eigenvector_steps(value: complex) -> int:
    """The length of the run along an eigenvector that `follows_eigenvalue` judges."""
    for steps in range(1, _EIGENVECTOR_STEPS):
        if not 1 / _EIGENVECTOR_CHANGE < abs(value) ** steps < _EIGENVECTOR_CHANGE:
            return steps
    return _EIGENVECTOR_STEPS


def follows_eigenvalue(length: float, value: complex, vector: NDArray, value_error: float, noise: float) -> bool:
    """Whether a run from the error `vector.real` ends with an error of the `length` that the eigenvalue predicts.

    Each step may be off by `value_error` times its error, and by `noise` times the vector. Beyond that, the run must
    have the same rate. A length of NaN contradicts nothing.
    """
    steps = eigenvector_steps(value)
    modulus = abs(value)
    per_step = (SAME_RATE.ratio - 1) * abs(1 - modulus) + value_error
    allowed = sum(per_step * modulus**step + noise for step in range(steps))
    predicted = np.linalg.norm((value**steps * vector).real)
    return not abs(length - predicted) > allowed * np.linalg.norm(vector)


def keeps_growing(lengths: ArrayLike, factor: float) -> bool:
    """Whether errors end above their start, and grow in their later half at a quarter of the pace of this factor."""
    lengths = np.asarray(lengths, float)
    _, second, _, last = (quarter.max() for quarter in np.array_split(lengths, 4))
    return bool(last > max(lengths[0], second * factor ** (len(lengths) / 8)))
