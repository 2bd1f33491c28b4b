"""What real runs of the plain iteration show: the law where no Jacobian gives one, and the pace from x0."""

from collections.abc import Iterator
from itertools import chain
from math import ceil, inf, log, log10, nan
from time import perf_counter

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.law import Law, LawKind
from cpanalysis.engine.runs import random_error
from cpanalysis.maps.problem import MapPoint
from cpanalysis.maps.scaling import outward
from cptheory import iterations_per_digit, measure_rate

# The distances of the other starts from x*, relative to the sizes of the unknowns. Each is tried on both sides.
_DISTANCES = (1e-2, 1e-3, 1e-4)
# The steps of a run from x0, and of one from another start, which has no long way to come.
_OWN_STEPS, _OTHER_STEPS = 10_000, 3_000
# Runs differ in pace if one takes this many times the other's iterations per digit.
_OTHER_PACE = 1.25
# A run that ends further from x* than this, which is 30 times the distance of any start, has left for another limit.
_RETURNS = 0.3
# From the other starts, convergence of order 1.2 or more reaches the floor within so many steps.
_FEW_STEPS = 12

OWN_TEST = (
    "q seems to stop by its own test of convergence, since it leaves the points around x* where they are. "
    "Set its tolerance to 0, so that every call takes a step."
)


class PlainRun:
    """A run of the plain iteration, which is continued on demand until it reaches the `floor` of the residual."""

    def __init__(self, fixed: MapPoint, start: NDArray, floor: float, deadline: float) -> None:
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
    def fall(self) -> float:
        """The mean fall per step of the residual's logarithm, over the later half."""
        half = len(self.residuals) // 2
        if not (half and 0 < self.residuals[-1] < inf):
            return nan
        return log(self.residuals[-1 - half] / self.residuals[-1]) / half

    @property
    def stops_short(self) -> bool:
        """Whether it converged steadily, and then ended at once, far above the floor."""
        last = np.array(self.residuals[-5:])
        return self.has_arrived and len(last) == 5 and last[-2] > max(1e-4 * last[0], 1e3 * max(self._floor, last[-1]))

    @property
    def factor(self) -> float | None:
        """The factor of its later part, if that converges linearly."""
        residuals = np.nan_to_num(self.residuals[: -1 if self.has_arrived else None], nan=np.inf)
        if not len(residuals):
            return None
        # Only the last eight digits speak for the limit, however long the way to them was. But a fast run needs
        # its last thirty steps, or an oscillation would bias the fit.
        residuals = residuals[min(int((residuals <= 1e8 * residuals[-1]).argmax()), max(0, len(residuals) - 30)) :]
        # Rounding shows in the last digits above the floor, which a run in double precision can spare.
        found = measure_rate(residuals, floor=self._floor * (30 if self._floor < 1e-12 else 1)).rho
        if found is None and self.has_arrived and len(residuals) >= 4:
            falls = np.diff(np.log(residuals[-4:]))  # too short a run for a fit may still be plainly steady
            return float(np.exp(falls.mean())) if falls.max() < 0.9 * falls.min() else None
        return found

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
            fall = self.fall
            is_steady = steps <= 32 or fall >= earlier / _OTHER_PACE
            is_in_reach = fall * _OTHER_STEPS > log(self.residuals[-1] / self._floor)
            if not (is_steady and is_in_reach and _differs(np.exp(-fall), rho)):
                return ""
            steps, earlier = 2 * steps, fall
        if (factor := self.factor) is None or not _differs(factor, rho) or rho < factor < 0.1:
            return ""  # a superlinear run has a small factor for a few steps
        if factor < rho:
            return (
                f"Runs from x0 are faster, with the measured factor {_shown(factor)}, since that start hardly excites "
                "the slowest mode."
            )
        # Tiny unknowns can lag behind in their own units while the run keeps to rho in those of the user.
        lengths = np.array(self._lengths[:-1])
        end = int(np.append(lengths[1:-1] <= 1e-12 * lengths[0], True).argmax()) + 1
        if not rho < (overall := (lengths[end] / lengths[0]) ** (1 / end)) or not _differs(overall, rho):
            return ""
        return (
            f"But the run from x0 contradicts this: it shows the factor {_shown(factor)}, so rho holds only later, "
            "or closer to x*."
        )


