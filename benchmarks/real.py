"""`auto` on real tensors at the ranks that people use: its time to the error at which a peer stops.

Each peer runs to a relative change of 1e-8. `auto` gets the same start and the least number of iterations that
reach that peer's final error, found beforehand and not timed. If it stops above that error, it has failed.
"""

import warnings
from collections.abc import Callable
from functools import partial
from statistics import median

import numpy as np
from numpy.typing import NDArray

import cpanalysis as cpa
import peers
from cpanalysis.report import Table
from measure import Factors, best_times, random_start, relative_error, timed
from real_tensors import at_hand, real_tensor

RANKS = (3, 4, 5, 6)
NAMES = ("brod", "claus", "sugar", "dorrit", "covid", "il2", "kinetic", "pines")
TOL, CLOSE = 1e-8, 1e-6
"""The peers' tolerance, and how near to their error, relatively, counts as reaching it."""

Peers = dict[str, Callable[[Factors], Factors]]


def lead(tensor: NDArray, start: Factors, rivals: Peers, **constraints: bool) -> float:
    """The least, over the peers, of their time over ours. It is 0 if we do not reach the error of one."""
    fit = partial(cpa.fit, tensor, init=start, **constraints)
    errors, ratios = fit(max_iter=1000).history.relative_error, []
    for solve in rivals.values():
        results: list[Factors] = []
        seconds = timed(lambda: results.append(solve(start)))  # noqa: B023
        reached = np.flatnonzero(errors <= (1 + CLOSE) * relative_error(tensor, results[0]))
        if not reached.size:
            return 0.0
        jobs = {"ours": partial(fit, max_iter=int(reached[0]))} | (
            {"peer": partial(solve, start)} if seconds < 0.3 else {}
        )
        times = best_times(jobs, rounds=1)
        ratios.append(times.get("peer", seconds) / times["ours"])
    return min(ratios)


def _table(title: str, race: Callable[[NDArray, int], float]) -> Table:
    with warnings.catch_warnings(action="ignore"):
        race(real_tensor("il2"), 2), race(real_tensor("covid"), 2)  # compiles what a peer compiles on first use
        leads = {name: [race(real_tensor(name), rank) for rank in RANKS] for name in at_hand(*NAMES)}
    rows = [[name, *(f"{value:.1f}x" if value else "failed" for value in row)] for name, row in leads.items()]
    every = [value for row in leads.values() for value in row]
    rows.append([f"median of {len(every)}, failures included", f"{median(every):.1f}x", *[""] * (len(RANKS) - 1)])
    return Table([title, *(f"rank {rank}" for rank in RANKS)], rows)


def unconstrained() -> Table:
    def race(tensor: NDArray, rank: int) -> float:
        rivals = {
            "TensorLy": partial(peers.tensorly(tensor, linesearch=True, tol=TOL), count=500),
            "pyTensorlab": partial(peers.tensorlab(tensor, "cpd_nls", tol_relfval=TOL), count=50),
        }
        return lead(tensor, random_start(tensor, rank, 0), rivals)

    return _table("fastest peer / auto", race)


def nonnegative() -> Table:
    """TensorLy's HALS takes no missing entries, so both libraries get zeros in their place."""

    def race(tensor: NDArray, rank: int) -> float:
        filled = np.nan_to_num(tensor)
        rivals = {"HALS": partial(peers.tensorly_hals(filled, TOL), count=200)}
        return lead(filled, random_start(filled, rank, 0), rivals, nonnegative=True)

    return _table("TensorLy's HALS / auto", race)
