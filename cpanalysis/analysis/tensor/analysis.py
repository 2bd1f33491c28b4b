"""`analyze`: from a tensor to its point x*, its linearization there, and predicted and measured rates."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import cptheory
from cpanalysis.analysis.rates import OnDemand, Rate, per_digit
from cpanalysis.analysis.result import Convergence
from cpanalysis.analysis.runs import NONSTATIONARY, MeasuredRun, Testbed
from cpanalysis.analysis.tensor.diagnosis import Diagnosis, diagnose
from cpanalysis.analysis.tensor.locate import locate
from cpanalysis.analysis.tensor.rates import LISTED, TensorRates, jacobian_of
from cpanalysis.fitting.setup import Posed, Progress, is_rank, pose
from cpanalysis.interop import as_model
from cpanalysis.linear.fields import AlsFields, Field
from cpanalysis.linear.krylov import start_vector
from cpanalysis.linear.linearization import Linearization
from cpanalysis.linear.operator import Operator
from cpanalysis.linear.spectrum import DENSE_UP_TO, OperatorSpectrum, Route, dense_for
from cpanalysis.linear.verdict import Curvature, PointKind, classify
from cpanalysis.model import Model
from cpsolvers import Als, Method, Stationary, Status
from cpsolvers.registry import make_method
from cpsolvers.storage.threads import slab_threads

# A measured run may use about this many flops, within 300 to 5000 iterations.
_RUN_FLOPS = 3e10
_COSTLY_PASS = 1e8
_MAIN_RUNS = ("als", "saa1-als", "aa10-als", "auto")


class Analysis(Convergence[OperatorSpectrum]):
    """The convergence of ALS and its relatives at the balanced point x* of a tensor.

    Vectors and operators use x = (vec A_1, ..., vec A_N) in the tensor's own units, with each factor stacked by
    columns, and real and imaginary parts interleaved if it is complex.
    """

    base, _suffix, _rate_names = "als", "-als", LISTED

    def __init__(
        self,
        posed: Posed,
        *,
        seed: int | None = 0,
        polish: bool = True,
        max_iter: int = 2000,
        route: Route = "auto",
        progress: Progress | None = None,
    ) -> None:
        self._problem, self.source = posed.problem.fresh(), posed.source
        self._dense = dense_for(route, self._problem.structure.unknowns, DENSE_UP_TO)
        self._seed, self._route, self._progress = seed, route, progress
        init = posed.init if isinstance(posed.init, str) else "a given model"
        self._settings = {"init": init, "seed": seed, "polish": polish, "max_iter": max_iter, "route": route}
        located = locate(posed._replace(problem=self._problem), seed, max_iter if polish else 0, progress)
        self.run, self._point, self._given = located
        """The fit that led to x*."""
        self._linear = Linearization(self._point)

    @property
    def model(self) -> Model:
        return self.run.model

    @property
    def factors(self) -> list[NDArray]:
        return self.run.factors

    @property
    def relative_error(self) -> float:
        return self.run.relative_error

    @property
    def x(self) -> NDArray:
        """x* as a flat real vector."""
        return self._problem.factor_unit * self._point.x

    @cached_property
    @slab_threads()
    def _classified(self) -> tuple[PointKind, Curvature | None]:
        if self.run.status is Status.DIVERGED:
            return PointKind.DEGENERATE, None
        self._report("extreme eigenvalues of the Hessian")
        return classify(self._linear, self._route)

    @property
    def point(self) -> PointKind:
        """Only a minimum has rates."""
        return self._classified[0]

    @property
    def condition_number(self) -> float | None:
        """Kappa-bar: the Hessian's largest eigenvalue over its smallest, leaving out the scaling directions."""
        kind, curvature = self._classified
        return curvature.largest / curvature.smallest if curvature and kind is PointKind.MINIMUM else None

    @property
    def verdict(self) -> str:
        if self.rho is not None:
            speed = f"factor {self.rho:.7g}: {per_digit(self.rho):.3g} sweeps per digit"
            return f"x* is a minimum. ALS converges to it with {speed}."
        if self.diagnosis.diverging:
            return "No rate: components diverge, so the fit is heading for a limit that is not a model of this rank."
        return {
            PointKind.SADDLE: "No rate: this is a saddle point, which ALS leaves. Fit again from another start.",
            PointKind.DEGENERATE: "No rate: the point is degenerate. Besides rescaling there are directions in which "
            "the fit does not change, so the factors are not determined.",
            PointKind.NOT_STATIONARY: f"No rate: the point is not stationary (scale-free gradient "
            f"{self.run.gradient_norm:.2g}); {self.run.status.message}.",
        }[self.point]

    @property
    def hessian(self) -> Operator:
        """H, the exact Hessian of f = |T - model|^2 / 2."""
        return self._linear.hessian.times(self._problem.curvature_unit)

    @property
    def block_lower(self) -> Operator:
        """M, the block lower triangle of H with its diagonal blocks."""
        return self._linear.block_lower.times(self._problem.curvature_unit)

    @property
    def jacobian(self) -> Operator:
        """q' = I - M^-1 H, which at a stationary point is the Jacobian of an ALS sweep."""
        return self._linear.sweep_jacobian(Als())

    @property
    def null_space(self) -> NDArray:
        """Orthonormal columns that span the scaling directions."""
        return self._linear.gauge.basis

    def jacobian_of(self, method: str | Method, **options: Any) -> Operator:
        """q' of "hals", "sor-als", "sher-als", "gn-cg-const", "sd" with its `alpha`, and the like."""
        return jacobian_of(self._linear, make_method(method, **options))

    def step(self, x: ArrayLike, method: str | Method = "als", **options: Any) -> NDArray:
        """One step of a method from the flat vector x: the map that `jacobian_of` differentiates."""
        unit, flat = self._problem.factor_unit, np.asarray(x, float)
        if flat.shape != self._point.x.shape:
            raise ValueError(f"x must have shape {self._point.x.shape}, not {flat.shape}")
        return unit * next(make_method(method, **options).iterates(self._point.at(flat / unit))).x

    def companion(self, scheme: str = "saa1", beta: ArrayLike | None = None) -> NDArray:
        """The companion matrix T of a scheme on ALS, by default at the optimal coefficients."""
        return cptheory.companion_matrix(self.jacobian.toarray(), scheme, self._coefficients(scheme, beta))

    @cached_property
    def _rates(self) -> TensorRates | None:
        kind, curvature = self._classified
        return TensorRates(self._linear, curvature, self._route) if curvature and kind is PointKind.MINIMUM else None

    @property
    def _spectrum(self) -> OperatorSpectrum | None:
        return None if self._rates is None else self._rates.spectrum(Als())

    @cached_property
    @slab_threads()
    def rho(self) -> float | None:
        """ALS's asymptotic convergence factor."""
        return super().rho

    @slab_threads()
    def rate(self, method: str | Method, **options: Any) -> Rate:
        chosen, name = make_method(method, **options), str(method)
        if self._rates is None:
            return Rate(name, None, note=self.verdict)
        return self._rates.rate(name, chosen, options)

    def _rate_named(self, name: str) -> Rate:
        return self._rates.table_entry(name) if self._rates and name.endswith("-short") else self.rate(name)

    @cached_property
    def _fields(self) -> AlsFields:
        self._required_spectrum()
        return AlsFields(self._linear, self._dense)

    @cached_property
    def field_of_values(self) -> Mapping[str, Field]:
        return OnDemand(("euclidean", "energy") if self._rates else (), self._field)

    @slab_threads()
    def _field(self, name: str) -> Field:
        self._report(f"{name} field of values")
        return self._fields.euclidean() if name == "euclidean" else self._fields.energy()

    @property
    def projected(self) -> NDArray:
        """B: M^-1 H on an orthonormal basis of its range, equation (6.1) of De Sterck and He."""
        return self._fields.projected

    def gmres(self, system: str = "linearized", steps: int = 50, *, error: ArrayLike | None = None) -> NDArray:
        """Relative residuals of GMRES on M^-1 H x = M^-1 H x*, from a start with this `error` (default: random).

        `system` is "linearized" (5.1), "projected" (6.2), or "energy" for GMRES in the H-norm.
        """
        error = start_vector(self._linear.size) if error is None else np.asarray(error, float)
        return self._fields.gmres(system, error, steps)

    @cached_property
    def _testbed(self) -> Testbed:
        point, problem = self._point, self._problem
        # The region in which the linearization holds shrinks with the gap between rho and 1.
        radius = 1e-3 * min(1.0, 100 * (1 - self._required_spectrum().rho)) * float(np.linalg.norm(point.x))
        max_iter = int(np.clip(_RUN_FLOPS / problem.pass_flops, 300, 5000))
        floor, slowest = point.f_noise / 30, self._required_spectrum().leading.vector.real
        return Testbed(point.x, point.at, self._linear.gauge.project, radius, floor, max_iter, self._seed, slowest)

    @cached_property
    def runs(self) -> Mapping[str, MeasuredRun]:
        """A costly tensor gets only the main ones; `measure` runs any other."""
        names = [
            *(name for name in self.rates if name != "saa1-sd-short"),
            *(f"{n}-als" for n, _ in NONSTATIONARY),
            "auto",
        ]
        if self._problem.data.is_chunked or self._problem.pass_flops > _COSTLY_PASS:
            names = [name for name in names if name in _MAIN_RUNS]
        return OnDemand(names if self.rates else [], self._run)

    def measure(self, method: str, **options: Any) -> MeasuredRun:
        """A run of any stationary method from near x*, beside `rate(method, **options)`."""
        return self._measured(self.rate(method, **options))

    @slab_threads()
    def _measured(self, rate: Rate) -> MeasuredRun:
        options = ({"safeguard": False} if isinstance(make_method(rate.method), Stationary) else {}) | rate.options
        return self._testbed.stationary(lambda: make_method(rate.method, **options), rate, options)

    @slab_threads()
    def _run(self, name: str) -> MeasuredRun:
        self._report(f"running {name}")
        if name in self.rates:
            return self._measured(self.rates[name])
        if name == "auto":
            history = self._testbed.run(make_method(name), 0, 100)
            return MeasuredRun(None, None, history, {}, note="converges superlinearly")
        # NGMRES keeps its line search: without it a short window can stagnate, as restarted GMRES does.
        options = {"safeguard": False} if name.startswith("aa") else {}
        reference = self.rates[dict(NONSTATIONARY)[name.removesuffix("-als")] + "-als"]
        return self._testbed.nonstationary(make_method(name, **options), reference, options)

    @cached_property
    @slab_threads()
    def diagnosis(self) -> Diagnosis:
        """What the rates do not say: divergence, excess rank, congruence, and where the slowness lies."""
        slowest = self._spectrum.leading.vector if self._spectrum and self._spectrum.rho > 1e-6 else None
        order = self._problem.structure.order
        names = list(self.source.mode_names) if self.source else [f"mode {mode}" for mode in range(order)]
        return diagnose(self._point, self.point, self._given, slowest, names)

    def _own_fields(self) -> dict[str, Any]:
        curvature = self._classified[1]
        return {
            "relative_error": self.relative_error,
            "condition_number": self.condition_number,
            "unknowns": self._linear.size,
            "fit": self.run.summary(),
            "hessian": curvature
            and {
                "smallest": curvature.smallest,
                "largest": curvature.largest,
                "route": curvature.route,
                "residual": curvature.residual,
            },
            "diagnosis": self.diagnosis.to_dict(),
        }


