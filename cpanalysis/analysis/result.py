"""What every analysis offers, whether of a tensor, a map or a bare spectrum."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

import cptheory
from cpanalysis.analysis.advice import Advice, advise
from cpanalysis.analysis.forecast import STARTS, Forecast, Forecaster
from cpanalysis.analysis.on_demand import OnDemand
from cpanalysis.analysis.outlook import Outlook
from cpanalysis.analysis.runs import NONSTATIONARY, MeasuredRun, unguarded
from cpanalysis.display.analyses import analysis_sections
from cpanalysis.display.displayed import Displayed, Progress
from cpanalysis.files import make_folder
from cpanalysis.linear.fields import Field
from cpanalysis.linear.rates import Rate
from cpanalysis.linear.spectrum import Spectrum
from cpanalysis.source import Source
from cpsolvers import Method, Stationary
from cptheory import Conjectures, ConvergenceError, Scheme

S = TypeVar("S", bound=Spectrum, covariant=True)


class Convergence(Displayed, Generic[S]):
    """The asymptotic convergence of an iteration at its fixed point. Each part is computed on first use.

    Where there is no rate, `rho` is None, the mappings are empty, and `verdict` says why.
    """

    base: str
    """The key of the unaccelerated iteration in `rates` and `runs`."""
    source: Source | None = None
    _settings: Mapping[str, Any] = {}
    _suffix = ""
    _progress: Progress | None = None

    _sections = staticmethod(analysis_sections)

    @property
    @abstractmethod
    def point(self) -> str:
        """The kind of fixed point, as a string enumeration."""

    @property
    @abstractmethod
    def verdict(self) -> str:
        """The kind of point and the speed of the plain iteration, in a sentence or two."""

    @property
    @abstractmethod
    def _spectrum(self) -> S | None: ...

    @property
    @abstractmethod
    def _rate_names(self) -> tuple[str, ...]: ...

    @abstractmethod
    def rate(self, method: str, **options: Any) -> Rate:
        """The rate of any stationary method, at its optimal coefficients unless they are given."""

    @property
    def rho(self) -> float | None:
        """The spectral radius of q' without its neutral directions: the plain iteration's factor."""
        return None if self._spectrum is None else self._spectrum.rho

    @property
    def eigenvalues(self) -> NDArray:
        """Those of q' without the neutral ones, by falling modulus. The matrix-free route finds only some."""
        return np.empty(0, complex) if self._spectrum is None else self._spectrum.eigenvalues

    @property
    def neutral(self) -> int:
        """The number of eigenvalues 1 left out."""
        return 0 if self._spectrum is None else self._spectrum.neutral

    @cached_property
    def rates(self) -> Mapping[str, Rate]:
        """The predicted rates of the usual methods."""
        return OnDemand(() if self._spectrum is None else self._rate_names, self._listed_rate)

    def _listed_rate(self, name: str) -> Rate:
        self._report(f"rate of {name}")
        try:
            return self._rate_named(name)
        except ConvergenceError as error:
            return Rate(name, None, note=f"No rate: {error}.")

    def _rate_named(self, name: str) -> Rate:
        return self.rate(name)

    @cached_property
    def conjectures(self) -> Conjectures | None:
        """Conjectures 3.1 and 3.2 of De Sterck and He, checked on this spectrum."""
        if self.rho is None or self.rho >= 1 or self.rates["saa1" + self._suffix].rho is None:
            return None
        return cptheory.check_conjectures(self.eigenvalues, neutral=self.neutral)

    def companion_spectrum(self, scheme: str = "saa1", beta: Any = None) -> NDArray:
        """The eigenvalues of a scheme's companion matrix T, by default at the optimal coefficients."""
        beta = self._coefficients(scheme, beta)
        return cptheory.companion_spectrum(self.eigenvalues, scheme, beta, neutral=self.neutral)

    def _coefficients(self, scheme: str, beta: Any) -> Any:
        spectrum = self._required_spectrum()
        return spectrum.optimum(Scheme.parse(scheme)).beta if beta is None else beta

    def _required_spectrum(self) -> S:
        if self._spectrum is None:
            raise cptheory.HypothesisError(self.verdict)
        return self._spectrum

    @property
    @abstractmethod
    def field_of_values(self) -> Mapping[str, Field]:
        """Fields of values of I - q' on its range, with their bounds on GMRES, by inner product."""

    @property
    def runs(self) -> Mapping[str, MeasuredRun]:
        """Real runs from near the fixed point."""
        return {}

    def forecast(
        self, method: str, digits: float = 6, *, starts: int = STARTS, measure: str = "residual", **options: Any
    ) -> Forecast:
        """The iterations that AA, NGMRES or Nesterov's method needs near x* to gain `digits`, from random errors.

        The method runs on the linearization, with `options` as in `fit`. As in `runs`, Anderson acceleration is
        unguarded unless `safeguard=True`. `measure` is the "residual" |x - q(x)|, or the "gradient".
        """
        self._required_spectrum()
        options = unguarded(method) | options
        chosen, forecaster = self._forecaster(method, options)
        if isinstance(chosen, Stationary) and chosen.beta is None:
            options |= self.rate(method, **options).options
            chosen = self._forecaster(method, options)[0]
        return forecaster(method, chosen, options, digits, starts, measure)

    def _forecaster(self, method: str, options: dict[str, Any]) -> tuple[Method, Forecaster]:
        raise cptheory.HypothesisError("a forecast needs the Jacobian on the unknowns themselves")

    @property
    def _outlook(self) -> Outlook | None:
        return None

    def _summary_forecasts(self) -> dict[str, Forecast | None]:
        """For the nonstationary methods that are run."""
        self._report("forecasts")
        outlook, names = self._outlook, [name + self._suffix for name, _ in NONSTATIONARY]
        return {} if outlook is None else {name: outlook[name] for name in names}

    def _summary_rates(self) -> Mapping[str, Rate]:
        """The rates that a summary waits for."""
        return self.rates

    def _summary_fields(self) -> Mapping[str, Field]:
        return self.field_of_values

    def _summary_runs(self) -> Mapping[str, MeasuredRun]:
        """The runs that a summary and the advice wait for."""
        return self.runs

    def advice(self, tol: float = 1e-10) -> Advice | None:
        """The methods that were run, ranked by the time that they take to reach `tol`."""
        return advise(self._summary_runs(), self._summary_forecasts(), tol, self.base)

    def _contradiction(self) -> str:
        """What a verdict adds once a run has been made that belies its prediction."""
        made = self.__dict__.get("runs")
        against = (
            {name: run for name, run in made.known.items() if run.contradicts} if isinstance(made, OnDemand) else {}
        )
        found = [
            f"{name} {'does not converge' if run.measured is None else f'shows {run.measured:.4g}'} "
            f"where {run.predicted:.4g} is predicted"
            for name, run in against.items()
        ]
        return f" But measured runs contradict the prediction: {'; '.join(found)}." if found else ""

    def _headline(self) -> dict[str, Any]:
        """The fields that are known as soon as rho is."""
        return {
            "source": self.source and self.source.to_dict(),
            "point": str(self.point),
            "verdict": self.verdict,
            "rho": self.rho,
            **self._own_fields(),
        }

    def _report(self, text: str) -> None:
        if self._progress is not None:
            self._progress(text)

    def _own_fields(self) -> dict[str, Any]:
        return {}

    def _later_fields(self) -> dict[str, Any]:
        return {}

    def to_dict(self, *, runs: bool = True, tol: float = 1e-10) -> dict[str, Any]:
        """Everything, as `--json` prints it. `runs=False` leaves out the runs, and the advice for `tol`."""
        rates = {name: rate.to_dict() for name, rate in self._summary_rates().items()}
        conjectures, advice = self.conjectures, self.advice(tol) if runs else None
        measured = self._summary_runs() if runs else {}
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
            "field_of_values": {name: field.to_dict() for name, field in self._summary_fields().items()},
            "runs": {name: run.to_dict() for name, run in measured.items()},
            "forecasts": {name: found and found.to_dict() for name, found in self._summary_forecasts().items()},
            **self._later_fields(),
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
        """Write JSON, plots and a self-contained HTML page into a folder, as `--out` does. Returns the page."""
        from cpanalysis.report.folder import write_analysis

        make_folder(folder)
        return write_analysis(self, self.to_dict(runs=runs, tol=tol), Path(folder))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(point={str(self.point)!r}, rho={self.rho})"