class Runs:
    """The plain runs from x0 and from around x*. `max_time` limits them together."""

    def __init__(self, fixed: MapPoint, floor: float, seed: int | None, max_time: float) -> None:
        self._fixed, self._floor, self._seed, self._deadline = fixed, floor, seed, perf_counter() + max_time
        self.own = self._from(fixed.problem.start.state)

    def _from(self, start: NDArray) -> PlainRun:
        return PlainRun(self._fixed, start, self._floor, self._deadline)

    def _others(self) -> Iterator[PlainRun]:
        fixed = self._fixed
        for number, distance in enumerate(np.maximum(_DISTANCES, min(0.1, 1e5 * self._floor))):
            error = distance * fixed.scale.sizes * random_error(fixed.x.size, self._seed, number)
            for offset in (error, -error):
                # If x* is on the edge of q's domain, only a start that is further from zero is inside it.
                tries = (
                    self._from(fixed.state + step).extend(1) for step in (offset, outward(fixed.state, abs(offset)))
                )
                if run := next((run for run in tries if np.isfinite(run.x).all()), None):
                    yield run.extend(_OTHER_STEPS)

    @property
    def stop_short(self) -> bool:
        """Whether q seems to stop by a test of its own."""
        return self.own.extend(_OWN_STEPS).stops_short or any(run.stops_short for run in self._others())

    def _is_scale_free(self) -> bool:
        """Whether runs keep their pace from a hundred times closer. A slow start then only resembles a power law."""
        error = self._fixed.scale.sizes * np.abs(random_error(self._fixed.x.size, self._seed, 0))
        runs = [self._from(self._fixed.state + distance * error).extend(400) for distance in (1e-2, 1e-4)]
        far, near = (run.fall for run in runs)
        return bool(abs(near - far) <= 0.1 * abs(far))

    def law(self, has_jacobian: bool) -> Law:
        """The law that the runs show. Its note says so in words."""
        runs, strays = [], 0
        for run in chain([self.own.extend(_OWN_STEPS)], self._others()):
            if (power := run.power) and (has_jacobian or not self._is_scale_free()):
                exponent, constant = map(float, power)
                note = f"Convergence is sublinear: a real run shows the measured law {constant:.2g} / k^{exponent:.2g}."
                return Law(LawKind.POWER, exponent=exponent, constant=constant, measured=True, note=note)
            if run.distance <= _RETURNS or (run is self.own and not run.has_ended and run.fall > 0):
                runs.append(run)
            else:
                strays += run is not self.own
        factors = {run: run.factor for run in runs}
        found = [factor for factor in factors.values() if factor is not None]
        longest = max((len(run.residuals) for run in runs), default=0)
        rest = _from_x0(factors.get(self.own)) + (f" {OWN_TEST}" if any(run.stops_short for run in runs) else "")
        if strays or not runs:
            return Law(measured=True, note=f"Some runs from near x* do not return to it.{rest}")
        if longest == 1:
            return Law(measured=True, note=OWN_TEST)
        if not found and longest <= _FEW_STEPS and all(run.has_arrived for run in runs):
            return Law(LawKind.SUPERLINEAR, measured=True, note=f"Real runs end within {longest} steps.{rest}")
        if not found or any(factor is None and not run.has_arrived for run, factor in factors.items()):
            return Law(measured=True, note=f"Some runs are too slow or too erratic to show a factor.{rest}")
        low, high = min(found), max(found)
        span = f"factor {_shown(high)}" if _shown(low) == _shown(high) else f"factors {_shown(low)} to {_shown(high)}"
        note = f"Real runs from {len(found)} start(s) converge with the measured {span}.{rest}"
        return Law(LawKind.LINEAR, (low, high), measured=True, note=note)


def _from_x0(factor: float | None) -> str:
    if factor is None:
        return ""
    return f" From x0 the factor is {_shown(factor)}: {iterations_per_digit(factor):.3g} iterations per digit."


def _differs(factor: float, rho: float) -> bool:
    """Whether the iterations per digit do, by more than a fast run's few steps can feign."""
    low, high = sorted(iterations_per_digit(float(value)) for value in (factor, rho))
    return high > _OTHER_PACE * low + 0.2


def _shown(factor: float) -> str:
    """A measured factor, to three decimals, or to two digits of its distance from 1."""
    return f"{factor:.{max(3, 1 + ceil(-log10(1.05 * (1 - factor))))}f}"
