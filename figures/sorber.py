"""Sorber, Van Barel and De Lathauwer, Figures 5.1 to 5.3: success and effort on 10 x 11 x 12 block terms."""

import cpanalysis as cpa
from cpanalysis.report import Table
from style import draw_shares, panels, publish, save
from trials import runs_by_method, tally_cell, trial_count

METHODS = ("als", "lbfgs-dl", "lbfgs", "ncg", "gn-dl", "lm")
SETTINGS = (("gaussian", "orthogonal"), ("positive", "orthogonal"), ("positive", "uniform"))
"""The kinds of factor and of start."""
MAX_ITER = 1000


def efforts(entries: str, init: str, trials: int) -> dict[str, list[float]]:
    """The equivalent evaluations of each run that ends before the limit, with a relative error below 1e-12."""
    family = cpa.gallery.CLASSES[f"sorber-{entries}"]
    race = cpa.compare(family, methods=METHODS, starts=trials, init=init, tol=1e-14, max_iter=MAX_ITER)
    return {
        method: [
            run.history.evaluations[-1] for run in runs if run.relative_error < 1e-12 and run.iterations < MAX_ITER
        ]
        for method, runs in runs_by_method(race).items()
    }


if __name__ == "__main__":
    trials = trial_count(__doc__, 15)
    results = {f"{entries}, {init} start": efforts(entries, init, trials) for entries, init in SETTINGS}
    rows = [[method, *(tally_cell(found[method]) for found in results.values())] for method in METHODS]
    publish(Table(["method", *results], rows), "sorber")

    figure, (ax,) = panels(size=(6, 3))
    counts = {method: [len(found[method]) for found in results.values()] for method in METHODS}
    draw_shares(ax, list(results), counts, trials)
    save(figure, "sorber")
