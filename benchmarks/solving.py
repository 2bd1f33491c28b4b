"""The time to a scale-free gradient of 1e-8: `auto` against the fastest peer method on each problem.

Peers have no such stopping test, so each is given the least number of iterations that reaches it, found by
search and not timed. `auto` runs as a user would call it, with its own stopping test.
"""

import warnings
from collections import Counter
from collections.abc import Iterator
from functools import partial
from math import inf
from statistics import median
from time import perf_counter

import numpy as np
from numpy.typing import NDArray
from tensorly import datasets

import cpanalysis as cpa
import peers
from cpanalysis.report import Table
from measure import Factors, best_times, random_start, scale_free_gradient

TOL = 1e-8
STARTS = 3
PATIENCE = 2.0
"""A method that has not arrived in a call of this many seconds has failed."""


def problems() -> Iterator[tuple[str, list[NDArray], int]]:
    for k in range(1, 7):
        made = cpa.gallery.CLASSES[f"mitchell-{k}"]
        yield f"Mitchell class {k}", [made.make(seed=seed) for seed in range(STARTS)], made.rank
    yield "COVID-19 serology, rank 2", [np.array(datasets.load_covid19_serology().tensor, float)] * STARTS, 2
    yield "Indian Pines, rank 2", [np.array(datasets.load_indian_pines().tensor, float)] * STARTS, 2


def iterations_needed(solve: peers.Solver, tensor: NDArray, start: Factors) -> int | None:
    """By doubling, then bisection to within 5%."""

    def attempt(count: int) -> tuple[bool, float]:
        began = perf_counter()
        try:
            factors = solve(start, count)
        except (np.linalg.LinAlgError, ValueError):
            return False, inf
        seconds = perf_counter() - began
        return scale_free_gradient(tensor, factors) <= TOL, seconds

    low, high, earlier = 0, 2, 0.0
    while not (result := attempt(high))[0]:
        stopped_early = high >= 512 and result[1] < 1.2 * earlier
        if result[1] > PATIENCE or stopped_early:
            return None
        low, high, earlier = high, 2 * high, result[1]
    while high - low > max(1, 0.05 * high):
        middle = (low + high) // 2
        low, high = (low, middle) if attempt(middle)[0] else (middle, high)
    return high


def race(tensor: NDArray, rank: int, seed: int) -> dict[str, float]:
    """Seconds for each method; infinite for a failure."""
    start, als, others = random_start(tensor, rank, seed), peers.als_solvers(tensor), peers.other_solvers(tensor)
    for solve in (als | others).values():
        solve(start, 1)  # compiles what a peer compiles on first use
    counts = {name: iterations_needed(solve, tensor, start) for name, solve in others.items()}
    counts |= dict.fromkeys(als, iterations_needed(als["pyttb"], tensor, start))  # all three make the same sweeps
    jobs = {name: partial(solve, start, counts[name]) for name, solve in (als | others).items() if counts[name]}
    auto = partial(cpa.fit, tensor, rank, init=start, tol=TOL, max_time=PATIENCE)
    rough = best_times(jobs, rounds=1)
    jobs = {name: job for name, job in jobs.items() if rough[name] < 1.5 * min(rough.values())}
    if scale_free_gradient(tensor, auto().factors) <= 1.001 * TOL:
        jobs["auto"] = auto
    return dict.fromkeys(["auto", *counts], inf) | rough | best_times(jobs)


def run() -> Table:
    rows, ratios, failures = [], [], Counter[str]()
    with warnings.catch_warnings(action="ignore"):
        for name, tensors, rank in problems():
            races = [race(tensor, rank, seed) for seed, tensor in enumerate(tensors)]
            failures.update(method for times in races for method, seconds in times.items() if seconds == inf)
            ours = [times.pop("auto") for times in races]
            fastest = [min(times.values()) for times in races]
            winners = Counter(min(times, key=times.__getitem__) for times in races if min(times.values()) < inf)
            ratios += (these := [min(peer, 2 * PATIENCE) / own for peer, own in zip(fastest, ours)])
            cells = [f"{1e3 * median(ours):.3g}", f"{1e3 * median(fastest):.3g}", f"{median(these):.1f}x"]
            rows.append([name, winners.most_common(1)[0][0] if winners else "none", *cells])
    rows.append([f"median of {len(ratios)} runs", "", "", "", f"{median(ratios):.1f}x"])
    rows += [[f"failures: {method}", "", "", "", str(failures[method])] for method in ["auto", *races[0]]]
    return Table(["problem", "fastest peer", "auto, ms", "peer, ms", "ratio"], rows, 2)
