"""The law at a point that is not a proper minimum: where components diverge, H is singular, or the sweep has a kink."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cpanalysis.iteration.law import Law
from cpanalysis.iteration.law_run import LawRun
from cpanalysis.iteration.runs import Neighbourhood
from cpanalysis.spectra import Curvature, Route
from cpanalysis.tensors.curvature import PointKind, undecided_entries
from cpanalysis.tensors.drift import DriftLaw, drift_law
from cpanalysis.tensors.flat import Flat, Valley, null_space
from cpanalysis.tensors.kink import kink_law
from cpanalysis.tensors.limit import WIDEST_SPREAD, Limit, limit_of
from cpanalysis.tensors.linearization import Linearization
from cpsolvers import Als, EmAls, Status
from cpsolvers.engine import ModelPoint, Stopping, Sweep, diverging_terms, drive, in_missing_entries

# A run under a power law has at most so many sweeps and flops, and starts where it can gain this factor in k.
_SWEEPS, _RUN_FLOPS, _SPAN = 3000, 8e9, 30
# So many sweeps show whether a model moves at the pace that its law expects.
_TRIAL_SWEEPS = 40
# A start lies on the law's course if its excess is within this share of the law's.
_ON_COURSE = 0.05
# Runs at a kink start this close, so that no other loading meets or leaves zero.
_KINK_RADIUS = 1e-6


class SingularPoint:
    """What can be said at such a point. Each part is computed on first use."""

    def __init__(
        self, linear: Linearization, kind: PointKind, curvature: Curvature | None, route: Route, limit: Limit | None
    ) -> None:
        self._linear, self._point, self._kind, self._curvature = linear, linear.point, kind, curvature
        self._route, self._known_limit, self._kinks = route, limit, dict[Sweep, tuple[Law, NDArray | None]]()

    @cached_property
    def _suspects(self) -> list[int]:
        is_open = self._kind in (PointKind.DEGENERATE, PointKind.NOT_STATIONARY)
        return diverging_terms(self._point, suspected=is_open)

    @cached_property
    def limit(self) -> Limit | None:
        """Where components that cancel each other are heading. It has no groups if that is a finite minimum."""
        return self._known_limit or (limit_of(self._point) if self._suspects else None)

    @property
    def diverging(self) -> list[int]:
        """The components that diverge: by proof if a limit was found, and otherwise by their looks."""
        return sorted(row for group in self.limit.groups for row in group) if self.limit else self._suspects

    @cached_property
    def _flat(self) -> Flat | None:
        if self._curvature is None or self._kind is PointKind.SADDLE or self._suspects:
            return None
        if self._kind is PointKind.KINK:
            return Flat(self._linear, self._curvature)
        return null_space(self._linear, self._curvature, self._route)

    @cached_property
    def _valley_law(self) -> Law | None:
        return Valley(self._flat.linear).law() if self._flat and self._flat.linear.flat.size else None

    @property
    def minimum(self) -> Flat | None:
        """The point, if f rises quadratically across all the directions along which it is not constant."""
        return None if self._valley_law else self._flat

    @cached_property
    def undecided(self) -> NDArray:
        """The loadings that make such a minimum a kink."""
        return undecided_entries(*self.minimum) if self.minimum else np.zeros(0, bool)

    def law(self, sweep: Sweep) -> Law:
        """That of a sweep, unless the point is on a smooth continuum, where its Jacobian gives it."""
        if self.undecided.any():
            return self._kink(sweep)[0]
        is_als = type(sweep) is Als or (type(sweep) is EmAls and self._point.problem.data.is_uniform)
        if self.limit and self.limit.groups:
            law = drift_law(self.limit, imputing=not is_als) if type(sweep) in (Als, EmAls) else None
            why = "its groups do not keep one pace" if type(sweep) in (Als, EmAls) else "the law is derived for ALS"
            note = f"the limit is known, but not the speed of the approach: {why}"
            return law or Law(relative_error=self.limit.relative_error, groups=self.limit.groups, note=note)
        if (found := self._valley_law) is not None:
            is_derived = is_als or found.exponent is None
            return found if is_derived else Law(note="the minimum is quartic, and its law is derived for ALS alone")
        return Law(note=self._why_none())

    def _kink(self, sweep: Sweep) -> tuple[Law, NDArray | None]:
        if sweep not in self._kinks and self.minimum:
            self._kinks[sweep] = kink_law(self.minimum.linear, self.undecided, sweep)
        return self._kinks[sweep]

    def _why_none(self) -> str:
        point, problem = self._point, self._point.problem
        if self.limit:
            return (
                "the components that cancel each other do not diverge, but lead to a distant minimum with relative "
                f"error {self.limit.relative_error:.8g}"
            )
        if self._suspects and in_missing_entries(point, self._suspects):
            return "components diverge by growing in the missing entries, for which there is no limit model"
        if self._suspects and problem.structure.shared_modes:
            return "terms diverge, and a limit model is known only for the components of CP"
        if self._suspects:
            within = " that lies strictly within the constraints" * bool(problem.constraints)
            return f"components diverge, but no isolated limit model{within} was found for them"
        if self._kind is PointKind.SADDLE:
            return "this is a saddle point, which ALS leaves"
        if self._kind is PointKind.NOT_STATIONARY:
            return f"the point is not stationary (scale-free gradient {point.gradient_norm:.2g})"
        if self._curvature is None:
            return "the point is degenerate: even with the other modes fixed, a mode's loadings are not determined"
        return "the point is degenerate, and the null vectors of its Hessian could not be set apart"

    def kink_neighbourhood(self, sweep: Sweep, seed: int | None) -> Neighbourhood | None:
        """Starts on the side from which the sweep is slowest."""
        if not self.undecided.any() or (slowest := self._kink(sweep)[1]) is None:
            return None
        point, moving = self._point, self._linear.active.free | self.undecided

        def beside(error: NDArray) -> NDArray:
            return slowest + 1e-2 * moving * error / np.linalg.norm(error)

        radius = _KINK_RADIUS * float(np.linalg.norm(point.x))
        return Neighbourhood(point.x, point.at, beside, radius, point.f_noise / 30, 2 * self._sweeps, seed)

    @property
    def _sweeps(self) -> int:
        return int(np.clip(_RUN_FLOPS / self._point.problem.pass_flops, _SWEEPS / 10, _SWEEPS))

    def run(self, name: str, sweep: Sweep, law: Law) -> LawRun | None:
        """A real run from close to the limit, if the law is a power whose progress rounding does not hide."""
        if law.constant is None or (ends := self._start_and_limit(law)) is None:
            return None
        return LawRun(name, law, _objectives(sweep, ends[0], self._sweeps) - ends[1].f)

    def _start_and_limit(self, law: Law) -> tuple[ModelPoint, ModelPoint] | None:
        if isinstance(law, DriftLaw) and self.limit:
            age = max(self._sweeps / _SPAN, law.age_with_spreads_below(WIDEST_SPREAD))
            # In a flat valley the expansion in the spread holds only further on, where a run may gain nothing to see.
            while True:
                start, excess = self.limit.model_at(law.spreads_at(age)), law.error_at(age)
                if excess - law.error_at(age + self._sweeps / 2) < 3 * start.f_noise:
                    return None
                if abs(start.f - self.limit.point.f - excess) <= _ON_COURSE * excess:
                    return start, self.limit.point
                age *= 2
        on_floor = self._flat and Valley(self._flat.linear).start()
        return (on_floor, self._point) if on_floor else None


def _objectives(sweep: Sweep, start: ModelPoint, sweeps: int) -> NDArray:
    _, status, history = drive(sweep, start, Stopping(0, sweeps, check_every=sweeps))
    if status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return history.objective


def is_on_course(point: ModelPoint, sweep: Sweep, law: Law, limit: Limit) -> bool:
    """Whether the sweep moves a model at the pace that the law has at its excess. One that is further out may not."""
    if law.constant is None or (excess := point.f - limit.point.f) < -point.f_noise:
        return False
    if excess <= 0 or excess - law.error_after(_TRIAL_SWEEPS / 2, excess) < 10 * point.f_noise:
        return True  # it is so close to the limit that rounding hides its pace
    return not LawRun("", law, _objectives(sweep, point, _TRIAL_SWEEPS) - limit.point.f).contradicts
