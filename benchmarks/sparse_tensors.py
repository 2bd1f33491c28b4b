"""Sparse tensors: a sweep beside pyttb and GenTen, how time and memory grow, and rho at ten million entries."""

import logging
import os
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from time import perf_counter

import numpy as np
from scipy.sparse import coo_array

import cpanalysis as cpa
from cpanalysis.report import Table
from measure import by, sweep_seconds, timed
from memory import in_new_process, peak_bytes, resident_bytes
from real_tensors import sample_path

SHAPE, RANK = (50_000, 20_000, 2_000), 10


def skewed(count: int) -> coo_array:
    """Counts from RANK overlapping groups, in each of which an index's frequency falls as a power of its place."""
    rng = np.random.default_rng(0)
    group = rng.choice(RANK, count, p=(weights := 0.85 ** np.arange(RANK)) / weights.sum())
    places = [(size * rng.random(count) ** 4).astype(np.int64) for size in SHAPE]
    keys = np.ravel_multi_index(
        [(place + group * step) % size for place, size, step in zip(places, SHAPE, (2, 1, 3))], SHAPE
    )
    keys, counts = np.unique(keys, return_counts=True)
    return coo_array((np.log1p(counts), tuple(i.astype(np.int32) for i in np.unravel_index(keys, SHAPE))), SHAPE)


def _tensor(case: str | int) -> coo_array:
    return cpa.load(case, sparse=True) if isinstance(case, str) else skewed(case)


def _solver(library: str, tensor: coo_array) -> Callable[[int], object]:
    start = [np.random.default_rng(size).random((size, RANK)) for size in tensor.shape]
    if library == "ours":
        return lambda count: cpa.fit(tensor, method="als", init=start, tol=0, max_iter=count)
    import pyttb

    theirs = pyttb.sptensor(np.transpose(tensor.coords).astype(np.int64), tensor.data[:, None], tensor.shape)
    if library == "pyttb":
        return lambda count: pyttb.cp_als(
            theirs, RANK, maxiters=count, stoptol=0, printitn=0, init=pyttb.ktensor(start)
        )
    import pygenten

    theirs.subs = np.ascontiguousarray(theirs.subs)  # GenTen fails on any other order
    return lambda count: pygenten.cp_als(
        theirs, rank=RANK, init=pyttb.ktensor(start), maxiters=count, tol=0, printitn=0
    )


def _sweep(library: str, case: str | int) -> float:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # GenTen prints whatever it is told
    logging.disable()
    solve = _solver(library, _tensor(case))
    if library == "pyttb":  # one sweep takes seconds
        return timed(partial(solve, 2)) - timed(partial(solve, 1))
    return sweep_seconds({library: solve}, 20, rounds=2)[library]


def _footprint(count: int) -> tuple[int, float, float]:
    """The entries, the seconds before the first sweep, and the bytes beyond the array's own at the peak of a fit."""
    tensor = in_new_process(skewed, count)
    before = resident_bytes()
    seconds = timed(partial(cpa.fit, tensor, RANK, "als", max_iter=0))
    cpa.fit(tensor, RANK, "als", max_iter=3)
    return tensor.nnz, seconds, peak_bytes() - before


def sweeps() -> Table:
    """Each library runs in a process of its own, since GenTen's threads spin on after it returns."""
    libraries = ["ours", "pyttb", *(["GenTen"] if find_spec("pygenten") else [])]
    cases: dict[str, str | int] = {"med.tns": str(path)} if (path := sample_path("med.tns")) else {}
    rows = []
    for name, case in (cases | {"skewed, 1 million": 10**6, "skewed, 10 million": 10**7}).items():
        ours, *others = (in_new_process(_sweep, library, case) for library in libraries)
        rows.append([name, *(f"{1e3 * s:.3g}" for s in (ours, *others)), *(f"{s / ours:.1f}x" for s in others)])
    return Table([f"ms per sweep, rank {RANK}", *libraries, *(f"{name} / ours" for name in libraries[1:])], rows)


def _rate(count: int) -> list[str]:
    tensor, began = skewed(count), perf_counter()
    analysis, fitted = cpa.analyze(tensor, 3, starts=1), perf_counter()
    rho = "none" if analysis.rho is None else f"{analysis.rho:.6f}"
    return [f"{fitted - began:.1f}", f"{perf_counter() - fitted:.1f}", rho]


def growth() -> Table:
    rows = []
    for count in (10**6, 10**7):
        entries, seconds, peak = in_new_process(_footprint, count)
        rows.append([f"{entries:,}", f"{seconds:.2f}", f"{peak / 1e6:.0f}", *in_new_process(_rate, count)])
    return Table([f"entries in {by(SHAPE)}", "set-up, s", "MB of a fit", "fit at rank 3, s", "its rho, s", "rho"], rows)
