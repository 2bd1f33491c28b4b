"""The distinct minima among the ends of several runs."""

from dataclasses import dataclass

import numpy as np

from cpanalysis.fitting.run import Run
from cpanalysis.model import Model
from cpsolvers import Status


@dataclass(frozen=True)
class Minimum:
    """The best of the converged runs that ended at one model, and the numbers of their starts."""

    run: Run
    starts: list[int]

    @property
    def relative_error(self) -> float:
        return self.run.relative_error

    @property
    def count(self) -> int:
        return len(self.starts)


def distinct_minima(runs: list[Run]) -> list[Minimum]:
    """Converged runs share a minimum if each term of one model has its like in the other, in any order and scaling."""
    minima: list[Minimum] = []
    for number in sorted(range(len(runs)), key=lambda k: runs[k].objective):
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
