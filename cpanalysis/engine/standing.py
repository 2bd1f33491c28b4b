"""Which predictions stand. All that is shown of a study passes through here.

A number whose error is as large as what it claims is not given. A prediction that a real run has contradicted is
withdrawn, and the reason and the measured figure take its place. If that prediction is the base map's, then its
linearization is at fault, so every other prediction goes with it unless a run of its own bears it out.

Nothing here makes a run: it weighs those that have been made.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

from cpanalysis.engine.law import LawRun, unresolved
from cpanalysis.engine.rates import Rate
from cpanalysis.engine.regimes import Regime
from cpanalysis.engine.runs import MeasuredRun
from cpanalysis.engine.study import OnDemand, Study
from cptheory import HypothesisError


class Standing:
    """The predictions of a study in the light of its runs.

    `on_withdrawal` is called when the base map's law is withdrawn, so that whatever rests on it can be forgotten.
    """

    def __init__(self, study: Study, on_withdrawal: Callable[[], None]) -> None:
        self._study = study
        self._base = study.fixed.base
        self._on_withdrawal = on_withdrawal
        self._refuting: MeasuredRun | LawRun | None = None

    def weigh(self, run: MeasuredRun | LawRun | None) -> None:
        """Take note of a run of the base map."""
        if self._refuting is None and run is not None and run.contradicts:
            self._refuting = run
            self._on_withdrawal()

    @property
    def is_withdrawn(self) -> bool:
        """Whether a run has contradicted the law of the base map."""
        self.weigh(self._study.known_runs.get(self._base))
        return self._refuting is not None

    def regime(self, regime: Regime) -> Regime:
        """That of the point, without any prediction that does not stand."""
        if self.is_withdrawn and self._refuting is not None:
            measured = self._refuting.measured if isinstance(self._refuting, MeasuredRun) else None
            return regime.withheld(_against(self._refuting), measured)
        if regime.iteration is None:
            return regime
        spectrum = regime.iteration.spectrum
        reason = unresolved(spectrum.rho, spectrum.error)
        return regime.withheld(reason) if reason else regime

    def reason(self, name: str | None = None) -> str:
        """Why the prediction for a listed method, or for any other, is withdrawn. It is empty if that stands."""
        own = self._study.known_runs.get(name or "")
        if self.is_withdrawn and self._refuting is not None and name == self._base:
            return _against(self._refuting)
        if own is not None and own.contradicts:
            return _against(own)
        is_borne_out = own is not None and own.reference is None and own.agrees
        if self.is_withdrawn and not is_borne_out:
            return f"the prediction is withdrawn, since a real run of {self._base} contradicts the theory here"
        return ""

    def require(self) -> None:
        """Refuse to predict from a linearization that a run has contradicted."""
        if self.is_withdrawn:
            raise HypothesisError(self.regime(self._study.described).verdict)

    def rate(self, rate: Rate, name: str | None = None) -> Rate:
        reason = self.reason(name)
        if not reason or rate.rho is None:
            return rate
        return replace(rate, rho=None, error=None, note=f"No rate: {reason}")

    def run(self, run: MeasuredRun, name: str) -> MeasuredRun:
        reason = self.reason(run.reference or name)
        if not reason or run.predicted is None:
            return run
        return run.without_prediction(reason)

    def rates(self, rates: Mapping[str, Rate]) -> Mapping[str, Rate]:
        return OnDemand(rates, lambda name: self.rate(rates[name], name))

    def runs(self, runs: Mapping[str, MeasuredRun]) -> Mapping[str, MeasuredRun]:
        return OnDemand(runs, lambda name: self.run(runs[name], name))


def _against(run: MeasuredRun | LawRun) -> str:
    return f"the prediction is withdrawn, since a real run contradicts it and {run.outcome}"
