"""`analyze`: from a tensor to its point x*, and all that is known of the convergence there.

A `Search` finds the point, and its `TensorPoint` classifies it. `Analysis` adds to the engine's rates
and runs what only a tensor has: the model, H and M in the tensor's own units, standard errors, the
diagnosis and the next step.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cpanalysis.engine.convergence import Convergence
from cpanalysis.engine.law import LawKind
from cpanalysis.engine.rates import Rate
from cpanalysis.engine.spectra import Operator, Route, dense_for
from cpanalysis.interop import as_model
from cpanalysis.limits import LimitError
from cpanalysis.model import Model
from cpanalysis.results import Progress
from cpanalysis.tensor.commands import Invocation
from cpanalysis.tensor.components import about_removal
from cpanalysis.tensor.diagnosis import Diagnosis, diagnose
from cpanalysis.tensor.divergence import Divergence, LimitModel
from cpanalysis.tensor.linearization import Linearization
from cpanalysis.tensor.minima import Minimum
from cpanalysis.tensor.next_steps import (
    NextStep,
    about_better_minimum,
    about_no_minimum,
    about_starts,
    fresh_fit,
    remedy,
)
from cpanalysis.tensor.options import GivenOptions, takes_problem_options
from cpanalysis.tensor.point import TensorPoint, sweep_of
from cpanalysis.tensor.posing import PosedProblem, is_rank, pose
from cpanalysis.tensor.search import Search
from cpanalysis.tensor.smooth import SmoothMinimum
from cpanalysis.tensor.uncertainty import is_affordable, standard_errors
from cpanalysis.wording import speed
from cpsolvers import Method
from cpsolvers.engine import NONNEGATIVE_FACTORS, Sweep
from cptheory import HypothesisError


@takes_problem_options
def analyze(
    tensor: Any,
    rank: Any = None,
    *,
    init: Any = None,
    seed: int | None = 0,
    problem: GivenOptions,
    starts: int | None = None,
    base: str | Sweep = "als",
    all_runs: bool = False,
    polish: bool = True,
    max_iter: int = 2000,
    route: Route = "auto",
    progress: Progress | None = None,
) -> "Analysis":
    """Find the best minimum, or polish a model, and analyze the convergence there. Parts are computed on first use.

    Args:
        tensor: As for `fit`.
        rank: A rank or `BlockTerms`, to fit first. Or a model: a run, a list of factors, a TensorLy or pyttb
            model, or a model file. Unless `nonnegative` is given, another tool's model is kept nonnegative if it
            looks so.
        init: The start of that fit, as for `fit`.
        seed: Seeds the start of the fit and those of the measured runs.
        problem: The options of the problem.
        starts: The number of fresh starts in the search for the best minimum; by default, as many as it needs.
            With 1, the point is the one that `fit` finds.
        base: The iteration that `rho`, the verdict and the tables are about: "als", "emals", "mu", "hals", "ahals"
            or "bgd", or a `Sweep` of your own.
        all_runs: Whether a summary waits for every run and rate, and not only for those that fit a budget of work.
        polish: Whether to move a given model to x*. Without it, a model that is not stationary gets no rate.
        max_iter: Limits the fit or the polishing.
        route: "dense" or "matrix-free" eigenvalues; by default the size decides.
        progress: Called with a line of text as each part is computed.

    Returns:
        The analysis: the verdict, the law, the rates and the runs that bear them out.

    Example:
        >>> import cpanalysis as cpa
        >>> a = cpa.analyze(cpa.gallery.collinear((8, 7, 6), 3, c=0.7), 3, starts=1)
        >>> print(a.point, a.law.kind, a.rates["saa1-als"].rho < a.rho < 1)
        minimum linear True

    References:
        De Sterck and He, On the asymptotic linear convergence speed of Anderson acceleration, Nesterov acceleration,
        and nonlinear GMRES, SIAM Journal on Scientific Computing 43, 2021.
    """
    if is_rank(rank):
        posed = pose(tensor, rank, init, problem)
    elif init is None:
        is_a_fit = not isinstance(rank, list | tuple)  # bare factors may be a mere start
        posed = pose(tensor, None, as_model(rank), problem, is_a_fit=is_a_fit)
    else:
        raise ValueError("give either a model, or a rank with its init, not a model and an init")
    return Analysis(
        posed,
        seed=seed,
        polish=polish,
        max_iter=max_iter,
        route=route,
        progress=progress,
        starts=starts,
        all_runs=all_runs,
        base=base,
    )


class Analysis(Convergence):
    """The convergence of ALS and its relatives at the balanced point x* of a tensor.

    Vectors and operators use x = (vec A_1, ..., vec A_N) in the tensor's own units, with each factor stacked by
    columns, and real and imaginary parts interleaved if it is complex. Entries that a constraint holds at zero are
    left out, unless the base map never reaches them: see `free`.

    Example:
        >>> analysis = cpa.analyze(cpa.gallery.collinear((6, 5, 4), 2, 0.5), 2, starts=1)
        >>> analysis.rates["saa1-als"].rho < analysis.rho < 1
        True

    References:
        De Sterck and He, arXiv:2007.01996.
    """

    _fixed_point: TensorPoint

    def __init__(
        self,
        posed: PosedProblem,
        *,
        seed: int | None = 0,
        polish: bool = True,
        max_iter: int = 2000,
        route: Route = "auto",
        progress: Progress | None = None,
        starts: int | None = None,
        all_runs: bool = False,
        base: str | Sweep = "als",
    ) -> None:
        sweep = sweep_of(base)
        if posed.may_be_nonnegative and NONNEGATIVE_FACTORS in sweep.requires:
            # The model was fitted by this sweep, so it was fitted under nonnegativity.
            posed = posed.under(nonnegative=tuple(range(posed.problem.structure.order)))
        posed.require(sweep, str(sweep))
        dense_for(route, 0, 0)  # refuses an unknown route before any work

        iterations = max_iter if polish else 0
        search = Search(posed, starts, seed=seed, max_iter=iterations, route=route, base=base, progress=progress)
        settings = {"init": _init_of(posed), "polish": polish, "max_iter": max_iter, "all_runs": all_runs}
        self._define(search.locate(keep_partial=True), settings, Invocation())

    @classmethod
    def _at(
        cls, search: Search, settings: Mapping[str, Any] | None = None, invocation: Invocation | None = None
    ) -> "Analysis":
        """The analysis of a point that a search has located. `settings` are any that the search does not show."""
        analysis = cls.__new__(cls)
        analysis._define(search, settings or {}, invocation or Invocation())
        return analysis

    def _define(self, search: Search, given: Mapping[str, Any], invocation: Invocation) -> None:
        settings: dict[str, Any] = {
            "init": _init_of(search.posed),
            "seed": search.seed,
            "polish": True,
            "max_iter": search.max_iter,
            "route": search.route,
            "starts": search.wanted_starts,
            "base": str(search.local.base_map),
            "all_runs": False,
            **search.posed.options.to_dict(),
            **given,
        }
        all_runs = settings["all_runs"]
        super().__init__(search.local, settings=settings, seed=search.seed, all_runs=all_runs, progress=search.progress)
        self.source = search.posed.source
        self.run = search.run
        """The fit that led to x*."""
        self._search = search
        self._point = search.local.point
        self._problem = self._point.problem
        self._invocation = invocation

    @property
    def condition_number(self) -> float | None:
        """Kappa-bar: the Hessian's largest eigenvalue over its smallest, leaving out its null vectors."""
        return self._regime.condition_number if isinstance(self._regime, SmoothMinimum) else None

    @property
    def _linear(self) -> Linearization:
        linear = self._fixed_point.linear
        return linear.interior if self._fixed_point.base_map.is_interior else linear

    @property
    def minima(self) -> list[Minimum]:
        """The distinct minima that the starts found, best first."""
        return self._search.minima

    @property
    def model(self) -> Model:
        """The model at x*."""
        return self.run.model

    @property
    def factors(self) -> list[NDArray]:
        """The factors at x*, with one matrix for each mode."""
        return self.run.factors

    @property
    def relative_error(self) -> float:
        """The norm of the residual at x*, over that of the tensor."""
        return self.run.relative_error

    @property
    def x(self) -> NDArray:
        """x* as a flat real vector."""
        return self._problem.factor_unit * self._linear.x

    @property
    def free(self) -> NDArray:
        """The entries of (vec A_1, ..., vec A_N) that vectors and operators have: all but those held at zero."""
        return self._linear.active.free.copy()

    def _remarks(self) -> Iterator[str]:
        """After the regime's verdict: other base maps, what the starts found, and what to do."""
        for name, rate in self.summary.others.items():
            yield _about_rival(name, self._regime.others[name], rate)
        if self._regime.iteration is not None:
            yield about_removal(self._point)
        if self._is_minimum:
            yield about_starts(self._search)
        elif self._fixed_point.diverging:
            yield about_no_minimum(self._search)

        if self._is_minimum or self.next_step is None:
            yield self._better_minimum
        else:
            yield self.next_step.text

    @property
    def _is_minimum(self) -> bool:
        """Whether the base map has a law of convergence to this very point."""
        if self._regime.iteration is not None:
            return True
        return self.law.kind is not LawKind.UNKNOWN and not self.law.groups

    @cached_property
    def _better_minimum(self) -> str:
        """A given model is compared with a search, unless the user has asked for this one point."""
        if self._search.given is None or not self._settings["polish"] or self._settings["starts"]:
            return ""
        self._report("looking for a better minimum")
        return about_better_minimum(self._search)

    def standard_errors(self, kind: str = "sandwich") -> list[NDArray]:
        """The standard errors of the loadings, for the columns of `factors` scaled to unit norm.

        Args:
            kind: "sandwich" holds however unevenly the noise is spread over the entries. "classical" assumes that
                its variance is everywhere the same multiple of the one that the loss and the weights imply.

        Returns:
            One I_n x R array for each mode. A loading that is fixed, or held at zero, has the error 0.

        Example:
            >>> import cpanalysis as cpa
            >>> a = cpa.analyze(cpa.gallery.random_cp((6, 5, 4), 2, noise=0.05), 2, starts=1)
            >>> [errors.shape for errors in a.standard_errors()]
            [(6, 2), (5, 2), (4, 2)]

        References:
            MacKinnon and White, Some heteroskedasticity-consistent covariance matrix estimators with improved finite
            sample properties, Journal of Econometrics 29, 1985.
        """
        return standard_errors(self._fixed_point, kind)

    @cached_property
    def affordable_standard_errors(self) -> list[NDArray] | None:
        """Those that a summary shows: None if there are none, or if they would take more than about a second."""
        if not is_affordable(self._fixed_point):
            return None
        try:
            return self.standard_errors()
        except (HypothesisError, LimitError, np.linalg.LinAlgError):
            return None

    @cached_property
    def limit(self) -> LimitModel | None:
        """If components diverge, the model that they tend to, with a forecast. Otherwise None."""
        return self._regime.limit_model(self._search.posed) if isinstance(self._regime, Divergence) else None

    @cached_property
    def next_step(self) -> NextStep | None:
        """What to paste: at a minimum for a fresh fit of it, and elsewhere for a problem that has one."""
        can_be_lowered = self.law.dimension > 0 and self.diagnosis.rank_too_high
        if self._is_minimum and not can_be_lowered:
            return fresh_fit(self._search, self._invocation)
        self._report("looking for a remedy")
        return remedy(self._search, self._invocation)

    def _fresh_advice(self) -> str:
        return "" if self.next_step is None else self.next_step.text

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
        """q' = I - M^-1 H, which at a stationary point is the Jacobian of an ALS sweep; or that of another `base`."""
        return self.jacobian_of(self.base)

    @property
    def null_space(self) -> NDArray:
        """Orthonormal columns that span the scaling directions."""
        return self._linear.null

    def jacobian_of(self, method: str | Method, **options: Any) -> Operator:
        """Find the Jacobian of another method's step at the solution.

        Args:
            method: A method whose step is one fixed map, such as "hals", "sor-als", "gn-cg-const", or "sd" with its
                `alpha`.
            options: Settings of the method, as for `fit`.

        Returns:
            The Jacobian, as an operator.
        """
        return self._linear.jacobian(self._method(method, options))

    def step(self, x: ArrayLike, method: str | Method = "als", **options: Any) -> NDArray:
        """Take one step of a method. This is the map that `jacobian_of` differentiates.

        Args:
            x: The flat vector from which to step, laid out like the attribute `x`.
            method: The name of a method, or the method itself.
            options: Settings of the method, as for `fit`.

        Returns:
            The next iterate, in the same layout.
        """
        unit = self._problem.factor_unit
        linear = self._linear
        flat = np.asarray(x, float)
        if flat.shape != (linear.size,):
            raise ValueError(f"x must have shape {(linear.size,)}, not {flat.shape}")
        iterates = self._method(method, options).iterates(linear.at(flat / unit))
        return unit * linear.active.restrict(next(iterates).x)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        """What the rates do not say: divergence, excess rank, congruence, and where the slowness lies."""
        return diagnose(self._search, self.affordable_standard_errors, self._invocation)

    def _own_fields(self) -> dict[str, Any]:
        curvature = self._fixed_point.curvature
        hessian = None
        if curvature is not None:
            hessian = {name: getattr(curvature, name) for name in ("smallest", "largest", "route", "residual")}
        return {
            "relative_error": self.relative_error,
            "condition_number": self.condition_number,
            "unknowns": self._linear.size,
            "fit": self.run.summary(),
            "hessian": hessian,
            "limit": None if self.limit is None else self.limit.to_dict(),
            "diagnosis": self.diagnosis.to_dict(),
            "minima": [{"relative_error": each.relative_error, "starts": each.starts} for each in self.minima],
            "search": self._search.to_dict(),
            "next_step": None if self.next_step is None else self.next_step.to_dict(),
        }


def _init_of(posed: PosedProblem) -> str:
    return posed.init if isinstance(posed.init, str) else "a given model"


def _about_rival(name: str, who: str, rate: Rate) -> str:
    if rate.rho is None:
        return f"{who} has a rate of its own; base={name!r} (--base {name}) analyzes it."
    return f"{who} converges {speed(rate.rho, rate.error or 0.0)}."
