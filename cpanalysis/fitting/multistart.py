"""`multistart`: one method from many starts, and the distinct minima that it finds."""

from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any

import numpy as np

from cpanalysis.display.displayed import Displayed, Progress
from cpanalysis.display.fits import multistart_sections
from cpanalysis.fitting.cluster import run_all
from cpanalysis.fitting.fit import run_posed
from cpanalysis.fitting.posing import pose
from cpanalysis.fitting.run import Run
from cpanalysis.fitting.seeds import start_seeds
from cpanalysis.model import Model
from cpsolvers import BlockTerms, Method, Status
from cpsolvers.engine import Stopping, make_method


@dataclass(frozen=True)
class Minimum:
    """The best of the converged runs that ended at one model, and the numbers of their starts."""

    run: Run
    starts: list[int]

    @property
    def count(self) -> int:
        return len(self.starts)


@dataclass(frozen=True, repr=False)
class Multistart(Displayed):
    """Run k started from `seed + k`."""

    runs: list[Run]
    minima: list[Minimum]
    """By rising error. Runs that did not converge belong to none."""

    _sections = staticmethod(multistart_sections)

    @property
    def best(self) -> Run:
        """The lowest minimum or, if no run converged, the run of least error."""
        return self.minima[0].run if self.minima else min(self.runs, key=lambda run: run.relative_error)

    def to_dict(self) -> dict[str, Any]:
        """The best run's fields, and what the other starts found."""
        return self.best.to_dict() | {
            "minima": [{"relative_error": m.run.relative_error, "starts": m.starts} for m in self.minima],
            "starts": [{"status": str(run.status), "relative_error": run.relative_error} for run in self.runs],
        }

    def __repr__(self) -> str:
        return f"Multistart({len(self.runs)} starts, {len(self.minima)} minima, best {self.best!r})"


def multistart(
    tensor: Any,
    rank: int | BlockTerms | None,
    starts: int = 10,
    method: str | Method = "auto",
    init: str = "random",
    seed: int | None = 0,
    tol: float = 1e-10,
    max_iter: int = 10_000,
    *,
    mask: Any = None,
    max_time: float = inf,
    client: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Multistart:
    """Fit from several starts, side by side if a Dask `client` is given. Other arguments are those of `fit`."""
    chosen, stopping, seeds = (
        make_method(method, **options),
        Stopping(tol, max_iter, max_time),
        start_seeds(seed, starts),
    )
    posed = pose(tensor, rank, init, mask)
    if not isinstance(posed.init, str):
        raise ValueError("several starts need a kind of start for init, such as 'random', not one model")
    job = partial(run_posed, name=str(method), method=chosen, stopping=stopping)
    runs = run_all([(posed, partial(job, seed=each)) for each in seeds], client, progress)
    return Multistart(runs, distinct_minima(runs))


def distinct_minima(runs: list[Run]) -> list[Minimum]:
    """Converged runs share a minimum if each term of one model has its like in the other, in any order and scaling."""
    minima: list[Minimum] = []
    for number in sorted(range(len(runs)), key=lambda k: runs[k].relative_error):
        run = runs[number]
        if run.status is Status.CONVERGED:
            same = next((minimum for minimum in minima if _alike(minimum.run.model, run.model)), None)
            if same is None:
                minima.append(Minimum(run, [number]))
            else:
                same.starts.append(number)
                same.starts.sort()
    return minima


def _alike(first: Model, second: Model) -> bool:
    from scipy.optimize import linear_sum_assignment

    terms = np.repeat(np.eye(len(sizes := first.block_sizes or (1,) * first.rank)), sizes, axis=1)
    units = [np.abs(factor).max() or 1.0 for factor in first.factors]

    def products(one: Model, other: Model) -> np.ndarray:
        grams = [(a / unit).conj().T @ (b / unit) for a, b, unit in zip(one.factors, other.factors, units)]
        return terms @ np.prod(grams, axis=0).real @ terms.T

    squares = products(first, first).diagonal()[:, None] + products(second, second).diagonal()
    distances = (squares - 2 * products(first, second)) / (squares + 1e-12 * squares.max() + 1e-300)
    return bool(distances[linear_sum_assignment(distances)].max() < 1e-4)
