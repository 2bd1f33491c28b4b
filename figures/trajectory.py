"""The course of the runs from TensorLy's default models of four real tensors."""

from collections.abc import Callable
from typing import Any

import numpy as np
from tensorly.decomposition import non_negative_parafac, parafac

import cpanalysis as cpa
from cpanalysis.plots import plot_trajectory
from cpanalysis.report import Table
from real_tensors import real_tensor
from style import panels, publish, save

# The tensor, the rank, TensorLy's function, and the iteration that it runs.
CASES = (
    ("covid", 4, parafac, "als"),
    ("covid", 15, parafac, "als"),
    ("digits", 10, parafac, "als"),
    ("il2", 8, non_negative_parafac, "mu"),
)


def course(name: str, rank: int, function: Callable[..., Any], base: str) -> cpa.Trajectory:
    tensor = real_tensor(name)
    is_missing = np.isnan(tensor)
    mask = 1.0 * ~is_missing if is_missing.any() else None
    model = function(np.nan_to_num(tensor), rank, init="random", random_state=0, mask=mask)
    return cpa.trajectory(tensor, model, base)


def row(title: str, run: cpa.Trajectory) -> list[str]:
    stop = run.stops["tensorly"]
    at_stop = ["-", "-"] if stop is None else [str(stop), f"{run.congruence_with_end(stop).min():.3f}"]
    errors = [f"{run.error_after(k):.6f}" for k in (0, run.horizon)]
    counts = [run.horizon, run.sweeps_to_share(0.9), run.sweeps_to_share(0.99), len(run.swamps)]
    return [title, *errors, *map(str, counts), *at_stop]


if __name__ == "__main__":
    figure, axes = panels(2, 2, size=(5.2, 4.0))
    rows = []
    for ax, (name, rank, function, base) in zip(axes, CASES):
        title = f"{name}, rank {rank}"
        run = course(name, rank, function, base)
        plot_trajectory(run, ax).set_title(title)
        rows.append(row(title, run))
    header = ["model", "its error", "at the horizon", "horizon", "to 90%", "to 99%", "swamps"]
    publish(Table([*header, "TensorLy stops", "least congruence there"], rows), "trajectory")
    save(figure, "trajectory")
