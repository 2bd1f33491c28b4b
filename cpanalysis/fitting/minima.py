"""The distinct minima among the ends of several runs."""

from bisect import insort
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from cpanalysis.fitting.run import Run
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


def distinct_minima(runs: list[Run], norm: float) -> list[Minimum]:
    """Group the converged runs on a tensor of this norm."""
    minima: list[Minimum] = []
    for number in sorted(range(len(runs)), key=lambda k: runs[k].objective):
        run = runs[number]
        if run.status is Status.CONVERGED:
            same = next((m for m in minima if same_minimum(_unit_fit(m.run, norm), _unit_fit(run, norm))), None)
            if same is None:
                minima.append(Minimum(run, [number]))
            else:
                insort(same.starts, number)
    return minima


def _unit_fit(run: Run, norm: float) -> SimpleNamespace:
    factors = [factor.T / norm ** (1 / len(run.factors)) for factor in run.factors]
    return SimpleNamespace(factors=factors, misfit=run.objective - run.penalty, gradient_norm=run.gradient_norm)


def same_minimum(first: Any, second: Any) -> bool:
    """Whether two converged points of the unit-norm problem have the same model tensor, however it is factorized.

    The tensors may differ by a hundredth of the misfit or of themselves, by what their gradients leave open, and
    by rounding.
    """
    stacked = [np.vstack(pair) for pair in zip(first.factors, second.factors)]
    products = np.prod([factor.conj() @ factor.T for factor in stacked], axis=0).real
    signs = np.repeat([1, -1], [len(first.factors[0]), len(second.factors[0])])
    unsettled = min(1e3 * max(first.gradient_norm, second.gradient_norm), 1e-2)
    allowed = 2e-4 * min(abs(first.misfit), products.sum() / 4) + unsettled**2 + 1e-14 * np.abs(products).sum()
    return bool(signs @ products @ signs <= allowed)