def analyze(
    tensor: Any,
    rank: Any = None,
    *,
    init: Any = None,
    seed: int | None = 0,
    mask: Any = None,
    polish: bool = True,
    max_iter: int = 2000,
    route: Route = "auto",
    progress: Progress | None = None,
) -> Analysis:
    """Find or polish a fit, and analyze the convergence there. Each part of the result is computed on first use.

    Args:
        tensor: As for `fit`.
        rank: A rank or `BlockTerms`, to fit first. Or a model: a run, a list of factors, a TensorLy or pyttb
            model, or a model file.
        init: The start of that fit, as for `fit`.
        seed: Seeds the start of the fit and those of the measured runs.
        mask: True where an entry is observed.
        polish: Whether to move a given model to x*. Without it, a model that is not stationary gets no rate.
        max_iter: Limits the fit or the polishing.
        route: "dense" or "matrix-free" eigenvalues; by default the size decides.
        progress: Called with a line of text as each part is computed.
    """
    if not is_rank(rank):
        if init is not None:
            raise ValueError("give either a model, or a rank with its init, not a model and an init")
        rank, init = None, as_model(rank)
    with slab_threads():
        posed = pose(tensor, rank, init, mask)
        return Analysis(posed, seed=seed, polish=polish, max_iter=max_iter, route=route, progress=progress)
