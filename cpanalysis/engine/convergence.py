"""A table whose entries are computed when they are first read.

What every analysis offers, whether of a tensor, a map or a bare spectrum.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from math import inf
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

import cptheory
from cpanalysis.engine.advice import Advice, advise
from cpanalysis.engine.forecast import STARTS, Forecast, check_request, linear_curves
from cpanalysis.engine.iteration import LocalIteration
from cpanalysis.engine.law import Law, LawRun
from cpanalysis.engine.rates import Rate
from cpanalysis.engine.regimes import FixedPoint, Regime
from cpanalysis.engine.runs import (
    FORECASTS,
    NONSTATIONARY,
    MeasuredRun,
    Neighbourhood,
    not_run,
    random_error,
    unguarded,
)
from cpanalysis.engine.spectra import Field, Spectrum, Transient, start_vector, without
from cpanalysis.engine.summary import Summary
from cpanalysis.results import Progress, Result
from cpanalysis.source import Source
from cpsolvers import Method, Stationary
from cpsolvers.engine import slab_threads
from cptheory import Conjectures, ConvergenceError, HypothesisError, Scheme

T = TypeVar("T")


class OnDemand(Mapping[str, T]):
    """A mapping with known keys whose values are computed when first read."""

    def __init__(self, keys: Iterable[str], compute: Callable[[str], T]) -> None:
        self._keys, self._compute = tuple(keys), compute
        self._values: dict[str, T] = {}

    def __getitem__(self, key: str) -> T:
        if key not in self:
            raise KeyError(key)
        if key not in self._values:
            with slab_threads():  # the matrices of an analysis are too small for threads inside BLAS to pay
                self._values[key] = self._compute(key)
        return self._values[key]

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __repr__(self) -> str:
        return repr(dict(self))


class Convergence(Result):
    """The asymptotic convergence of an iteration at its fixed point. Each part is computed on first use.

    Where there is no rate, `rho` is None, the mappings are empty, and `verdict` says why.
    """

    source: Source | None = None
    _local: Any
    _settings: Mapping[str, Any] = {}
    _seed: int | None = 0
    _all_runs = False
    _progress: Progress | None = None

    def __init__(
        self,
        fixed_point: FixedPoint,
        *,
        settings: Mapping[str, Any] | None = None,
        seed: int | None = 0,
        all_runs: bool = False,
        progress: Progress | None = None,
    ) -> None:
        self._fixed_point = self._local = fixed_point
        self._settings, self._seed, self._all_runs, self._progress = settings or {}, seed, all_runs, progress

    @property
    def _regime(self) -> Regime:
        return self._local.regime

    def _remarks(self) -> Iterable[str]:
        """What the verdict says after the regime's own sentences."""
        return ()

    def __getstate__(self) -> dict[str, Any]:
        """Rates and runs are kept. What holds operators is built again on first use."""
        dropped = ("field_of_values", "summary", "_neighbourhood", "_beside_kink", "_progress")
        return {name: value for name, value in self.__dict__.items() if name not in dropped}

    @property
    def base(self) -> str:
        """The key of the unaccelerated iteration in `rates` and `runs`."""
        return self._local.base

    def key(self, accelerator: str) -> str:
        """Find the key under which `rates` and `runs` list an accelerator of the plain iteration.

        Args:
            accelerator: A name such as "saa1".

        Returns:
            The key, which for ALS would be "saa1-als".
        """
        return self._local.named(accelerator)

    @property
    def point(self) -> str:
        """The kind of fixed point, as a string enumeration."""
        return self._local.kind

    @property
    def verdict(self) -> str:
        """The kind of point and the speed of the plain iteration, in a sentence or two."""
        return " ".join(filter(None, [self._regime.verdict, *self._remarks()]))

    @property
    def _spectrum(self) -> Spectrum | None:
        return iteration.spectrum if (iteration := self._regime.iteration) else None

    @property
    def _iteration(self) -> LocalIteration:
        if (iteration := self._regime.iteration) is None:
            raise HypothesisError(self.verdict)
        return iteration

    @property
    def rho(self) -> float | None:
        """The plain iteration's factor, if it has one: usually the spectral radius of q' without its neutral part."""
        return self.law.rho if self._spectrum is None else self._spectrum.rho

    @property
    def law(self) -> Law:
        """How the error of the plain iteration falls: superlinearly, linearly, or as a power."""
        return self._regime.law

    @property
    def eigenvalues(self) -> NDArray:
        """Those of q' without the neutral ones, by falling modulus. The matrix-free route finds only some."""
        return np.empty(0, complex) if self._spectrum is None else self._spectrum.eigenvalues

    @property
    def neutral(self) -> int:
        """The number of eigenvalues 1 left out."""
        return 0 if self._spectrum is None else self._spectrum.neutral

    @property
    def transient(self) -> Transient | None:
        """How long the plain iteration really takes, where rho misleads about that or is unknown."""
        return self._regime.transient

    def rate(self, method: str | Method, **options: Any) -> Rate:
        """Predict the rate of any stationary method. Coefficients that are not given are chosen optimally.

        Args:
            method: The name of a method, or the method itself.
            options: Settings of the method, as for `fit`.

        Returns:
            The rate, or a note on why there is none.
        """
        chosen = self._local.method(method, **options)
        if unmet := self._local.unmet(chosen):
            return Rate(str(method), None, note=f"No rate: method {str(method)!r} {unmet.fault}")
        return self._regime.rate(method, chosen, options)

    @cached_property
    def rates(self) -> Mapping[str, Rate]:
        """The predicted rates of the usual methods."""
        return OnDemand(self._regime.listed, self._listed_rate)

    def _listed_rate(self, name: str) -> Rate:
        self._report(f"rate of {name}")
        try:
            return self._regime.listed_rate(name)
        except ConvergenceError as error:
            return Rate(name, None, note=f"No rate: {error}.")

    @cached_property
    def conjectures(self) -> Conjectures | None:
        """Conjectures 3.1 and 3.2 of De Sterck and He; None if eigenvalues that were not resolved decide them."""
        if not self._spectrum or self._spectrum.rho >= 1 or (best := self.rates[self.key("saa1")].rho) is None:
            return None
        checked = cptheory.check_conjectures(self.eigenvalues, neutral=self.neutral)
        return checked if abs(checked.optimal_rho - best) <= 1e-6 else None

    def companion_spectrum(self, scheme: str = "saa1", beta: Any = None) -> NDArray:
        """Find the eigenvalues of a scheme's companion matrix T.

        Args:
            scheme: The name of a stationary scheme.
            beta: Its coefficients. By default they are the optimal ones.

        Returns:
            The eigenvalues. The largest modulus among them is the scheme's rate.
        """
        beta = self._coefficients(scheme, beta)
        return cptheory.companion_spectrum(self.eigenvalues, scheme, beta, neutral=self.neutral)

    def companion(self, scheme: str = "saa1", beta: ArrayLike | None = None) -> NDArray:
        """Build a scheme's companion matrix T, which advances its last errors by one step.

        Args:
            scheme: The name of a stationary scheme.
            beta: Its coefficients. By default they are the optimal ones.

        Returns:
            The dense matrix.
        """
        return cptheory.companion_matrix(
            self._iteration.system.jacobian.toarray(), scheme, self._coefficients(scheme, beta)
        )

    def _coefficients(self, scheme: str, beta: Any) -> Any:
        spectrum = self._iteration.spectrum
        return spectrum.accelerated(Scheme.parse(scheme)).beta if beta is None else beta

    @cached_property
    def field_of_values(self) -> Mapping[str, Field]:
        """Fields of values of I - q' on its range, with their bounds on GMRES, by inner product."""
        names = (
            () if self._spectrum is None else ("euclidean", "energy") if self._iteration.has_energy else ("euclidean",)
        )
        return OnDemand(names, self._field)

    def _field(self, name: str) -> Field:
        self._report(f"{name} field of values")
        if not self._iteration.has_jacobian:
            return Field(note="A field of values needs the Jacobian, not only its eigenvalues.")
        return self._iteration.system.field(name)

    @property
    def projected(self) -> NDArray:
        """B: I - q' on an orthonormal basis of its range, equation (6.1) of De Sterck and He."""
        return self._iteration.system.whole.matrix

    def gmres(self, system: str = "linearized", steps: int = 50, *, error: ArrayLike | None = None) -> NDArray:
        """Run GMRES on the linearized problem (I - q') x = (I - q') x*.

        Args:
            system: "linearized" for that system itself, "projected" for its restriction to the range of I - q', or
                "energy" for GMRES in the norm of the Hessian.
            steps: The number of steps of GMRES.
            error: The error of the start. By default it is random.

        Returns:
            The residual after each step, relative to the first.

        References:
            De Sterck and He, arXiv:2007.01996, equations (5.1) and (6.2).
        """
        error = start_vector(len(self._iteration.neutral)) if error is None else np.asarray(error, float)
        return self._iteration.system.gmres(system, error, steps)

    def gmres_bound(self, steps: int = 50) -> NDArray:
        """Bound `gmres("linearized", steps)` from above, for every start and wherever the field of values lies.

        Args:
            steps: The number of steps of GMRES.

        Returns:
            The bound after each step. Each is the norm of a residual polynomial, and is usually within a step or two of
            what GMRES does.
        """
        return self._iteration.system.gmres_bound(steps, self._iteration.spectrum.gap)

    def _method(self, name: str | Method, options: Mapping[str, Any]) -> Method:
        """The method, or a ValueError if it cannot take this problem."""
        if unmet := self._local.unmet(method := self._local.method(name, **options)):
            raise unmet.error(name)
        return method

    def _studied(self, name: str | Method, options: dict[str, Any]) -> tuple[Method, dict[str, Any]]:
        """The method as it runs in a study of its speed, and the options that make it so."""
        options = unguarded(self._local.method(name), has_objective=self._local.has_objective) | options
        return self._local.method(name, **options), options

    def forecast(
        self, method: str, digits: float = 6, *, starts: int = STARTS, measure: str = "residual", **options: Any
    ) -> Forecast:
        """Forecast the iterations that AA, NGMRES or Nesterov's method needs near the solution.
        The method runs on the linearized iteration, from random errors. As in `runs`, Anderson acceleration has no
        safeguard unless `safeguard=True` is given.

        Args:
            method: The name of the method, such as "aa5-als".
            digits: The number of decimal digits to gain.
            starts: The number of random errors.
            measure: What is to fall by so many digits: the "residual" |x - q(x)|, or the "gradient".
            options: Settings of the method, as for `fit`.

        Returns:
            The median and the spread of the iterations.
        """
        _, chosen = self._iteration, self._method(method, options)
        check_request(digits, starts, measure)
        if isinstance(chosen, Stationary) and chosen.beta is None:
            options |= self.rate(method, **options).options
        chosen, options = self._studied(method, options)
        if chosen.base_map is None:
            raise ValueError(f"method {method!r} does not accelerate a base map from outside, so it has no forecast")
        iteration = cast(Any, self._regime).iteration_of(chosen.base_map)
        errors = np.array([random_error(len(iteration.neutral), self._seed, k, FORECASTS) for k in range(starts)])
        points = iteration.linear_starts(without(iteration.neutral)(errors))
        return Forecast(method, options, digits, measure, linear_curves(chosen, points, digits, measure))

    @cached_property
    def _neighbourhood(self) -> Neighbourhood | None:
        return self._regime.neighbourhood(self._seed)

    @property
    def _references(self) -> dict[str, str]:
        return {self.key(name): self.key(reference) for name, reference in NONSTATIONARY if self._spectrum}

    @cached_property
    def runs(self) -> Mapping[str, MeasuredRun]:
        """Real runs from near the fixed point. Each is made when it is first read."""
        names = (*self._regime.runnable, *self._references, *self._local.unrated) if self._neighbourhood else ()
        return OnDemand(names, self._run)

    def _run(self, name: str) -> MeasuredRun:
        self._report(f"running {name}")
        method, options = self._studied(name, {})
        near: Any = self._near(method) if name in (*self._regime.others, *self._local.unrated) else self._neighbourhood
        if name in self.rates:
            return self._measured(name, self.rates[name], near)
        if name in self._references:
            return near.nonstationary(method, self.rates[self._references[name]], options)
        return self._unrated(name, near)

    def _unrated(self, name: str, near: Neighbourhood) -> MeasuredRun:
        method, options = self._studied(name, {})
        return MeasuredRun(None, None, near.run(method, 0, 100), options, note="converges superlinearly")

    @cached_property
    def law_run(self) -> LawRun | None:
        """Under a power law, a real run from close to the limit. Otherwise None."""
        self._report(f"running {self.base}")
        return self._regime.law_run()

    def measure(self, method: str | Method, **options: Any) -> MeasuredRun:
        """Run any stationary method from near the solution, to check `rate(method, **options)`.

        Args:
            method: The name of a method, or the method itself.
            options: Settings of the method, as for `fit`.

        Returns:
            The run, with its measured and its predicted factor.
        """
        if not self._regime.listed:
            raise HypothesisError(self.verdict)
        if self._neighbourhood is None:
            raise HypothesisError("a run needs the map itself, not only its linearization")
        if (rate := self.rate(method, **options)).rho is None:
            return not_run(None, rate.options, rate.note)
        return self._measured(method, rate, self._near(self._local.method(method, **options)))

    def _near(self, method: Method) -> Any:
        return self._regime.neighbourhood(self._seed, method)

    def _measured(self, name: str | Method, rate: Rate, near: Neighbourhood) -> MeasuredRun:
        if rate.rho is None or not 0 < rate.options.get("alpha", 1) < inf:
            return not_run(
                rate.rho, rate.options, rate.note or "not run: its step length is out of range in these units"
            )
        method, options = self._studied(name, rate.options)
        return near.stationary(method, rate, options)

    @cached_property
    def summary(self) -> Summary:
        """The rates, runs, forecasts and bounds that fit a budget of work: those that `to_dict` and plots use."""
        return Summary(self, self._all_runs)

    def advice(self, tol: float = 1e-10) -> Advice | None:
        """Rank the methods by the time that they take to reach a tolerance from near the solution.

        Args:
            tol: The norm of the gradient, or of the residual, that the methods are to reach.

        Returns:
            The ranking, or None if there are no runs to base it on.
        """
        summary = self.summary
        return advise(
            summary.runs, summary.forecasts, {name: summary.family(name) for name in summary.runs}, tol, self.base
        )

    def _headline(self) -> dict[str, Any]:
        """The fields that are known as soon as rho is."""
        return {
            "source": self.source and self.source.to_dict(),
            "point": str(self.point),
            "base": self.base,
            "headline": self._regime.headline,
            "verdict": self.verdict,
            "rho": self.rho,
            "law": self.law.to_dict(),
            **self._own_fields(),
        }

    def _report(self, text: str) -> None:
        if self._progress is not None:
            self._progress(text)

    def _own_fields(self) -> dict[str, Any]:
        return {}

    def to_dict(self, *, runs: bool = True, tol: float = 1e-10) -> dict[str, Any]:
        """Collect the results, as `--json` prints them.

        Args:
            runs: Whether to include the real runs, and the advice that rests on them.
            tol: The norm of the gradient, or of the residual, that the methods are to reach.

        Returns:
            A dict of plain values.
        """
        rates = {name: rate.to_dict() for name, rate in self.summary.rates.items()}
        conjectures, advice = self.conjectures, self.advice(tol) if runs else None
        measured = self.summary.runs if runs else {}
        return {
            **self._headline(),
            "settings": dict(self._settings),
            "rates": rates,
            "conjectures": conjectures
            and {
                "real_leading_eigenvalue": conjectures.real_leading_eigenvalue,
                "closed_form_optimal": conjectures.closed_form_optimal,
                "closed_form_rho": conjectures.closed_form_rho,
                "leading_eigenvalue": [conjectures.leading.real, conjectures.leading.imag],
            },
            "field_of_values": {name: field.to_dict() for name, field in self.summary.field_of_values.items()},
            "runs_enabled": runs,
            "runs": {name: run.to_dict() for name, run in measured.items()},
            "law_run": self.law_run.to_dict() if runs and self.law_run else None,
            "forecasts": {name: found and found.to_dict() for name, found in self.summary.forecasts.items()},
            "gmres_bound": None if (bound := self.summary.gmres_bound) is None else bound.tolist(),
            "advice": advice and advice.to_dict(),
            "spectrum": self._spectrum
            and {
                "route": self._spectrum.route,
                "residual": self._spectrum.residual,
                "neutral": self.neutral,
                "eigenvalues": [[value.real, value.imag] for value in self.eigenvalues.tolist()],
            },
        }

    def write_report(self, folder: str | PathLike[str], *, runs: bool = True, tol: float = 1e-10) -> Path:
        """Write a self-contained HTML page, the JSON and the plots into a folder, as `--out` does.

        Args:
            folder: The folder, which is made if it does not exist. Earlier results in it are replaced.
            runs: Whether to include the real runs, and the advice that rests on them.
            tol: The norm of the gradient, or of the residual, that the methods are to reach.

        Returns:
            The path of the page.
        """
        return self._write_folder(folder, runs=runs, tol=tol)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(point={str(self.point)!r}, rho={self.rho})"
