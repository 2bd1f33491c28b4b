"""The regime in which components diverge: its law, its confirming run, and what a user can keep."""

from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from math import floor, log10
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.law import Law, LawRun
from cpanalysis.engine.regimes import FixedPoint, PowerLaw
from cpanalysis.model import Model
from cpanalysis.tensor.components import components, ranges
from cpanalysis.tensor.drift import DriftLaw, drift_law
from cpanalysis.tensor.iteration import affordable_sweeps, objectives
from cpanalysis.tensor.limit import WIDEST_SPREAD, Limit
from cpanalysis.tensor.linearization import is_als, is_imputing_als
from cpanalysis.tensor.posing import PosedProblem
from cpsolvers.engine import Groups, ModelPoint, canonical

# The confirming run starts where it can gain this factor in k.
_SPAN = 30
# It starts on the law's course: with an excess that is within this share of the law's.
_ON_COURSE = 0.05
# A given model is on that course if the law gives the sweeps of its run to this share, besides so many to settle.
_SAME_PACE = 0.1
_SETTLING_SWEEPS = 15
# An excess tells the pace to that share only if it is so many times the rounding of f.
_BLUR = 100
# A forecast lists so many decades of the excess.
_DECADES = 4
# It begins no earlier than this sweep, as the law says little of the first ones.
_FIRST_FORECAST = 1000


class Followed(Protocol):
    """What a forecast reads of a given model's trajectory."""

    horizon: int
    sweeps: NDArray
    objective: NDArray

    def sweeps_to(self, error: float) -> int | None: ...


class Divergence(PowerLaw):
    """Components grow without bound while they cancel each other, and f - f_inf falls as C / k.

    `point` is the fit, and `start` the model that the user gave, if there is one.
    """

    def __init__(self, fixed: FixedPoint, limit: Limit, point: ModelPoint, start: ModelPoint | None) -> None:
        super().__init__(fixed)
        self._limit = limit
        self._point = point
        self._start = start

    @cached_property
    def law(self) -> Law:
        limit = self._limit
        derivative = self.fixed.base_map.derivative(limit.linear.blocks)
        if not (is_als(derivative) or is_imputing_als(derivative)):
            return self._limit_alone("the law is derived for ALS")
        imputing = is_imputing_als(derivative) and not limit.plain.data.is_uniform
        return drift_law(limit, imputing=imputing) or self._limit_alone("its groups do not keep one pace")

    def _limit_alone(self, reason: str) -> Law:
        note = f"the limit is known, but not the speed of the approach: {reason}"
        return Law(relative_error=self._limit.relative_error, groups=self._limit.groups, note=note)

    def withheld(self, reason: str, measured: float | None = None) -> "Divergence":
        """The limit does not depend on the law of the approach, so it stays."""
        regime = copy(self)
        regime.law = self._limit_alone(reason)
        return regime

    def law_run(self) -> LawRun | None:
        law = self.law
        if not isinstance(law, DriftLaw):
            return None
        sweeps = affordable_sweeps(self._point.problem)
        start = self._start_on_course(law, sweeps)
        if start is None:
            return None
        return LawRun(self.fixed.base, law, objectives(self.fixed.base_map, start, sweeps) - self._limit.point.f)

    def _start_on_course(self, law: DriftLaw, sweeps: int) -> ModelPoint | None:
        """In a flat valley the expansion holds only far on, where rounding may hide a run's gain."""
        age = max(sweeps / _SPAN, law.age_with_spreads_below(WIDEST_SPREAD))
        while True:
            start = self._limit.model_at(law.spreads_at(age))
            excess = law.error_at(age)
            gain = excess - law.error_at(age + sweeps / 2)
            if gain < 3 * start.f_noise:
                return None
            if abs(start.f - self._limit.point.f - excess) <= _ON_COURSE * excess:
                return start
            age *= 2

    @property
    def headline(self) -> str:
        return "Components of this fit diverge, so more sweeps will never finish it."

    @property
    def verdict(self) -> str:
        return f"{self._about_limit()} {self.about_law()} {self._about_components()}"

    def _about_limit(self) -> str:
        groups = self._limit.groups
        names = " and ".join(map(ranges, groups))
        how = f"diverge, in {len(groups)} groups" if len(groups) > 1 else "diverge"
        which = "this fit" if self._start is None else "the given model"
        least = self._limit.relative_error
        return (
            f"Components {names} {how}: they grow without bound while cancelling each other. "
            f"The relative error falls towards {least:.8g}, a limit that is no model of this rank; "
            f"{which} is {self._present_error - least:.2g} above it."
        )

    def about_law(self) -> str:
        """The part of the verdict that is about the speed."""
        if self.law.constant is None:
            return f"There is no law: {self.law.note}."
        return (
            f"{self.fixed.base_map.title} has no linear rate here. "
            f"Its excess f - f_inf falls as {self.law.constant:.4g} / k in k sweeps, "
            "so each further digit of the fit needs ten times the sweeps so far."
        )

    def _about_components(self) -> str:
        which = "each group" if len(self._limit.groups) > 1 else "the group"
        if not self._converging:
            return f"No component converges: {which} means something only as a sum."
        converge = components(self._converging, "converges", "converge")
        return f"{converge} and can be interpreted; {which} means something only as a sum."

    @property
    def _converging(self) -> list[int]:
        everything = set(range(self._limit.plain.structure.rank))
        return sorted(everything.difference(*self._limit.groups))

    @property
    def _present_error(self) -> float:
        return float((self._start or self._point).relative_error)

    def limit_model(self, posed: PosedProblem, trajectory: Followed | None = None) -> "LimitModel":
        """The limit as ordinary models, with a forecast of the way there. `trajectory` is that of a given model."""
        limit = self._limit
        converging = self._converging
        excess = max((self._present_error**2 - limit.relative_error**2) / 2, 1e-300)
        return LimitModel(
            model=_first_terms(limit, len(limit.point.factors[0]), posed),
            converging=_first_terms(limit, len(converging), posed) if converging else None,
            components=tuple(converging),
            groups=limit.groups,
            relative_error=limit.relative_error,
            multipliers=tuple(limit.multipliers.tolist()),
            excess=excess,
            on_course=self._is_on_course(trajectory),
            milestones=self._milestones(excess, trajectory),
        )

    def _is_on_course(self, trajectory: Followed | None) -> bool:
        """Whether the law alone gives the sweeps of the whole run. For a model that is far out it may not."""
        if self.law.constant is None:
            return False
        if trajectory is None:
            return True
        excesses = trajectory.objective - self._limit.point.f
        blur = _BLUR * (self._start or self._point).f_noise
        if excesses.min() < -blur:
            return False
        # Where rounding hides the gain so far, or what is left, it hides the pace too.
        is_clear = (excesses[0] - excesses > blur) & (excesses > blur)
        sweeps = trajectory.sweeps[is_clear]
        forecasts = np.array([self.law.iterations_to(excess, excesses[0]) for excess in excesses[is_clear]])
        return bool((np.abs(forecasts - sweeps) <= _SAME_PACE * sweeps + _SETTLING_SWEEPS).all())

    def _milestones(self, start: float, trajectory: Followed | None) -> tuple["Milestone", ...]:
        """The next decades below the excess `start`. The law takes over where a trajectory ends."""
        law = self.law
        if not isinstance(law, DriftLaw):
            return ()
        horizon = 0
        left = start
        if trajectory is not None:
            horizon = trajectory.horizon
            left = float(trajectory.objective[-1] - self._limit.point.f)
        if left <= 0:  # the run has passed below this limit, or into its rounding
            return ()

        settled = max(_FIRST_FORECAST, law.age_with_spreads_below(WIDEST_SPREAD))
        first = floor(log10(min(start / 2, law.error_at(settled))))
        milestones = []
        for power in range(first, first - _DECADES, -1):
            excess = 10.0**power
            error = (self._limit.relative_error**2 + 2 * excess) ** 0.5
            followed = None if trajectory is None else trajectory.sweeps_to(error)
            sweeps = followed or horizon + law.iterations_to(excess, left)
            model = self._limit.model_at(law.spreads_at(law.age(excess)))
            milestones.append(Milestone(excess, error, float(sweeps), float(model.component_norms.max())))
        return tuple(milestones)


