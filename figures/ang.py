"""Ang, Cohen, Hien and Gillis, Figures 1, 3 and 4: median curves on ill-conditioned tensors and on real data."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

import cpanalysis as cpa
from cpanalysis.plots import line_style
from cpanalysis.report import Table
from real_tensors import at_hand, real_tensor
from style import panels, publish, save, shared_legend
from trials import runs_by_method, tally_cell, trial_count

METHODS = ("als", "her-als", "ibpg", "bro-als", "ls-als")
SHAPES = ((50, 50, 50), (45, 300, 15))
"""The paper's square tensor, and its unbalanced one at 0.3 of each size."""
READINGS = {"every mode": None, "one mode": (0,)}
"""Which factors have the condition number 100."""
REAL = (("pines", 16, 2.0), ("sugar", 3, 0.1), ("sugar", 6, 0.3), ("sugar", 10, 0.3))
"""Each with its rank, and the seconds of a run. The sugar data stand in for the paper's blood plasma."""
FLOOR = 1e-15
"""The rounding error of f / |T|^2."""


class Case(NamedTuple):
    name: str
    tensor: NDArray
    rank: int
    seconds: float
    least: float = np.inf
    """The least f known beforehand."""


def excess(runs: list[cpa.Run], least: float, against: str, places: NDArray) -> NDArray:
    """(f - f*) / |T|^2 at these "iterations" or "seconds", with a row for each run. A finished run keeps its value."""
    rows = []
    for history in (run.history for run in runs):
        clock = history.seconds if against == "seconds" else np.arange(len(history))
        rows.append(history.objective[np.maximum(np.searchsorted(clock, places, side="right") - 1, 0)])
    return np.maximum(np.array(rows) - least, FLOOR)


def draw(runs: dict[str, list[cpa.Run]], least: float, seconds: float, upper: Axes, lower: Axes) -> None:
    for index, (method, found) in enumerate(runs.items()):
        steps, times = np.arange(np.median([run.iterations for run in found]) + 1), np.linspace(0, seconds, 200)
        by_step, by_time = excess(found, least, "iterations", steps), excess(found, least, "seconds", times)
        upper.semilogy(steps, np.median(by_step, axis=0), label=method, **line_style(index))
        lower.semilogy(times, np.median(by_time, axis=0), **line_style(index))


def race(cases: Sequence[Case], trials: int, name: str) -> Iterator[tuple[Case, dict[str, list[cpa.Run]], float]]:
    """Each case with its runs and its least f. The plot is saved after the last."""
    figure, axes = panels(2, len(cases), size=(2.7, 2.3))
    for case, upper, lower in zip(cases, axes, axes[len(cases) :]):
        runs = runs_by_method(cpa.compare(case.tensor, case.rank, METHODS, trials, max_time=case.seconds))
        least = min(case.least, *(run.relative_error**2 / 2 for found in runs.values() for run in found))
        draw(runs, least, case.seconds, upper, lower)
        upper.set(title=case.name, xlabel="iteration")
        lower.set(xlabel="seconds")
        yield case, runs, least
    figure.supylabel(r"median of $(f - f^*) / \|T\|^2$", fontsize=9)
    shared_legend(figure)
    save(figure, name)


def synthetic(trials: int) -> None:
    cases, rows = [], []
    for (reading, modes), shape in product(READINGS.items(), SHAPES):
        tensor = cpa.gallery.ill_conditioned(shape, 10, modes=modes)
        # Few runs may arrive in time, so the least f among them need not be the minimum.
        least = cpa.multistart(tensor, 10, starts=5).best.relative_error ** 2 / 2
        cases.append(Case(f"{' x '.join(map(str, shape))}, {reading}", tensor, 10, 0.25, least))
    for case, runs, least in race(cases, trials, "ang"):
        arrived = ([run.history.objective < 2 * least for run in found] for found in runs.values())
        rows.append([case.name, *(tally_cell([row.argmax() for row in each if row.any()]) for each in arrived)])
    publish(Table(["tensor", *METHODS], rows), "ang")


def real(trials: int) -> None:
    """As in the paper, missing entries become zeros, and f* is the least value of the runs compared."""
    cases = [
        Case(f"{name}, rank {rank}", np.nan_to_num(real_tensor(name)), rank, seconds)
        for name, rank, seconds in REAL
        if at_hand(name)
    ]
    rows = []
    for case, runs, least in race(cases, trials, "ang_real"):
        ends = (np.median(excess(found, least, "seconds", np.array([case.seconds]))) for found in runs.values())
        rows.append([case.name, f"{case.seconds:g}", *(f"{end:.1e}" for end in ends)])
    publish(Table(["tensor", "seconds", *METHODS], rows), "ang_real")


if __name__ == "__main__":
    trials = trial_count(__doc__, 20)
    synthetic(trials)
    real(max(trials // 2, 1))
