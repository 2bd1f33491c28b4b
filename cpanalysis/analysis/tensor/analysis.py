"""`analyze`: from a tensor to its point x*, its linearization there, and predicted and measured rates."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import cptheory
from cpanalysis.analysis.advice import Advice
from cpanalysis.analysis.forecast import Forecaster
from cpanalysis.analysis.invocation import Invocation
from cpanalysis.analysis.on_demand import OnDemand
from cpanalysis.analysis.outlook import Outlook
from cpanalysis.analysis.runs import MeasuredRun
from cpanalysis.analysis.tensor.at_a_point import AtAPoint
from cpanalysis.analysis.tensor.diagnosis import Diagnosis, diagnose
from cpanalysis.analysis.tensor.next_steps import NextStep, fresh_fit, remedy
from cpanalysis.analysis.tensor.runs import TensorRuns
from cpanalysis.analysis.tensor.verdict import with_rate, without_rate
from cpanalysis.display.displayed import Progress
from cpanalysis.fitting.locate import Locator
from cpanalysis.fitting.minima import Minimum
from cpanalysis.fitting.posing import Modes, Posed, is_rank, pose, require_applicable
from cpanalysis.interop import as_model
from cpanalysis.linear.als_fields import AlsFields
from cpanalysis.linear.fields import Field
from cpanalysis.linear.krylov import start_vector
from cpanalysis.linear.linearization import Linearization
from cpanalysis.linear.method_rates import jacobian_of
from cpanalysis.linear.operator import Operator
from cpanalysis.linear.rates import Rate
from cpanalysis.linear.spectrum import DENSE_UP_TO, Route, dense_for
from cpanalysis.model import Model
from cpsolvers import Als, Method
from cpsolvers.engine import make_method

# A summary has the sharp bound for so many steps, if a product with H takes less than this effort.
_BOUND_STEPS, _BOUND_PRODUCT = 40, 2e-3
# Above this effort it leaves out what takes thousands of products: fields of values, and rates on crowded spectra.
_BRIEF_PRODUCT, _CROWDED = 5e-3, ("sngmres0-als", "sngmres1-als", "sngmresr1-als", "sngmresr2-als", "sor-", "sher-")
_LEFT_OUT = "not computed, to save time: use --all-runs, or read a.{}[name] in Python"


class Analysis(AtAPoint):
    """The convergence of ALS and its relatives at the balanced point x* of a tensor.

    Vectors and operators use x = (vec A_1, ..., vec A_N) in the tensor's own units, with each factor stacked by
    columns, and real and imaginary parts interleaved if it is complex. Entries that a constraint holds at zero are
    left out: see `free`.
    """

    def __init__(
        self,
        posed: Posed,
        *,
        seed: int | None = 0,
        polish: bool = True,
        max_iter: int = 2000,
        route: Route = "auto",
        progress: Progress | None = None,
        starts: int | None = None,
        all_runs: bool = False,
    ) -> None:
        self._dense = dense_for(route, posed.problem.structure.unknowns, DENSE_UP_TO)
        self.source, self._seed, self._progress, self._all_runs = posed.source, seed, progress, all_runs
        init = posed.init if isinstance(posed.init, str) else "a given model"
        self._settings = {"init": init, "seed": seed, "polish": polish, "max_iter": max_iter, "route": route}
        self._settings |= {"starts": starts}
        self._invocation = Invocation()
        self._located = Locator(seed, max_iter if polish else 0, route, progress)(posed, starts)
        self.run, self._local = self._located.run, self._located.local
        """The fit that led to x*."""
        self._point, self._problem = self._local.point, self._local.point.problem

    def __getstate__(self) -> dict[str, Any]:
        """Rates, runs and the diagnosis are kept. What holds operators is built again on first use."""
        dropped = ("_fields", "field_of_values", "_runs", "_progress")
        return {name: value for name, value in self.__dict__.items() if name not in dropped}

    @property
    def _linear(self) -> Linearization:
        return self._local.linear

    @property
    def minima(self) -> list[Minimum]:
        """The distinct minima that the starts found, best first."""
        return self._located.searched.minima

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
        return self._problem.factor_unit * self._linear.x

    @property
    def free(self) -> NDArray:
        """The entries of (vec A_1, ..., vec A_N) that vectors and operators have: all but those held at zero."""
        return self._linear.face.free.copy()

    @property
    def verdict(self) -> str:
        if self._spectrum is not None:
            return with_rate(self._located, self._spectrum) + self._contradiction()
        reason, step = without_rate(self._located, self.diagnosis), self.next_step
        return f"{reason} {step.text}" if step else reason

    @cached_property
    def next_step(self) -> NextStep | None:
        """What to paste: at a minimum for a fresh fit of it, and elsewhere for a problem that has one."""
        if self._spectrum is not None:
            return fresh_fit(self._located, self._invocation)
        self._report("looking for a remedy")
        return remedy(self._located, self._invocation, diverges=bool(self.diagnosis.diverging))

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
        return jacobian_of(self._linear, self._method(method, options))

    def step(self, x: ArrayLike, method: str | Method = "als", **options: Any) -> NDArray:
        """One step of a method from the flat vector x: the map that `jacobian_of` differentiates."""
        unit, flat, linear = self._problem.factor_unit, np.asarray(x, float), self._linear
        if flat.shape != (linear.size,):
            raise ValueError(f"x must have shape {(linear.size,)}, not {flat.shape}")
        return unit * linear.face.restrict(next(self._method(method, options).iterates(linear.at(flat / unit))).x)

    def _method(self, method: str | Method, options: dict[str, Any]) -> Method:
        require_applicable(chosen := make_method(method, **options), str(method), self._problem)
        return chosen

    def companion(self, scheme: str = "saa1", beta: ArrayLike | None = None) -> NDArray:
        """The companion matrix T of a scheme on ALS, by default at the optimal coefficients."""
        return cptheory.companion_matrix(self.jacobian.toarray(), scheme, self._coefficients(scheme, beta))

    @cached_property
    def _fields(self) -> AlsFields:
        self._required_spectrum()
        return AlsFields(self._linear, self._dense)

    @cached_property
    def field_of_values(self) -> Mapping[str, Field]:
        return OnDemand(("euclidean", "energy") if self._local.rates else (), self._field)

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

    def gmres_bound(self, steps: int = 50) -> NDArray:
        """Upper bounds on `gmres("linearized", steps)` for every start, wherever the field of values lies.

        Each is the norm of a residual polynomial of B, and is usually within a step or two of what GMRES does.
        """
        return self._fields.gmres_bound(steps, self._required_spectrum(), self._local.route)

    def _forecaster(self, method: str, options: dict[str, Any]) -> tuple[Method, Forecaster]:
        return (chosen := self._method(method, options)), self._runs.forecaster(method, chosen)

    @cached_property
    def _runs(self) -> TensorRuns:
        return TensorRuns(self._linear, self._required_spectrum().leading, self.rates, self._seed)

    @cached_property
    def runs(self) -> Mapping[str, MeasuredRun]:
        """Each is made when it is first read. A summary holds those that fit a budget of work."""
        return OnDemand(self._runs.names if self.rates else [], self._run)

    @property
    def _outlook(self) -> Outlook | None:
        return self._runs.outlook if self.rates else None

    def _summary_runs(self) -> Mapping[str, MeasuredRun]:
        if self._all_runs or not self.rates:
            return self.runs
        return self._runs.within_budget(self.runs, self._summary_rates())

    @property
    def _is_brief(self) -> bool:
        return bool(self.rates) and not self._all_runs and self._linear.product_effort > _BRIEF_PRODUCT

    def _summary_rates(self) -> Mapping[str, Rate]:
        left_out = [name for name in self.rates if name.startswith(_CROWDED)] if self._is_brief else []
        note = _LEFT_OUT.format("rates")
        return {name: Rate(name, None, note=note) if name in left_out else self.rates[name] for name in self.rates}

    def _summary_fields(self) -> Mapping[str, Field]:
        left_out = Field(note=f"It was {_LEFT_OUT.format('field_of_values')}.")
        return dict.fromkeys(self.field_of_values, left_out) if self._is_brief else self.field_of_values

    def advice(self, tol: float = 1e-10) -> Advice | None:
        """What to run for a fresh fit, and the methods by the time that they take to reach `tol` from near x*."""
        near = super().advice(tol)
        return replace(near, fresh=self.next_step.text) if near and self.next_step else near

    def measure(self, method: str, **options: Any) -> MeasuredRun:
        """A run of any stationary method from near x*, beside `rate(method, **options)`."""
        return self._runs.stationary(self.rate(method, **options))

    def _run(self, name: str) -> MeasuredRun:
        self._report(f"running {name}")
        return self._runs.named(name)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        """What the rates do not say: divergence, excess rank, congruence, and where the slowness lies."""
        order = self._problem.structure.order
        names = list(self.source.mode_names) if self.source else [f"mode {mode}" for mode in range(order)]
        return diagnose(self._located, names)

    def _later_fields(self) -> dict[str, Any]:
        is_affordable = self.rates and self._linear.product_effort < _BOUND_PRODUCT
        self._report("bound on GMRES")
        return {"gmres_bound": self._summary_bound.tolist() if is_affordable else None}

    @cached_property
    def _summary_bound(self) -> NDArray:
        return self.gmres_bound(_BOUND_STEPS)

    def _own_fields(self) -> dict[str, Any]:
        curvature = self._local.curvature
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
            "minima": [{"relative_error": m.relative_error, "starts": m.starts} for m in self.minima],
            "search": self._located.searched.to_dict(),
            "next_step": self.next_step and self.next_step.to_dict(),
        }


def analyze(
    tensor: Any,
    rank: Any = None,
    *,
    init: Any = None,
    seed: int | None = 0,
    mask: Any = None,
    nonnegative: Modes | None = None,
    ridge: float | None = None,
    starts: int | None = None,
    all_runs: bool = False,
    polish: bool = True,
    max_iter: int = 2000,
    route: Route = "auto",
    progress: Progress | None = None,
) -> Analysis:
    """Find the best minimum, or polish a model, and analyze the convergence there. Parts are computed on first use.

    Args:
        tensor: As for `fit`.
        rank: A rank or `BlockTerms`, to fit first. Or a model: a run, a list of factors, a TensorLy or pyttb
            model, or a model file.
        init: The start of that fit, as for `fit`.
        seed: Seeds the start of the fit and those of the measured runs.
        mask: True where an entry is observed.
        nonnegative, ridge: As for `fit`. Unless `nonnegative` is given, another tool's model is kept nonnegative if
            it looks so.
        starts: The number of fresh starts in the search for the best minimum; by default, as many as it needs.
            With 1, the point is the one that `fit` finds.
        all_runs: Whether a summary waits for every run and rate, and not only for those that fit a budget of work.
        polish: Whether to move a given model to x*. Without it, a model that is not stationary gets no rate.
        max_iter: Limits the fit or the polishing.
        route: "dense" or "matrix-free" eigenvalues; by default the size decides.
        progress: Called with a line of text as each part is computed.
    """
    is_a_fit = not is_rank(rank) and not isinstance(rank, list | tuple)
    if not is_rank(rank):
        if init is not None:
            raise ValueError("give either a model, or a rank with its init, not a model and an init")
        rank, init = None, as_model(rank)
    posed = pose(tensor, rank, init, mask, nonnegative, ridge)._replace(is_a_fit=is_a_fit)
    settings: dict[str, Any] = {"max_iter": max_iter, "route": route, "starts": starts, "all_runs": all_runs}
    analysis = Analysis(posed, seed=seed, polish=polish, progress=progress, **settings)
    analysis._invocation = Invocation(masked=mask is not None)
    return analysis
