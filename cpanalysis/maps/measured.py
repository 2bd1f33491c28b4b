"""What real runs of the plain iteration show: the law where no Jacobian gives one, and the pace from x0."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, inf, log, log10
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.law import Law, LawKind
from cpanalysis.engine.measurement import Margin, final_factor, mean_fall, measured_power
from cpanalysis.engine.runs import random_error
from cpanalysis.maps.methods import UserMap
from cpanalysis.maps.noise import outward
from cpanalysis.maps.problem import OWN_TEST, MapPoint
from cpanalysis.maps.scaling import Scale
from cpsolvers import Status
from cpsolvers.engine import Stopping, drive, norm
from cptheory import iterations_per_digit

OUT_OF_TIME = "The plain runs reached max_time and were cut short, so a higher limit may give another result."

# The distances of the nearby starts from x*, relative to the sizes of the unknowns. Each is tried on both sides.
_DISTANCES = (1e-2, 1e-3, 1e-4)
# Where q is coarse they move out, to leave a run this factor to gain, but no further than the last.
_ABOVE_FLOOR = 1e5
_FURTHEST_START = 0.1
# A run that ends further from x* than this, which is 30 times the usual distance, has left for another limit.
_RETURNS = 0.3
# The steps of the run from x0, and of one from nearby, which has no long way to come.
_OWN_STEPS = 10_000
_NEARBY_STEPS = 3_000
# A run has arrived once its residual is within this factor of the floor.
_ARRIVED = 30
# From nearby, convergence of order 1.2 or more reaches the floor within so many steps.
_FEW_STEPS = 12
# A run has a pace of its own beyond this, which is more than a fast run's few steps can feign.
_SAME_PACE = Margin(1.25, 0.2)
# The pace of the run from x0 is first read after so many steps, and then each time that they have doubled.
_FIRST_READING = 16
# A superlinear run shows a factor below this for a few steps.
_FAST = 0.1
# A run's state is noted at this spacing, to see whether its steps add up.
_MARK_EVERY = 100


class PlainRuns:
    """The plain runs from x0 and from around x*, down to the `floor` of the residual.

    Together they may take `max_time`. Only the time within runs counts, not that between them.
    """

    def __init__(self, fixed: MapPoint, floor: float, seed: int | None, max_time: float) -> None:
        self._fixed = fixed
        self._floor = floor
        self._seed = seed
        self._time_left = max_time
        self.own = self._start_at(fixed.problem.start.state)
        """The run from x0, as far as it has been needed."""

    @property
    def is_out_of_time(self) -> bool:
        return self._time_left <= 0

    def law(self, has_jacobian: bool) -> Law:
        """The law that the runs show. Its note says so in words."""
        law = self._power_law(has_jacobian) or self._law_of_factors()
        return replace(law, note=f"{law.note} {OUT_OF_TIME}") if self.is_out_of_time else law

    def pace_note(self, rho: float) -> str:
        """A sentence if the run from x0 keeps to a factor other than rho all the way, or if time ran out."""
        self.own = self._followed_while_apart(rho)
        if self.is_out_of_time:
            return OUT_OF_TIME
        return _other_pace(self.own, rho) if self.own.has_ended else ""

    def stop_short(self) -> bool:
        """Whether q seems to stop by a test of its own."""
        return self._whole_own().stops_short or any(run.stops_short for run in self._nearby)

    def _start_at(self, state: NDArray) -> "PlainRun":
        return PlainRun(self._fixed, self._floor, state)

    def _extended(self, run: "PlainRun", steps: int) -> "PlainRun":
        if self.is_out_of_time:
            return run
        longer = run.extended(steps, self._time_left)
        self._time_left -= longer.seconds - run.seconds
        return longer

    def _whole_own(self) -> "PlainRun":
        self.own = self._extended(self.own, _OWN_STEPS)
        return self.own

    @cached_property
    def _nearby(self) -> list["PlainRun"]:
        state = self._fixed.state
        least_distance = min(_FURTHEST_START, _ABOVE_FLOOR * self._floor)
        runs = []
        for number, distance in enumerate(np.maximum(_DISTANCES, least_distance)):
            error = distance * self._fixed.scale.sizes * random_error(state.size, self._seed, number)
            for offset in (error, -error):
                run = self._extended(self._start_at(state + offset), 1)
                if run.status is Status.DIVERGED:  # x* is on the edge of q's domain, which lies away from zero.
                    run = self._extended(self._start_at(state + outward(state, abs(offset))), 1)
                if run.residuals and run.status is not Status.DIVERGED:
                    runs.append(self._extended(run, _NEARBY_STEPS))
        return runs

    def _followed_while_apart(self, rho: float) -> "PlainRun":
        """The run from x0, for as long as it keeps to another pace than rho and can be seen to its end."""
        steps = _FIRST_READING
        earlier_fall = 0.0
        run = self._extended(self.own, steps)
        while not (run.has_ended or self.is_out_of_time):
            is_steady = steps <= 2 * _FIRST_READING or run.fall >= earlier_fall / _SAME_PACE.ratio
            is_in_reach = run.fall * _NEARBY_STEPS > log(run.residuals[-1] / self._floor)
            if not (is_steady and is_in_reach and _differs(np.exp(-run.fall), rho)):
                break
            steps *= 2
            earlier_fall = run.fall
            run = self._extended(run, steps)
        return run

    def _power_law(self, has_jacobian: bool) -> Law | None:
        """That of the first run which follows one."""
        power = self._whole_own().power or next(filter(None, (run.power for run in self._nearby)), None)
        if power is None or (not has_jacobian and self._is_scale_free()):
            return None
        exponent, constant = power
        note = f"Convergence is sublinear: a real run shows the measured law {constant:.2g} / k^{exponent:.2g}."
        return Law(LawKind.POWER, exponent=exponent, constant=constant, measured=True, note=note)

    def _is_scale_free(self) -> bool:
        """Whether runs keep their pace from a hundred times closer. A slow start then only resembles a power law."""
        state = self._fixed.state
        error = self._fixed.scale.sizes * np.abs(random_error(state.size, self._seed, 0))
        far = self._extended(self._start_at(state + _DISTANCES[0] * error), 400)
        near = self._extended(self._start_at(state + _DISTANCES[-1] * error), 400)
        return abs(near.fall - far.fall) <= 0.1 * abs(far.fall)

    def _law_of_factors(self) -> Law:
        """The range of the runs' factors, or why they have none."""
        own = self.own
        runs = [run for run in self._nearby if run.distance <= _RETURNS]
        all_return = len(runs) == len(self._nearby)
        asides = []
        if own.distance <= _RETURNS or (not own.has_ended and own.fall > 0):
            runs.append(own)
            if own.factor is not None:
                steps = iterations_per_digit(own.factor)
                asides.append(f"From x0 the factor is {_shown(own.factor)}: {steps:.3g} iterations per digit.")
        if any(run.stops_short for run in runs):
            asides.append(OWN_TEST)

        def measured(finding: str, **fields: Any) -> Law:
            return Law(measured=True, note=" ".join([finding, *asides]), **fields)

        if not (runs and all_return) and not self.is_out_of_time:
            return measured("Some runs from near x* do not return to it.")
        all_arrive = bool(runs) and all(run.has_arrived for run in runs) and not self.is_out_of_time
        longest = max((len(run.residuals) for run in runs), default=0)
        factors = [run.factor for run in runs if run.factor is not None]
        if all_arrive and longest == 1:
            return Law(measured=True, note=OWN_TEST)
        if all_arrive and not factors and longest <= _FEW_STEPS:
            return measured(f"Real runs end within {longest} steps.", kind=LawKind.SUPERLINEAR)
        if not (factors and all_return) or any(run.factor is None and not run.has_arrived for run in runs):
            return measured("Some runs are too slow or too erratic to show a factor.")

        low, high = min(factors), max(factors)
        span = f"factor {_shown(high)}" if _shown(low) == _shown(high) else f"factors {_shown(low)} to {_shown(high)}"
        finding = f"Real runs from {len(factors)} start(s) converge with the measured {span}."
        return measured(finding, kind=LawKind.LINEAR, rho_range=(low, high))


