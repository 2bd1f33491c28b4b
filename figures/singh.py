"""Singh, Ma, Yang and Solomonik, Sections 5.1 and 5.3: how often and how soon exact decompositions are found."""

import numpy as np
from numpy.typing import NDArray

import cpanalysis as cpa
from cpanalysis.report import Table
from style import draw_shares, panels, publish, save
from trials import median_cell, trial_count

MAX_ITER = {"gn-cg": 500, "gn-cg-diag": 500, "gn-cg-const": 500, "gn-cg-const-diag": 500, "als": 10_000}
STARTS = {"gaussian": "random", "uniform": "random", "positive": "uniform"}
"""The kind of start for each kind of factor."""
RANKS = (5, 6, 7)
SECONDS = 10
"""For a run at a rank above the sizes."""


def unit_damping(damping: float, tensor: NDArray) -> float:
    """The paper adds its damping to J^T J of the tensor as it is; the library, to that of the tensor of unit norm."""
    return float(damping / np.linalg.norm(tensor) ** (4 / 3))


def recovers(entries: str, rank: int, method: str, seed: int) -> bool:
    """The paper's test on a 4 x 4 x 4 tensor: the norm of the residual falls below 5e-5."""
    tensor = cpa.gallery.random_cp((4, 4, 4), rank, entries=entries, seed=seed)
    options = {"damping": unit_damping(1e-3, tensor)} if method == "gn-cg-const" else {}
    run = cpa.fit(tensor, rank, method, STARTS[entries], seed, tol=1e-9, max_iter=MAX_ITER[method], **options)
    return bool(run.relative_error * np.linalg.norm(tensor) < 5e-5)


def seven_products(seed: int) -> list[NDArray] | None:
    """Factors of 2 x 2 matrix multiplication with a residual below 1e-8, by the paper's recipe, if it finds any."""
    tensor = cpa.gallery.matrix_multiplication()
    ridge = unit_damping(0.01, tensor)
    start = cpa.fit(tensor, 7, "reg-als", seed=seed, tol=0, max_iter=200, damping=ridge, halve_every=200)
    run = cpa.fit(tensor, method="gn-cg-armijo", init=start, tol=1e-13, max_iter=500)
    return run.factors if run.relative_error * np.linalg.norm(tensor) < 1e-8 else None


def product_error(factors: list[NDArray]) -> float:
    """The largest error in an entry when 1000 pairs of Gaussian matrices are multiplied with seven products each."""
    u, v, w = factors
    a, b = np.random.default_rng(0).standard_normal((2, 1000, 2, 2))
    products = (a.reshape(-1, 4) @ u) * (b.reshape(-1, 4) @ v)
    return float(np.abs(products @ w.T - (a @ b).reshape(-1, 4)).max())


def above_the_sizes(method: str, seed: int) -> cpa.Run:
    """The paper's Figure 5(a): Gaussian factors of 80 rows and 120 columns."""
    tensor = cpa.gallery.random_cp((80, 80, 80), 120, seed=seed)
    options = {"damping": unit_damping(1e-3, tensor)} if method == "gn-cg-const" else {}
    return cpa.fit(tensor, 120, method, seed=seed, tol=1e-10, max_time=SECONDS, **options)


def high_rank_row(method: str, trials: int) -> list[str]:
    runs = [above_the_sizes(method, seed) for seed in range(trials)]
    exact = [run for run in runs if run.relative_error < 1e-6]
    seconds, iterations = ([run.history.seconds[-1] for run in exact], [run.iterations for run in exact])
    return [method, str(len(exact)), median_cell(iterations), median_cell(seconds, 1)]


if __name__ == "__main__":
    trials = trial_count(__doc__, 4)
    cases = [(rank, trials * number + trial) for number, rank in enumerate(RANKS) for trial in range(trials)]
    counts = {
        method: [sum(recovers(entries, rank, method, seed) for rank, seed in cases) for entries in STARTS]
        for method in MAX_ITER
    }
    rows = [[method, *map(str, (*found, sum(found)))] for method, found in counts.items()]
    publish(Table(["method", *STARTS, "all"], rows), "singh")
    rows = [high_rank_row(method, trials) for method in (*MAX_ITER, "auto")]
    publish(Table(["method", "exact", "iterations", "seconds"], rows), "singh_high_rank")

    found = [factors for seed in range(25 * trials) if (factors := seven_products(seed))]
    print(f"2 x 2 matrix multiplication at rank 7: exact from {len(found)} of {25 * trials} starts")
    if found:
        print(f"Largest entry of a factor {np.abs(found).max():.2f}")
        print(f"Largest error in a product {max(map(product_error, found)):.1e}")

    figure, (ax,) = panels(size=(6, 3))
    draw_shares(ax, [f"{entries} factors" for entries in STARTS], counts, len(cases))
    save(figure, "singh")
