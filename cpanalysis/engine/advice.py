"""Which method reaches a tolerance with the least work from near x*.

Methods are ranked by counted work and never by the clock, so the same input always gets the same advice. The ranking
comes from the runs and forecasts of a summary. Those start very close to x*, so its head is then tried from as far
away as a real refit would start.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from math import ceil, inf, log10
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.forecast import Forecast
from cpanalysis.engine.rates import per_digit
from cpanalysis.engine.runs import MeasuredRun, Neighbourhood
from cpanalysis.engine.work import effort_left
from cpanalysis.wording import settings_text
from cpsolvers import Method

REFIT = 1e-3
"""The relative change, of the model or of the data, that advice for a refit must hold for."""

# At most so many methods are tried from the start of a refit, the plain iteration and the default method among them.
_MOST_TRIALS = 6
# A trial gets this multiple of its estimated iterations, and so many for its transient, but no more than the most.
_PATIENCE = 3
_TRANSIENT = 30
_LONGEST_TRIAL = 300
# Under a budget, each trial may take this share of what is left.
_TRIAL_SHARE = 0.6
# Work is a model of the time, and has no more digits than this. Methods that agree in them keep their order.
_WORK_DIGITS = 3


@dataclass(frozen=True)
class Estimate:
    """A method's iterations to the tolerance, their work, and their time on this machine."""

    method: str
    options: dict[str, Any]
    iterations: int
    seconds: float
    extrapolated: bool
    """Whether no run went that far, so that the count follows from the method's rate or forecast."""
    work: float | None = None
    """The counted work, in plain iterations. Unlike `seconds`, it is the same each time."""

    def _with_iterations(self, count: int, *, extrapolated: bool) -> "Estimate":
        stretch = count / self.iterations
        work = _rounded(_work_of(self) * stretch)
        return replace(self, iterations=count, seconds=self.seconds * stretch, work=work, extrapolated=extrapolated)


@dataclass(frozen=True)
class Advice:
    """Methods by the work that they take to reach `tol`, the least first."""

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
            ratio = _work_of(plain) / _work_of(best)
            text += f"; {plain.method} needs {plain.iterations}, and {ratio:.1f} times the work"
        if len(self.ranking) > 1:
            second = self.ranking[1]
            text += f". Next is {_described(second)}, at {_work_of(second) / _work_of(best):.1f} times"
        return text + "."

    def to_dict(self) -> dict[str, Any]:
        named = {name: getattr(self, name) for name in ("method", "tol", "text", "fresh", "near", "distance")}
        return named | {"ranking": [asdict(estimate) for estimate in self.ranking]}


def check_tolerance(tol: float) -> None:
    if not 0 < tol < 1:
        raise ValueError(f"tol must be between 0 and 1, not {tol!r}")


def advise(
    runs: Mapping[str, MeasuredRun],
    forecasts: Mapping[str, Forecast | None],
    families: Mapping[str, Hashable],
    tol: float,
    baseline: str,
) -> Advice | None:
    """Rank the methods. Iterations come from a forecast or a run, or else from the method's rate.

    A method that was not run takes the cost of a step, and its start, from one of its family that was.
    """
    check_tolerance(tol)
    made = {name: run for name, run in runs.items() if run.iterations}
    if not made:
        return None
    by_family = {families[name]: run for name, run in made.items()}
    plain = made.get(baseline) or by_family.get(families[baseline]) or next(iter(made.values()))
    plain_step = _mean_step(plain.history.effort, plain.iterations)
    estimates = []
    for name, run in runs.items():
        like = made.get(name) or by_family.get(families[name])
        if like is None:
            continue
        count = _iterations(run, forecasts.get(name), like.history.gradient_norm[0], tol)
        if count is None:
            continue
        seconds = count * _mean_step(like.history.seconds, count)
        work = _rounded(count * _mean_step(like.history.effort, count) / plain_step)
        estimates.append(Estimate(name, run.options, count, seconds, count > run.iterations, work))
    return Advice(tol, _ranked(estimates), baseline) if estimates else None