@dataclass(frozen=True, eq=False)
class PlainRun:
    """A run of the plain iteration towards the point `fixed`, which ends near the `floor` of the residual."""

    fixed: MapPoint
    floor: float
    state: NDArray
    """Where the run has got to."""
    residuals: tuple[float, ...] = ()
    """The length of each step, relative to the sizes that the unknowns have at x*."""
    lengths: tuple[float, ...] = ()
    """The same in the user's units."""
    marks: tuple[NDArray, ...] = ()
    """The last two states that were noted."""
    status: Status = Status.MAX_ITER
    seconds: float = 0.0

    def extended(self, steps: int, max_time: float) -> Self:
        """The run with so many steps in all, unless it ends before."""
        if self.has_ended or len(self.residuals) >= steps:
            return self
        state = self.state
        lengths = list(self.lengths)
        marks = self.marks

        def note(_: int, point: Any) -> None:
            nonlocal state, marks
            state = point.image
            lengths.append(norm(point.image - point.state))
            if len(lengths) % _MARK_EVERY == 0:
                marks = (*marks[-1:], state)

        sizes = self.fixed.scale.sizes
        start = _MeasuredPoint(self.fixed.problem, state, Scale(sizes, np.ones_like(sizes)))
        # To judge the start takes one step already. A run may converge after a stall, however long.
        stopping = Stopping(_ARRIVED * self.floor, steps - len(self.residuals) - 1, max_time, patience=inf)
        _, status, history = drive(UserMap(), start, stopping, note)
        return replace(
            self,
            state=np.full_like(state, np.nan) if status is Status.DIVERGED else state,
            residuals=(*self.residuals, *history.gradient_norm.tolist()),
            lengths=tuple(lengths),
            marks=marks,
            status=status,
            seconds=self.seconds + history.seconds[-1],
        )

    @property
    def has_arrived(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def has_ended(self) -> bool:
        return self.status in (Status.CONVERGED, Status.DIVERGED)

    @property
    def distance(self) -> float:
        """The distance from x*, relative to the sizes of the unknowns."""
        return self.fixed.relative(self.state - self.fixed.state)

    @cached_property
    def fall(self) -> float:
        """The mean fall per step of the residual's logarithm, over the later half."""
        with np.errstate(divide="ignore"):
            return mean_fall(np.log(self.residuals))

    @cached_property
    def factor(self) -> float | None:
        """The factor of the last part, if that converges linearly."""
        return final_factor(self.residuals, self.floor, self.has_arrived)

    @property
    def stops_short(self) -> bool:
        """Whether it converged steadily, and then ended at once, far above the floor."""
        if not self.has_arrived or len(self.residuals) < 5:
            return False
        earlier, *_, before_last, last = self.residuals[-5:]
        was_steady = before_last > 1e-4 * earlier
        return was_steady and before_last > 1e3 * max(self.floor, last)

    @property
    def power(self) -> tuple[float, float] | None:
        """The exponent and the constant in |x_k - x*| ~ constant / k**exponent, if the run follows such a law."""
        of_steps = None if self.status is Status.DIVERGED else measured_power(self.lengths)
        if of_steps is None:
            return None
        order, age = of_steps
        last_step = self.lengths[-1]
        if norm(self.marks[1] - self.marks[0]) < _MARK_EVERY / 2 * last_step:
            # The steps do not add up: they swing about x*, and are as large as the error.
            return order, norm(self.state - self.fixed.state) * age**order
        # The error is the sum of the steps that are still to come.
        return (order - 1, last_step * age**order / (order - 1)) if order > 1 else None


class _MeasuredPoint(MapPoint):
    """An iterate of a run that is only watched. Its residual is always relative to the same sizes."""

    @cached_property
    def gradient_norm(self) -> float:
        return norm((self.image - self.state) / self.scale.sizes) / self.x.size**0.5

    @property
    def f(self) -> float:
        return self.gradient_norm

    def rebalanced(self) -> None:
        return None


def _other_pace(run: PlainRun, rho: float) -> str:
    """A sentence if a run from x0 has ended with a factor other than rho."""
    factor = run.factor
    if factor is None or not _differs(factor, rho) or rho < factor < _FAST:
        return ""
    if factor < rho:
        return (
            f"Runs from x0 are faster, with the measured factor {_shown(factor)}, since that start hardly excites "
            "the slowest mode."
        )
    # Tiny unknowns can lag behind in their own units while the run keeps to rho, for twelve digits, in the user's.
    lengths = np.array(run.lengths[:-1])
    steps = int(np.append(lengths[1:-1] <= 1e-12 * lengths[0], True).argmax()) + 1
    overall = (lengths[steps] / lengths[0]) ** (1 / steps)
    if not (rho < overall and _differs(overall, rho)):
        return ""
    return (
        f"But the run from x0 contradicts this: it shows the factor {_shown(factor)}, so rho holds only later, "
        "or closer to x*."
    )


def _differs(factor: float, rho: float) -> bool:
    return not _SAME_PACE.holds_for_factors(factor, rho)


def _shown(factor: float) -> str:
    """A measured factor, to three decimals, or to two digits of its distance from 1."""
    decimals = max(3, 1 + ceil(-log10(1.05 * (1 - factor))))
    return f"{factor:.{decimals}f}"
