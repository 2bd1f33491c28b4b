"""Peak memory of a dense fit, as the operating system sees it, each in a process of its own."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np
import psutil
from numpy.typing import NDArray

import cpanalysis as cpa
from cpanalysis.report import Table
from measure import by

T = TypeVar("T")
SHAPE, RANK = (71, 1000, 900), 5
HOLES = np.s_[::2, ::3, ::4]


def in_new_process(function: Callable[..., T], *arguments: object) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_bytes() -> int:
    """This process's own high-water mark, which unlike `getrusage` does not start from its parent's. Linux only."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return 1024 * int(line.split()[1])


def resident_bytes() -> int:
    return psutil.Process().memory_info().rss


def lean_tensor(shape: tuple[int, int, int], rank: int, order: str = "C") -> NDArray:
    """A noisy tensor with overlapping components, built slice by slice so that it sets no peak of its own."""
    rng, tensor = np.random.default_rng(0), np.empty(shape, order=order)
    view = tensor if order == "C" else tensor.T
    first, second, third = (rng.standard_normal((size, rank)) + rng.standard_normal((size, 1)) for size in view.shape)
    for row, weights in zip(view, first):
        row[:] = second * weights @ third.T + rng.standard_normal(row.shape)
    return tensor


def _peak_ratio(method: str, order: str, missing: bool) -> float:
    if method == "TensorLy":
        from tensorly.decomposition import parafac
    before, tensor = resident_bytes(), lean_tensor(SHAPE, RANK, order)
    if method == "TensorLy":
        mask = np.ones(SHAPE) if missing else None
        if mask is not None:
            mask[HOLES] = 0
        parafac(
            tensor,
            RANK,
            2,
            (np.ones(RANK), [np.random.default_rng(n).random((n, RANK)) for n in SHAPE]),
            tol=0,
            mask=mask,
        )
    else:
        if missing:
            tensor[HOLES] = np.nan
        cpa.fit(tensor, RANK, method, max_iter=1000 if method == "auto" else 30)
    return (peak_bytes() - before) / tensor.nbytes


def run() -> Table:
    rows = [
        [
            method,
            *(
                f"{in_new_process(_peak_ratio, method, *case):.2f}"
                for case in (("C", False), ("F", False), ("C", True))
            ),
        ]
        for method in ("als", "auto", "nesterov-als", "TensorLy")
    ]
    return Table([f"peak / tensor, {by(SHAPE)}, rank {RANK}", "C order", "Fortran order", "4% missing"], rows)