def _first_terms(limit: Limit, count: int, posed: PosedProblem) -> Model:
    """The model of so many rank-1 terms of the limit, in their order."""
    plain = limit.plain
    single = plain.at_rank(1).structure
    terms = []
    for term in range(count):
        rows = [factor[[term]] for factor in limit.point.factors]
        terms.append(canonical(single, rows, plain.constraints, like=rows))
    problem = plain.under(nonnegative=()).at_rank(count)
    point = problem.point([np.vstack(rows) for rows in zip(*terms)])
    return posed.model_at(point, relative_error=point.relative_error)


@dataclass(frozen=True)
class Milestone:
    """A stage on the way to the limit."""

    excess: float
    """f - f_inf, for the tensor scaled to unit norm."""
    relative_error: float
    sweeps: float
    """Those that it takes to get there, from the model that was given or, without one, from the fit."""
    largest_norm: float
    """That of a component by then, relative to the tensor's."""


@dataclass(frozen=True, eq=False)
class LimitModel:
    """The tensor that a diverging fit tends to, which no model of that rank attains (Stegeman 2012).

    Attributes:
        model: That tensor as an ordinary model of a higher rank. The components that converge come first. The rest are
            the terms of the groups, which mean something only as a sum.
        converging: The components that converge and can be interpreted, or None if there are none.
        components: Their numbers in the fit.
        groups: The numbers of the components that diverge together.
        relative_error: That of the limit.
        multipliers: For each group, how fast f rises as a model moves away from the limit. That all are positive
            proves that the divergence is real. They are zero if the limit fits exactly.
        excess: f - f_inf of the model that was given or, without one, of the fit, for the tensor at unit norm.
        on_course: Whether that model already moves at the pace of the law, so that the law alone forecasts its run.
        milestones: The next decades of the excess: along a given model's trajectory, and beyond that by the law.

    Example:
        >>> tensor = np.array([0, 1, 1, 0, 1, 0, 0, 0.0]).reshape(2, 2, 2)
        >>> cpa.analyze(tensor, 2, starts=1).limit.groups
        ((0, 1),)
    """

    model: Model
    converging: Model | None
    components: tuple[int, ...]
    groups: Groups
    relative_error: float
    multipliers: tuple[float, ...]
    excess: float
    on_course: bool
    milestones: tuple[Milestone, ...] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the factors, as plain values."""
        return {
            "relative_error": self.relative_error,
            "groups": [list(group) for group in self.groups],
            "converging": list(self.components),
            "models": [model.metadata for model in (self.model, self.converging) if model],
            "multipliers": list(self.multipliers),
            "excess": self.excess,
            "on_course": self.on_course,
            "milestones": [vars(milestone) for milestone in self.milestones],
        }
