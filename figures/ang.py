"""Ang, Cohen, Hien and Gillis, Figure 1: median curves on ill-conditioned tensors."""

import numpy as np
from numpy.typing import NDArray

import cpanalysis as cpa
from cpanalysis.plots import line_style
from cpanalysis.report import Table
from style import panels, publish, save, shared_legend
from trials import runs_by_method, trial_count

METHODS = ("als", "her-als", "ibpg", "bro-als", "ls-als")
SHAPES = ((50, 50, 50), (45, 300, 15))
"""The paper's square tensor, and its unbalanced one at 0.3 of each size."""
RANK = 10
SECONDS = 0.5
FLOOR = 1e-15
"""The rounding error of f / |T|^2."""


def excess(runs: list[cpa.Run], least: float, against: str, places: NDArray) -> NDArray:
    """(f - f*) / |T|^2 at these "iterations" or "seconds", with a row for each run. A finished run keeps its value."""
    rows = []
    for history in (run.history for run in runs):
        clock = history.seconds if against == "seconds" else np.arange(len(history))
        rows.append(history.objective[np.maximum(np.searchsorted(clock, places, side="right") - 1, 0)])
    return np.maximum(np.array(rows) - least, FLOOR)


if __name__ == "__main__":
    trials, rows = trial_count(__doc__, 20), []
    figure, axes = panels(2, 2, size=(3.6, 2.4))
    for shape, upper, lower in zip(SHAPES, axes, axes[2:]):
        tensor, name = cpa.gallery.ill_conditioned(shape, RANK), " x ".join(map(str, shape))
        # Few runs arrive in time, so the least f among them would not be the minimum.
        least = cpa.multistart(tensor, RANK, starts=5).best.relative_error ** 2 / 2
        race = cpa.compare(tensor, RANK, METHODS, trials, max_time=SECONDS)
        for index, (method, runs) in enumerate(runs_by_method(race).items()):
            iterations = int(np.median([run.iterations for run in runs]))
            steps, times = np.arange(iterations + 1), np.linspace(0, SECONDS, 200)
            by_step, by_time = excess(runs, least, "iterations", steps), excess(runs, least, "seconds", times)
            upper.semilogy(steps, np.median(by_step, axis=0), label=method, **line_style(index))
            lower.semilogy(times, np.median(by_time, axis=0), **line_style(index))
            medians = np.median([excess(runs, least, "iterations", np.array([200]))[:, 0], by_time[:, -1]], axis=1)
            arrived = np.sum(by_time[:, -1] < least)
            rows.append([name, method, *(f"{value:.1e}" for value in medians), str(arrived), str(iterations)])
        upper.set(title=name, xlabel="iteration")
        lower.set(xlabel="seconds")
    header = ["tensor", "method", "at iteration 200", f"at {SECONDS} s", "below 2 f*", "iterations"]
    publish(Table(header, rows, text_columns=2), "ang")
    figure.supylabel(r"median of $(f - f^*) / \|T\|^2$", fontsize=9)
    shared_legend(figure)
    save(figure, "ang")
