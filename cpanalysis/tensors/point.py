"""A point of a tensor's problem: its kind, its law and, at a minimum, the rate of each method."""

from functools import cached_property
from typing import Any

from cpanalysis.iteration.law import Law
from cpanalysis.iteration.local import FixedPoint
from cpanalysis.iteration.rates import Rate, leading_rate
from cpanalysis.spectra import Curvature, Route
from cpanalysis.tensors.curvature import PointKind, classify
from cpanalysis.tensors.descent import TABLE, DescentRates
from cpanalysis.tensors.flat import Flat
from cpanalysis.tensors.iteration import TensorIteration
from cpanalysis.tensors.limit import Limit
from cpanalysis.tensors.linearization import Linearization
from cpanalysis.tensors.perturbation import Perturbation
from cpanalysis.tensors.relaxation import optimal_relaxation
from cpanalysis.tensors.singular import SingularPoint
from cpsolvers import Als, Her, Method, Multiplicative, Relaxed, Stationary, SteepestDescent
from cpsolvers.engine import SWEEPS, GaussNewtonCg, ModelPoint, Requirement, Sweep, make_method
from cptheory import HypothesisError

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
