"""Which method reaches a tolerance soonest from near x*."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from math import ceil, log10
from typing import Any

import numpy as np

from cpanalysis.analysis.runs import MeasuredRun
from cpanalysis.display.tables import settings_text
from cpanalysis.linear.rates import per_digit


@dataclass(frozen=True)
class Estimate:
    """A method's iterations to the tolerance, and their time on this machine."""

    method: str
    options: dict[str, Any]
    iterations: int
    seconds: float
    extrapolated: bool
    """Whether the run ended first, so that the rest follows from the method's rate."""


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
        ranking = [asdict(estimate) for estimate in self.ranking]
        return {
            "method": self.method,
            "tol": self.tol,
            "text": self.text,
            "fresh": self.fresh,
            "near": self.near,
            "ranking": ranking,
        }


def _described(estimate: Estimate) -> str:
    return f"{estimate.method} ({settings_text(estimate.options)})" if estimate.options else estimate.method


def advise(runs: Mapping[str, MeasuredRun], tol: float, baseline: str, fresh: str = "") -> Advice | None:
    """Rank the runs. Iterations are counted where a run got that far, and continued at its rate where not."""
    if not 0 < tol < 1:
        raise ValueError(f"tol must be between 0 and 1, not {tol!r}")
    estimates = [estimate for name, run in runs.items() if (estimate := _estimate(name, run, tol))]
    return Advice(tol, tuple(sorted(estimates, key=lambda e: e.seconds)), baseline, fresh) if estimates else None


def _estimate(name: str, run: MeasuredRun, tol: float) -> Estimate | None:
    norms, seconds = run.history.gradient_norm, run.history.seconds
    if len(norms) < 2:
        return None
    if (norms <= tol).any():
        iterations = max(1, int((norms <= tol).argmax()))
    else:
        steps = per_digit(run.measured if run.reference else run.predicted)
        if steps is None or not norms[-1] < norms[0]:
            return None
        iterations = run.iterations + ceil(steps * log10(norms[-1] / tol))
    durations = np.diff(seconds[: iterations + 1])
    if len(durations) >= 12:  # a median over pairs of steps is not thrown off by one pause of the machine
        durations = np.median(durations[1:] + durations[:-1]) / 2
    return Estimate(name, run.options, iterations, iterations * float(np.mean(durations)), iterations >= len(norms))
