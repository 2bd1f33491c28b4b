"""The time of one ALS sweep, beside three peers and beside the machine's limit."""

from functools import partial
from statistics import geometric_mean

import numpy as np
from numpy.typing import NDArray

import cpanalysis as cpa
import peers
from cpanalysis.report import Table
from measure import best_times, by, random_start, relative_error, sweep_seconds
from real_tensors import at_hand, real_tensor

CASES = [
    ((50, 50, 50), 3, 100),
    ((100, 100, 100), 5, 60),
    ((145, 145, 200), 16, 20),
    ((71, 1000, 900), 5, 16),
    ((150, 150, 150), 200, 6),
    ((40, 40, 40, 40), 10, 20),
    ((438, 6, 11), 4, 200),
    ((5, 201, 61), 3, 200),
    ((300, 200, 30), 8, 30),
    ((12, 12, 12, 12, 12), 5, 60),
]
"""Shape, rank, and the number of sweeps timed."""


def machine_limit(tensor: NDArray, rank: int) -> float:
    """The larger of one read of the tensor, and N / (N - 1) contractions at the speed of a large square GEMM."""
    square = np.ones((1500, 1500))
    times = best_times({"read": lambda: np.vdot(tensor, tensor), "gemm": lambda: square @ square}, rounds=2)
    contractions = tensor.ndim / (tensor.ndim - 1)
    return max(times["read"], contractions * tensor.size * rank / len(square) ** 3 * times["gemm"])


def run() -> Table:
    rows, ratios = [], []
    for shape, rank, count in CASES:
        tensor = cpa.gallery.random_cp(shape, rank, entries="positive", noise=0.01)  # too slow to converge early
        start, solvers = random_start(tensor, rank, 0), {"ours": peers.ours(tensor), **peers.als_solvers(tensor)}
        errors = [relative_error(tensor, solve(start, 2 + count)) for solve in solvers.values()]
        if np.ptp(errors) > 1e-7 * min(errors):
            raise RuntimeError(f"the libraries do not make the same sweeps: their errors are {errors}")
        sweep = sweep_seconds({name: partial(solve, start) for name, solve in solvers.items()}, count)
        ratios.append(min(seconds for name, seconds in sweep.items() if name != "ours") / sweep["ours"])
        milliseconds = [f"{1e3 * seconds:.3g}" for seconds in (*sweep.values(), machine_limit(tensor, rank))]
        rows.append([f"{by(shape)}, rank {rank}", *milliseconds, f"{ratios[-1]:.1f}x"])
    rows.append(["geometric mean", *[""] * 5, f"{geometric_mean(ratios):.1f}x"])
    return Table(["ms per sweep", "ours", "TensorLy", "pyttb", "pyTensorlab", "limit", "fastest peer / ours"], rows)


def missing() -> Table:
    """pyttb's ALS takes no missing entries. TensorLy imputes them, which makes a cheaper but weaker sweep than ours."""
    rows = []
    for name, rank in (("sugar", 4), ("dorrit", 4), ("kinetic", 4), ("il2", 3)):
        for tensor in map(real_tensor, at_hand(name)):
            start, quick = (
                random_start(tensor, rank, 0),
                {"ours": peers.ours(tensor), "TensorLy": peers.tensorly(tensor)},
            )
            sweep = sweep_seconds({label: partial(solve, start) for label, solve in quick.items()}, 40)
            sweep |= sweep_seconds({"pyTensorlab": partial(peers.tensorlab(tensor, "cpd_als"), start)}, 10, rounds=2)
            ratio = min(sweep["TensorLy"], sweep["pyTensorlab"]) / sweep["ours"]
            rows.append(
                [
                    f"{name}, {by(tensor.shape)}, rank {rank}",
                    *(f"{1e3 * s:.3g}" for s in sweep.values()),
                    f"{ratio:.1f}x",
                ]
            )
    return Table(["ms per sweep", "ours", "TensorLy", "pyTensorlab", "fastest peer / ours"], rows)
