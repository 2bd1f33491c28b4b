"""Mitchell, Ye and De Sterck, Figures 3(a) and 5: races on the six collinear classes and on the amino acid data."""

import numpy as np

import cpanalysis as cpa
from cpanalysis.plots import plot_profile
from cpanalysis.report import Table
from real_tensors import at_hand, real_tensor
from style import panels, publish, save, shared_legend
from trials import median_cell, runs_by_method, tally_cell, trial_count

METHODS = ("als", "nesterov-als", "lbfgs-als", "nesterov-als-ls", "ngmres20-als", "ncg-als")


def race(number: int, trials: int) -> cpa.Race:
    """One class, to the paper's tolerance: |g| is at most 1e-9 times the number of unknowns."""
    family = cpa.gallery.CLASSES[f"mitchell-{number}"]
    tensor = family.make(seed=0)  # the tensors of a class have one norm, to within 0.1%
    tol = 1e-9 * family.rank * sum(tensor.shape) / np.linalg.norm(tensor) ** (5 / 3)
    return cpa.compare(family, methods=METHODS, starts=trials, init="uniform", tol=tol)


def costs(runs: dict[str, list[cpa.Run]], cost: str) -> dict[str, np.ndarray]:
    """As in the paper, a run has solved its problem when it meets the tolerance."""
    return {
        method: np.array([getattr(run.history, cost)[-1] if run.status == "converged" else np.inf for run in found])
        for method, found in runs.items()
    }


def reduction_cell(runs: list[cpa.Run], factor: float) -> str:
    """How many runs bring |g| down by this factor, and their median passes."""
    reached = ((run.history.passes, run.history.gradient_norm <= factor * run.history.gradient_norm[0]) for run in runs)
    return tally_cell([passes[is_below.argmax()] for passes, is_below in reached if is_below.any()])


def amino_acids(starts: int) -> Table:
    runs = runs_by_method(cpa.compare(real_tensor("claus"), 3, METHODS, starts, init="uniform", tol=1e-9))
    rows = [[method, *(reduction_cell(found, factor) for factor in (1e-4, 1e-7))] for method, found in runs.items()]
    return Table(["method", "to 1e-4", "to 1e-7"], rows)


if __name__ == "__main__":
    trials = trial_count(__doc__, 10)
    runs = runs_by_method(*(race(number, trials) for number in range(1, 7)))
    seconds, passes = costs(runs, "seconds"), costs(runs, "passes")
    ratios = cpa.performance_profile(seconds)
    rows = [
        [
            method,
            *(str(np.sum(ratios[method] <= tau)) for tau in (np.finfo(float).max, 1, 2)),
            median_cell(ratios[method], 2),
            median_cell(passes[method]),
        ]
        for method in METHODS
    ]
    publish(Table(["method", "solved", "fastest", "within 2x", "time over best", "passes"], rows), "mitchell")
    if at_hand("claus"):
        publish(amino_acids(6 * trials), "mitchell_real")

    figure, axes = panels(1, 2)
    for ax, (name, table) in zip(axes, {"seconds": seconds, "passes": passes}.items()):
        plot_profile(table, ax, cost=name)
        ax.get_legend().remove()
    shared_legend(figure)
    save(figure, "mitchell")
