"""The law at a point that is not a proper minimum: where components diverge, H is singular, or the sweep has a kink.

A point of a tensor's problem: its kind, its law and, at a minimum, the rate of each method.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.law import Law, LawRun
from cpanalysis.engine.local import FixedPoint
from cpanalysis.engine.rates import Rate, leading_rate
from cpanalysis.engine.runs import Neighbourhood
from cpanalysis.engine.spectra import Curvature, Route
from cpanalysis.tensor.curvature import Perturbation, PointKind, classify, undecided_entries
from cpanalysis.tensor.iteration import TensorIteration
from cpanalysis.tensor.kink import kink_law
from cpanalysis.tensor.limit import WIDEST_SPREAD, DriftLaw, Limit, drift_law, limit_of
from cpanalysis.tensor.linearization import Linearization
from cpanalysis.tensor.rates import TABLE, DescentRates, optimal_relaxation
from cpanalysis.tensor.valley import Flat, Valley, null_space
from cpsolvers import Als, EmAls, Her, Method, Multiplicative, Relaxed, Stationary, Status, SteepestDescent
from cpsolvers.engine import (
    SWEEPS,
    GaussNewtonCg,
    ModelPoint,
    Requirement,
    Stopping,
    Sweep,
    diverging_terms,
    drive,
    in_missing_entries,
    make_method,
)
from cptheory import HypothesisError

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


# Runs of Gauss-Newton solve this tightly, since the rate is that of exact steps.
_EXACT_STEPS = 1e-8


class TensorPoint(FixedPoint):
    """`diverged` says that the run which led here was heading for infinity, and `limit` where to, if it is known."""

    base, has_objective, unrated = "als", True, ("auto",)

    def __init__(
        self,
        point: ModelPoint,
        route: Route = "auto",
        *,
        diverged: bool = False,
        base: str = "als",
        limit: Limit | None = None,
    ) -> None:
        self.point, self.route, self._diverged, self.base, self._limit = point, route, diverged, base, limit

    @cached_property
    def _limit(self) -> Limit | None:
        """A pickle leaves out the limit that was given, and it is then fitted again."""
        return None

    @cached_property
    def linear(self) -> Linearization:
        return Linearization(self.point)

    @cached_property
    def _classified(self) -> tuple[PointKind, Curvature | None]:
        return (PointKind.DEGENERATE, None) if self._diverged else classify(self.linear, self.route)

    @property
    def kind(self) -> PointKind:
        return self._classified[0]

    @property
    def curvature(self) -> Curvature | None:
        return self._classified[1]

    @cached_property
    def singular(self) -> SingularPoint | None:
        """What there is to say unless the point is a proper minimum."""
        if self.kind is PointKind.MINIMUM:
            return None
        return SingularPoint(self.linear, *self._classified, self.route, self._limit)

    @property
    def _smooth(self) -> Flat | None:
        """The point, if it is a proper minimum or lies on a continuum of them, and is no kink."""
        if self.singular is None:
            return self.curvature and Flat(self.linear, self.curvature)
        return None if self.singular.undecided.any() else self.singular.minimum

    @cached_property
    def law(self) -> Law:
        if self.singular and not self._smooth:
            return self.singular.law(SWEEPS[self.base])
        iteration = self.iteration_of(SWEEPS[self.base])
        return Law.of(iteration.spectrum, iteration.linear.flat.shape[1])

    @property
    def limit(self) -> Limit | None:
        return self.singular.limit if self.singular else None

    @property
    def diverging(self) -> list[int]:
        return self.singular.diverging if self.singular else []

    @property
    def condition_number(self) -> float | None:
        return smooth.curvature.largest / smooth.curvature.smallest if (smooth := self._smooth) else None

    @cached_property
    def _perturbation(self) -> Perturbation:
        if self._smooth is None:
            raise HypothesisError("the point is not a minimum at which the sweep is smooth")
        return Perturbation(*self._smooth)

    @cached_property
    def _iterations(self) -> dict[Method, TensorIteration]:
        return {}

    @property
    def iteration(self) -> TensorIteration | None:
        return self.iteration_of(self.method(self.base)) if self._smooth else None

    def iteration_of(self, base: Method) -> TensorIteration:
        if base not in self._iterations:
            self._iterations[base] = TensorIteration(base, self._perturbation, self.route)
        return self._iterations[base]

    def iteration_for(self, method: Any) -> TensorIteration:
        while getattr(method, "base", None) is not None:
            method = method.base
        return self.iteration_of(method if isinstance(method, Sweep) else Als())

    @cached_property
    def others(self) -> dict[str, str]:
        problem, found = self.point.problem, {"als": "Plain ALS"}
        if problem.data.loss == "poisson":
            found["mu"] = "The multiplicative update (mu), of which pyttb's cp_apr takes 10 for each block,"
        elif not (problem.constraints.ridge or problem.structure.shared_modes or problem.data.weights is not None):
            if problem.data.missing and not problem.constraints.nonnegative:
                found["emals"] = "TensorLy's parafac, which fills in the missing entries (emals),"
            if not self.unmet(Multiplicative()):
                found["mu"] = "TensorLy's non_negative_parafac, which uses multiplicative updates (mu),"
        return {name: who for name, who in found.items() if name != self.base}

    def method(self, name: Any, **options: Any) -> Method:
        return make_method(name, **options)

    def unmet(self, method: Method) -> Requirement | None:
        return method.unmet(self.point.problem)

    def named(self, accelerator: str) -> str:
        return f"{accelerator}-{self.base}"

    @property
    def listed(self) -> tuple[str, ...]:
        rivals = ("hals", "gn-cg-const", *TABLE) if self.base == "als" else ()
        return (*super().listed, self.named("sor"), self.named("sher"), *self.others, *rivals)

    @property
    def runnable(self) -> tuple[str, ...]:
        return tuple(name for name in self.listed if name != "saa1-sd-short")

    def listed_rate(self, name: str) -> Rate:
        return self._descent.table_entry(name) if name in TABLE else super().listed_rate(name)

    @cached_property
    def _descent(self) -> DescentRates:
        perturbation = self._perturbation
        return DescentRates(perturbation.curvature, perturbation.hessian_error, self.point.problem.curvature_unit)

    @cached_property
    def _relaxations(self) -> dict[Sweep, tuple[float, int]]:
        return {}

    def _relaxation(self, base: Sweep) -> tuple[float, int]:
        if base not in self._relaxations:
            self._relaxations[base] = optimal_relaxation(
                self.iteration_of(base).linear, base, lambda omega: self.iteration_of(Relaxed(base, omega)).spectrum
            )
        return self._relaxations[base]

    def _rate(self, name: Any, method: Method, options: dict[str, Any]) -> Rate:
        match method:
            case SteepestDescent() | Stationary(base=SteepestDescent()):
                return self._descent.rate(str(name), method, lambda base: self.iteration_of(base).spectrum)
            case Relaxed() if isinstance(name, str) and "omega" not in options:
                omega, order = self._relaxation(method.base)
                spectrum = self.iteration_of(Relaxed(method.base, omega)).spectrum
                return leading_rate(name, spectrum, options | {"omega": omega}, order)
            case Her(adaptive=False) if isinstance(name, str) and "beta" not in options:
                omega, order = max(self._relaxation(method.base), (1.0, 1))  # it is over-relaxation by 1 + beta
                spectrum = self.iteration_of(Relaxed(method.base, omega)).spectrum
                return leading_rate(name, spectrum, options | {"beta": omega - 1}, order)
            case Her():
                options = {**options, "beta": method.beta}
            case GaussNewtonCg():
                options = {"cg_tol": _EXACT_STEPS, **options, "damping": method.damping}
        return super()._rate(name, method, options)