def confirmed(
    advice: Advice,
    runs: Mapping[str, MeasuredRun],
    refit: Neighbourhood,
    near: Neighbourhood,
    method: Callable[..., Method],
    always_tried: Iterable[str],
) -> Advice:
    """The ranking from the start of a refit, with a method at its head that really arrives from there.

    Rates are measured so close to x* that, in a flat valley, the gradient is below the tolerance from the outset.
    """
    further_digits = log10(max(refit.radius / near.radius, 1))
    estimates: dict[str, Estimate] = {}
    for estimate in advice.ranking:
        further = ceil(further_digits * (per_digit(_known_factor(runs[estimate.method])) or 0))
        is_extrapolated = estimate.extrapolated or further > 0
        estimates[estimate.method] = estimate._with_iterations(
            estimate.iterations + further, extrapolated=is_extrapolated
        )

    pending = [name for name in always_tried if name in estimates]
    tried: list[str] = []
    while estimates and len(tried) < _MOST_TRIALS:
        name = pending.pop(0) if pending else _ranked(estimates.values())[0].method
        if name in tried:
            break
        tried.append(name)
        estimate = estimates.pop(name)
        found = _trial(estimate, method(name, **estimate.options), _known_factor(runs[name]), refit, advice.tol)
        if found is not None:
            estimates[name] = found

    ranking = _ranked(estimates.values())
    arrived = [estimate for estimate in ranking if estimate.method in tried and not estimate.extrapolated]
    if not arrived:  # The tolerance is below rounding, or too far for the budget.
        return replace(advice, ranking=ranking or advice.ranking)
    from_best = ranking[ranking.index(arrived[0]) :]
    return replace(advice, ranking=from_best, distance=refit.radius / float(np.linalg.norm(refit.x)))


def _trial(estimate: Estimate, method: Method, rho: float | None, refit: Neighbourhood, tol: float) -> Estimate | None:
    """The estimate after a real run from the start of a refit, or None if that run gets nowhere."""
    limit = min(_PATIENCE * estimate.iterations + _TRANSIENT, _LONGEST_TRIAL)
    history, is_whole = refit.run_within(_TRIAL_SHARE * effort_left(), method, limit, tol=tol)
    norms = history.gradient_norm
    if norms[-1] <= tol:
        return estimate._with_iterations(max(1, len(norms) - 1), extrapolated=False)
    if not is_whole:
        return estimate._with_iterations(max(estimate.iterations, len(norms)), extrapolated=True)
    steps_per_digit = per_digit(rho)
    if steps_per_digit is None or not norms[-1] < norms[0]:
        return None
    still_needed = ceil(steps_per_digit * log10(norms[-1] / tol))
    return estimate._with_iterations(len(norms) + still_needed, extrapolated=True)


def _iterations(run: MeasuredRun, forecast: Forecast | None, first_norm: float, tol: float) -> int | None:
    """The iterations that take the gradient from `first_norm` to `tol`, or None if the method does not get there."""
    if forecast is not None:
        count = np.median(forecast.counts_for(log10(first_norm / tol)))
        if count < inf:
            return max(1, ceil(count))
    norms = run.history.gradient_norm
    if (norms <= tol).any():
        return max(1, int((norms <= tol).argmax()))
    steps_per_digit = per_digit(run.measured if run.reference else _known_factor(run))
    last_norm = norms[-1] if run.iterations else first_norm
    if steps_per_digit is None or (run.iterations and not last_norm < first_norm):
        return None
    return max(1, run.iterations + ceil(steps_per_digit * log10(last_norm / tol)))


def _known_factor(run: MeasuredRun) -> float | None:
    """The predicted factor or, if none stands, the measured one."""
    return run.measured if run.predicted is None else run.predicted


def _mean_step(costs: NDArray | float, iterations: int) -> float:
    """The mean cost of a step in the first iterations of a run, from its running total."""
    if not isinstance(costs, np.ndarray):  # A run from an older pickle has no count of its work.
        return 1.0
    return float(np.diff(costs[: iterations + 1]).mean())


def _ranked(estimates: Iterable[Estimate]) -> tuple[Estimate, ...]:
    return tuple(sorted(estimates, key=_work_of))


def _work_of(estimate: Estimate) -> float:
    """An estimate from an older pickle has only its time."""
    return estimate.work or estimate.seconds


def _rounded(work: float) -> float:
    return float(f"{work:.{_WORK_DIGITS}g}")


def _described(estimate: Estimate) -> str:
    if not estimate.options:
        return estimate.method
    return f"{estimate.method} ({settings_text(estimate.options)})"
