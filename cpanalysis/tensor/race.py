"""`compare`: methods against each other, each from the same starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from math import inf
from statistics import median
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.gallery import ProblemClass
from cpanalysis.results import Progress, Result
from cpanalysis.seeds import start_seeds
from cpanalysis.source import Source
from cpanalysis.tensor.fit import run_method
from cpanalysis.tensor.multistart import run_all
from cpanalysis.tensor.posing import FitSetup, Modes, SomeModes, require_applicable, set_up
from cpanalysis.tensor.run import Run
from cpsolvers import BlockTerms, Method, Status
from cpsolvers.engine import Stopping, make_method

DEFAULT_METHODS = ("auto", "als", "nesterov-als", "her-als", "aa10-als", "lbfgs-als", "gn-dl")
COSTS = ("iterations", "passes", "evaluations", "seconds")


@dataclass(frozen=True, eq=False)
class Entry:
    """One method from one start. It succeeds if it converges to the least error that any run on its tensor did."""

    method: str
    start: int
    run: Run = field(repr=False)
    success: bool

    def to_dict(self) -> dict[str, Any]:
        fields = self.run.summary()
        kept = ("status", "relative_error", "gradient_norm", *COSTS)
        return {"method": self.method, "start": self.start, "success": self.success} | {
            key: fields[key] for key in kept
        }


@dataclass(frozen=True, eq=False, repr=False)
class Race(Result):
    """The runs of several methods from the same starts, as `compare` made them.

    Attributes:
        entries: One for each method and start, with the run and whether it succeeded.
        tol: The tolerance that the runs were to reach.
        source: Where the tensor came from.
        interrupted: Whether Ctrl-C ended the race early.

    Example:
        >>> cpa.compare(cpa.gallery.random_cp((4, 4, 4), 1), 1, ["als"], starts=2).summary()["als"]["success_rate"]
        1.0
    """

    entries: list[Entry]
    tol: float
    source: Source | None = None
    interrupted: bool = False

    @property
    def methods(self) -> list[str]:
        """The labels of the methods, in the order in which they ran."""
        return list(dict.fromkeys(entry.method for entry in self.entries))

    def costs(self, cost: str = "seconds") -> dict[str, NDArray]:
        """Collect one kind of cost, in the form that `performance_profile` takes.

        Args:
            cost: "iterations", "passes", "evaluations" or "seconds".

        Returns:
            For each method, its cost from each start. The cost of a failure is infinite.
        """
        if cost not in COSTS:
            raise ValueError(f"cost must be one of {', '.join(COSTS)}, not {cost!r}")
        starts = 1 + max(entry.start for entry in self.entries)
        table = {method: np.full(starts, inf) for method in self.methods}
        for entry in self.entries:
            if entry.success:
                table[entry.method][entry.start] = entry.to_dict()[cost]
        return table

    def summary(self) -> dict[str, dict[str, Any]]:
        """For each method, its share of successes and the median costs of its successful runs."""
        summary = {}
        for method in self.methods:
            rows = [entry.to_dict() for entry in self.entries if entry.method == method]
            good = [row for row in rows if row["success"]]
            summary[method] = {
                "runs": len(rows),
                "success_rate": len(good) / len(rows),
                "best_relative_error": min(row["relative_error"] for row in rows),
            } | {cost: median(row[cost] for row in good) if good else None for cost in COSTS}
        return summary

    def to_dict(self) -> dict[str, Any]:
        """Everything, as `compare --json` prints it."""
        return {
            "source": self.source and self.source.to_dict(),
            "tol": self.tol,
            "interrupted": self.interrupted,
            "methods": self.summary(),
            "runs": [entry.to_dict() for entry in self.entries],
            "notes": sorted(
                {
                    f"{entry.method}: {note}"
                    for entry in self.entries[: len(self.methods)]
                    for note in entry.run.notes
                    if note not in (entry.run.source.warnings if entry.run.source else ())
                }
            ),
        }

    def __repr__(self) -> str:
        return f"Race({', '.join(self.methods)}; {len(self.entries)} runs)"


def performance_profile(costs: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """Compute the ratios of a Dolan-More performance profile: each method's cost on a problem, over the least cost
    there.

    Args:
        costs: For each method, its cost on each problem, with infinity for a failure.

    Returns:
        For each method, its ratios in rising order. With n problems, the method solves the share k / n of them within
        its k-th ratio.

    Example:
        >>> cpa.performance_profile({"a": np.array([1.0, 6.0]), "b": np.array([2.0, 2.0])})["a"].tolist()
        [1.0, 3.0]
    """
    table = np.maximum(np.array(list(costs.values()), float), np.finfo(float).tiny)
    ratios = np.divide(table, table.min(axis=0), out=np.full_like(table, inf), where=np.isfinite(table))
    return dict(zip(costs, np.sort(ratios, axis=1)))


def compare(
    tensor: Any,
    rank: int | BlockTerms | None = None,
    methods: Sequence[str] | Mapping[str, str | Method] = DEFAULT_METHODS,
    starts: int = 5,
    init: Any = "random",
    seed: int | None = 0,
    tol: float = 1e-10,
    max_iter: int = 10_000,
    *,
    mask: Any = None,
    nonnegative: Modes | None = None,
    ridge: float | None = None,
    weights: Any = None,
    loss: str | None = None,
    center: SomeModes | None = None,
    scale: SomeModes | None = None,
    fixed_modes: SomeModes | None = None,
    max_time: float = inf,
    client: Any = None,
    progress: Progress | None = None,
) -> Race:
    """Race methods against each other, each from the same starts.

    Args:
        tensor: As for `fit`; or a class from `gallery.CLASSES`, which gives each start a tensor of its own.
        rank: The number of components, or `BlockTerms`. A class has its own.
        methods: Names, or a mapping from labels to names or methods. Of the default ones, those run that can take
            the problem.
        starts: The number of starts.
        init: As for `fit`.
        seed: That of the first start. The next has `seed + 1`, and so on.
        tol: As for `fit`.
        max_iter: The most iterations for each run.
        mask: As for `fit`.
        nonnegative: As for `fit`.
        ridge: As for `fit`.
        weights: As for `fit`.
        loss: As for `fit`.
        center: As for `fit`.
        scale: As for `fit`.
        fixed_modes: As for `fit`.
        max_time: A limit in seconds for each run.
        client: A Dask client, on whose workers the runs go side by side.
        progress: Called with a line of text as each run begins.

    Returns:
        Every run, with whether it reached the least error that any run converged to.

    Example:
        >>> import cpanalysis as cpa
        >>> race = cpa.compare(cpa.gallery.random_cp((6, 5, 4), 2, noise=0.1), 2, ["auto", "als"], starts=2)
        >>> race.summary()["auto"]["success_rate"]
        1.0
    """
    named = (
        methods
        if isinstance(methods, Mapping)
        else {m: m for m in ([methods] if isinstance(methods, str) else methods)}
    )
    if not named:
        raise ValueError("methods is empty: name at least one")
    chosen = {str(label): make_method(method) for label, method in named.items()}
    stopping, seeds = Stopping(tol, max_iter, max_time), start_seeds(seed, starts)
    posed = partial(set_up, weights=weights, loss=loss, center=center, scale=scale, fixed_modes=fixed_modes)
    if isinstance(tensor, ProblemClass):
        rank = tensor.rank if rank is None else rank
        problems = [posed(tensor.make(seed=each), rank, init, None, nonnegative, ridge) for each in seeds]
    else:
        problems = [posed(tensor, rank, init, mask, nonnegative, ridge).from_fresh_starts()] * len(seeds)
    if methods is DEFAULT_METHODS:
        chosen = {name: m for name, m in chosen.items() if not m.unmet(problems[0].problem)}
    for label, method in chosen.items():
        require_applicable(method, label, problems[0].problem)
    import_module("scipy.optimize")  # otherwise the first method that searches along a line is timed with this import
    jobs = [
        (setup, partial(run_method, name=label, method=method, seed=each, stopping=stopping))
        for setup, each in zip(problems, seeds)
        for label, method in chosen.items()
    ]
    runs = run_all(jobs, client, progress)
    interrupted = len(runs) < len(jobs) or runs[-1].status is Status.INTERRUPTED
    return Race(_judged(runs, [setup for setup, _ in jobs], len(chosen), tol), tol, problems[0].source, interrupted)


def _judged(runs: list[Run], problems: list[FitSetup], per_start: int, tol: float) -> list[Entry]:
    least: dict[int, float] = {}
    for run, setup in zip(runs, problems):
        if run.status is Status.CONVERGED:
            least[id(setup)] = min(run.objective, least.get(id(setup), inf))
    # A gradient of tol leaves the squared error above its minimum by tol^2 over the least curvature.
    slack = (min(1e4 * tol, 1e-2) + 1e-9) ** 2
    return [
        Entry(
            run.method,
            number // per_start,
            run,
            run.status is Status.CONVERGED and run.objective <= least[id(setup)] * (1 + 1e-6) + slack / 2,
        )
        for number, (run, setup) in enumerate(zip(runs, problems))
    ]
