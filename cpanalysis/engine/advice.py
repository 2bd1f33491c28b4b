"""Which method reaches a tolerance soonest from near x*."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import asdict, dataclass, replace
from math import ceil, log10
from typing import Any

import numpy as np

from cpanalysis.engine.forecast import Forecast
from cpanalysis.engine.rates import per_digit
from cpanalysis.engine.runs import MeasuredRun, Neighbourhood
from cpanalysis.wording import settings_text
from cpsolvers import Method

REFIT = 1e-3
"""The relative change, of the model or of the data, that advice for a refit must hold for."""
# So many methods are tried from the start of a refit. Each gets this multiple of its estimate, within a limit.
_MOST_TRIALS, _PATIENCE, _MOST_ITERATIONS = 4, 3, 300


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
    distance: float | None = None
    """|x - x*| / |x*| of the start from which a real run has confirmed the quickest method."""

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
        where = "" if self.distance is None else f" from {self.distance:.1%} away"
        text = f"From near this point, as in a refit{where}, {_described(best)} reaches {self.tol:g} soonest"
        text += f", in {best.iterations} iterations"
        if plain is not best:
            text += f"; {plain.method} needs {plain.iterations}, and {plain.seconds / best.seconds:.1f} times as long"
        if len(self.ranking) > 1:
            second = self.ranking[1]
            text += f". Next is {_described(second)}, at {second.seconds / best.seconds:.1f} times"
        return text + "."

    def to_dict(self) -> dict[str, Any]:
        named = {name: getattr(self, name) for name in ("method", "tol", "text", "fresh", "near", "distance")}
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


def confirmed(
    advice: Advice,
    runs: Mapping[str, MeasuredRun],
    refit: Neighbourhood,
    near: Neighbourhood | None,
    method: Callable[..., Method],
) -> Advice:
    """The ranking from the start of a refit, with a method at its head that really arrives from there.

    Rates are measured so close to x* that, in a flat valley, the gradient is below the tolerance from the outset.
    """
    further = log10(max(refit.radius / near.radius, 1)) if near else 0.0
    tried: dict[str, bool] = {}

    def moved_out(estimate: Estimate) -> Estimate:
        run = runs[estimate.method]
        count = estimate.iterations + ceil(further * (per_digit(run.predicted) or 0))
        return _with_iterations(estimate, count, estimate.extrapolated or count > estimate.iterations)

    def trial(estimate: Estimate) -> Estimate | None:
        limit = min(_PATIENCE * estimate.iterations + 30, _MOST_ITERATIONS)
        norms = refit.run(method(estimate.method, **estimate.options), 0, limit, advice.tol / 20).gradient_norm
        tried[estimate.method] = has_arrived = bool(norms[-1] <= advice.tol)
        if has_arrived:
            return _with_iterations(estimate, max(1, len(norms) - 1), False)
        if (steps := per_digit(runs[estimate.method].predicted)) is None or not norms[-1] < norms[0]:
            return None
        return _with_iterations(estimate, len(norms) + ceil(steps * log10(norms[-1] / advice.tol)), True)

    ranking = {estimate.method: moved_out(estimate) for estimate in advice.ranking}
    pending = [name for name in ("auto", advice.baseline) if name in ranking]
    while ranking and len(tried) < _MOST_TRIALS + 2:
        name = pending.pop() if pending else min(ranking, key=lambda name: ranking[name].seconds)
        if name in tried:
            break
        if (found := trial(ranking.pop(name))) is not None:
            ranking[name] = found
    if not (arrived := [ranking[name] for name in ranking if tried.get(name)]):  # the tolerance is below rounding
        return replace(advice, ranking=tuple(sorted(ranking.values(), key=lambda e: e.seconds)) or advice.ranking)
    best = min(arrived, key=lambda estimate: estimate.seconds)
    rest = sorted((other for other in ranking.values() if other.seconds > best.seconds), key=lambda e: e.seconds)
    return replace(advice, ranking=(best, *rest), distance=refit.radius / float(np.linalg.norm(refit.x)))


def _with_iterations(estimate: Estimate, count: int, extrapolated: bool) -> Estimate:
    return replace(
        estimate, iterations=count, seconds=estimate.seconds * count / estimate.iterations, extrapolated=extrapolated
    )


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
