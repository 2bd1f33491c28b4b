"""Which method reaches a tolerance soonest from near x*."""

from collections.abc import Hashable, Mapping
from dataclasses import asdict, dataclass
from math import ceil, log10
from typing import Any

import numpy as np

from cpanalysis.display.tables import settings_text
from cpanalysis.iteration.forecast import Forecast
from cpanalysis.iteration.rates import per_digit
from cpanalysis.iteration.runs import MeasuredRun


@dataclass(frozen=True)
class Estimate:
    """A method's iterations to the tolerance, and their time on this machine."""

    method: str
    options: dict[str, Any]
    iterations: int
    seconds: float
    extrapolated: bool
    """Whether no run went that far, so that the count follows from the method's rate or forecast."""


@dataclass(frozen=True)
class Advice:
    """Methods by the time that they take to reach `tol`, quickest first."""

    tol: float
    ranking: tuple[Estimate, ...]
    baseline: str
    fresh: str = ""
    """What to run from a cold start, where the ranking does not hold."""

    @property
    def method(self) -> str:
        return self.ranking[0].method

    @property
    def text(self) -> str:
        return "\n".join(filter(None, [self.fresh, self.near]))

    @property
    def near(self) -> str:
        """The head of the ranking, in words."""
        best = self.ranking[0]
        plain = next((estimate for estimate in self.ranking if estimate.method == self.baseline), best)
        text = f"From near this point, as in a refit, {_described(best)} reaches {self.tol:g} soonest"
        text += f", in {best.iterations} iterations"
        if plain is not best:
            text += f"; {plain.method} needs {plain.iterations}, and {plain.seconds / best.seconds:.1f} times as long"
        if len(self.ranking) > 1:
            second = self.ranking[1]
            text += f". Next is {_described(second)}, at {second.seconds / best.seconds:.1f} times"
        return text + "."

    def to_dict(self) -> dict[str, Any]:
        named = {name: getattr(self, name) for name in ("method", "tol", "text", "fresh", "near")}
        return named | {"ranking": [asdict(estimate) for estimate in self.ranking]}


def _described(estimate: Estimate) -> str:
    return f"{estimate.method} ({settings_text(estimate.options)})" if estimate.options else estimate.method


def advise(
    runs: Mapping[str, MeasuredRun],
    forecasts: Mapping[str, Forecast | None],
    families: Mapping[str, Hashable],
    tol: float,
    baseline: str,
) -> Advice | None:
    """Rank the methods. Iterations come from a forecast or a run, or else from the method's rate.

    A method that was not run is timed by one of its family that was, and starts where that did.
    """
    if not 0 < tol < 1:
        raise ValueError(f"tol must be between 0 and 1, not {tol!r}")
    timed = {families[name]: run for name, run in runs.items() if run.iterations}
    estimates = []
    for name, run in runs.items():
        like = run if run.iterations else timed.get(families[name])
        if like and (found := _iterations(run, forecasts.get(name), like.history.gradient_norm[0], tol)):
            seconds = found * _step_seconds(like, found)
            estimates.append(Estimate(name, run.options, found, seconds, found > run.iterations))
    return Advice(tol, tuple(sorted(estimates, key=lambda e: e.seconds)), baseline) if estimates else None


def _iterations(run: MeasuredRun, forecast: Forecast | None, first: float, tol: float) -> int | None:
    norms = run.history.gradient_norm
    if forecast is not None and (count := np.median(forecast.counts_for(log10(first / tol)))) < np.inf:
        return max(1, ceil(count))
    if (norms <= tol).any():
        return max(1, int((norms <= tol).argmax()))
    steps, last = per_digit(run.measured if run.reference else run.predicted), norms[-1] if run.iterations else first
    if steps is None or (run.iterations and not last < first):
        return None
    return max(1, run.iterations + ceil(steps * log10(last / tol)))


def _step_seconds(run: MeasuredRun, iterations: int) -> float:
    durations = np.diff(run.history.seconds[: iterations + 1])
    if len(durations) >= 12:  # a median over pairs of steps is not thrown off by one pause of the machine
        return float(np.median(durations[1:] + durations[:-1])) / 2
    return float(np.mean(durations))
