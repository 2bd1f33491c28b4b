"""What real runs of the plain iteration show: the law where no Jacobian gives one, and the pace from x0."""

from collections.abc import Iterator
from math import ceil, log, log10
from time import perf_counter
from typing import NamedTuple

import numpy as np

from cpanalysis.iteration.law import Law, LawKind
from cpanalysis.iteration.runs import random_error
from cpsolvers.engine import MapPoint
from cptheory import iterations_per_digit, measure_rate

# The distances of the other starts from x*, relative to the sizes of the unknowns. Each is tried on both sides.
_DISTANCES = (1e-2, 1e-3, 1e-4)
# The steps of a run from x0, and of one from another start, which has no long way to come.
_OWN_STEPS, _OTHER_STEPS = 10_000, 3_000
# Runs differ in pace if one takes this many times the other's iterations per digit.
_OTHER_PACE = 1.25

_OWN_TEST = (
    "q seems to stop by its own test of convergence, since it leaves the points around x* where they are. "
    "Set its tolerance to 0, so that every call takes a step."
)


class PlainRun:
    """A run of the plain iteration, which is continued on demand until it reaches the `floor` of the residual."""

    def __init__(self, fixed: MapPoint, start: np.ndarray, floor: float, deadline: float) -> None:
        self._fixed, self._floor, self._deadline = fixed, floor, deadline
        self.x, self.residuals, self._lengths, self._marks = start, list[float](), list[float](), [start]

    def extend(self, steps: int) -> "PlainRun":
        """Go on until there are so many steps in all."""
        with np.errstate(all="ignore"):
            while len(self.residuals) < steps and not self.has_ended:
                image = self._fixed.problem(self.x)
                step, self.x = image - self.x, image
                self.residuals.append(float(np.linalg.norm(step / self._fixed.scale.sizes)) / len(step) ** 0.5)
                self._lengths.append(float(np.linalg.norm(step)))
                if len(self.residuals) % 100 == 0:
                    self._marks = [self._marks[-1], image]
        return self

    @property
    def has_arrived(self) -> bool:
        return bool(self.residuals) and self.residuals[-1] <= 30 * self._floor

    @property
    def has_ended(self) -> bool:
        return self.has_arrived or not np.isfinite(self.residuals[-1:]).all() or perf_counter() > self._deadline

    @property
    def distance(self) -> float:
        """That from x*, relative to the sizes of the unknowns."""
        return self._fixed.relative(self.x - self._fixed.state)

    @property
    def stops_short(self) -> bool:
        """Whether it converged steadily, and then ended at once, far above the floor."""
        last = np.array(self.residuals[-5:])
        return self.has_arrived and len(last) == 5 and last[-2] > max(1e-4 * last[0], 1e3 * max(self._floor, last[-1]))

    @property
    def factor(self) -> float | None:
        """The factor of its later part, if that converges linearly."""
        residuals = np.nan_to_num(self.residuals[: -1 if self.has_arrived else None], nan=np.inf)
        if self.has_arrived and len(residuals) > 5:
            # A start that is far away says nothing about the limit, however many steps it takes.
            residuals = residuals[min(int((residuals < 1).argmax()), len(residuals) - 6) :]
        # Rounding shows in the last digits above the floor, which a run in double precision can spare.
        floor = self._floor * (30 if self._floor < 1e-12 else 1)
        return measure_rate(residuals, floor=floor).rho if len(residuals) else None

    @property
    def power(self) -> tuple[float, float] | None:
        """The exponent and the constant in |x_k - x*| ~ constant / k**exponent, if the run follows such a law.

        If the steps go as (k + k0)**-p, the iterations in which they fall by the factor e are (k + k0) / p. So p
        follows from how that number grows, whatever k0 is. It must come out the same from two parts of the run.
        """
        count = len(self._lengths)
        if count < 400 or not np.isfinite(self._lengths).all():
            return None
        width = 2 * (count // 100)  # even, since steps may alternate in length
        places = np.array([count // 4, count // 2, count - 1 - width])
        falls = np.array([log(self._lengths[k] / self._lengths[k + width]) for k in places])
        if not (falls > 0).all() or not (growths := np.diff(width / falls) / np.diff(places)).min() > 0.05:
            return None
        if abs(growths[0] / growths[1] - 1) > 0.05:
            return None
        order, elapsed = 1 / growths[1], (width / falls[2]) / growths[1] + width / 2
        if np.linalg.norm(self._marks[1] - self._marks[0]) < 50 * self._lengths[-1]:
            # The steps do not add up: they swing about x*, and are as large as the error.
            return order, float(np.linalg.norm(self.x - self._fixed.state)) * elapsed**order
        return (order - 1, self._lengths[-1] * elapsed**order / (order - 1)) if order > 1 else None

    def pace(self, rho: float) -> str:
        """A sentence if the run keeps to a factor other than rho all the way. It is followed only while it does."""
        steps, earlier = 16, 0.0
        while not self.extend(steps).has_ended:
            fall = log(self.residuals[steps // 2 - 1] / self.residuals[-1]) / (steps / 2)
            is_steady = steps <= 32 or fall >= earlier / _OTHER_PACE
            is_in_reach = fall * _OTHER_STEPS > log(self.residuals[-1] / self._floor)
            if not (is_steady and is_in_reach and _differs(np.exp(-fall), rho)):
                return ""
            steps, earlier = 2 * steps, fall
        if (factor := self.factor) is None or not _differs(factor, rho):
            return ""
        if factor < rho:
            return (
                f"Runs from x0 are faster, with the measured factor {shown(factor)}, since that start hardly excites "
                "the slowest mode."
            )
        return (
            f"But the run from x0 contradicts this: it shows the factor {shown(factor)}, so rho holds only later, "
            "or closer to x*."
        )


class Runs:
    """The plain runs from x0 and from around x*. `max_time` limits them together."""

    def __init__(self, fixed: MapPoint, floor: float, seed: int | None, max_time: float) -> None:
        self._fixed, self._floor, self._seed, self._deadline = fixed, floor, seed, perf_counter() + max_time
        self.own = PlainRun(fixed, fixed.problem.start.state, floor, self._deadline)

    def _others(self) -> Iterator[PlainRun]:
        fixed = self._fixed
        for number, distance in enumerate(np.clip(_DISTANCES, min(0.1, 1e5 * self._floor), None)):
            error = distance * fixed.scale.sizes * random_error(fixed.x.size, self._seed, number)
            for offset in (error, -error):
                run = PlainRun(fixed, fixed.state + offset, self._floor, self._deadline)
                if not np.isfinite(run.extend(1).x).all():  # x* is on the edge of q's domain
                    inside = fixed.state + np.copysign(offset, fixed.state)
                    run = PlainRun(fixed, inside, self._floor, self._deadline)
                if np.isfinite(run.extend(1).x).all():
                    yield run.extend(_OTHER_STEPS)

    @property
    def stop_short(self) -> bool:
        """Whether q seems to stop by a test of its own."""
        return self.own.extend(_OWN_STEPS).stops_short or any(run.stops_short for run in self._others())

    def law(self) -> Law:
        """The law that the runs show. Its note says so in words."""
        own = self.own.extend(_OWN_STEPS)
        if (law := _power_law(own)) is not None:
            return law
        others = list(self._others())
        # A run that ends far from x* has left for another limit.
        runs = [run for run in (own, *others) if run.distance <= 0.3]
        advice = f" {_OWN_TEST}" if any(run.stops_short for run in runs) else ""
        if (law := next(filter(None, map(_power_law, runs)), None)) is not None:
            return law
        factors = {run: run.factor for run in runs}
        found = [factor for factor in factors.values() if factor is not None]
        if len(runs) < 1 + len(others) - (own not in runs) or not runs:
            return Law(measured=True, note=f"Some runs from near x* do not return to it.{_from_x0(factors.get(own))}")
        if any(factor is None and not run.has_arrived for run, factor in factors.items()):
            note = f"Some runs are too slow or too erratic to show a factor.{_from_x0(factors.get(own))}"
            return Law(measured=True, note=note)
        if not found and all(len(run.residuals) == 1 for run in others):
            return Law(measured=True, note=_OWN_TEST)
        if not found:
            note = f"Real runs reach their limit within {max(len(run.residuals) for run in runs)} steps."
            return Law(LawKind.SUPERLINEAR, measured=True, note=note + advice)
        low, high = min(found), max(found)
        span = f"factor {shown(high)}" if shown(low) == shown(high) else f"factors {shown(low)} to {shown(high)}"
        note = f"Real runs from {len(found)} start(s) converge with the measured {span}.{_from_x0(factors.get(own))}"
        return Law(LawKind.LINEAR, (low, high), measured=True, note=note + advice)


def _power_law(run: PlainRun) -> Law | None:
    if (found := run.power) is None:
        return None
    exponent, constant = map(float, found)
    note = f"Convergence is sublinear: a real run shows the measured power law {constant:.2g} / k^{exponent:.2g}."
    return Law(LawKind.POWER, exponent=exponent, constant=constant, measured=True, note=note)


def _from_x0(factor: float | None) -> str:
    if factor is None:
        return ""
    return f" From x0 the factor is {shown(factor)}: {iterations_per_digit(factor):.3g} iterations per digit."


def _differs(factor: float, rho: float) -> bool:
    """Whether the iterations per digit do, by more than a fast run's few steps can feign."""
    low, high = sorted(iterations_per_digit(float(value)) for value in (factor, rho))
    return high > _OTHER_PACE * low + 0.2


def shown(factor: float) -> str:
    """A measured factor, to three decimals, or to two digits of its distance from 1."""
    return f"{factor:.{max(3, 1 + ceil(-log10(1.05 * (1 - factor))))}f}"
