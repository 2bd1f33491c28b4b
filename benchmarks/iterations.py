"""What one iteration of each accelerator costs, in sweeps of ALS."""

import numpy as np
from numpy.typing import NDArray

import cpanalysis as cpa
from cpanalysis.report import Table
from measure import by
from real_tensors import at_hand, real_tensor

METHODS: dict[str, tuple[str, dict[str, object]]] = {
    "ALS": ("als", {}),
    "sAA(1)*": ("saa1-als", {"beta": 0.5, "safeguard": False}),
    "AA(5)*": ("aa5-als", {"safeguard": False}),
    "Nesterov": ("nesterov-als", {}),
    "herALS": ("her-als", {}),
    "AA(5)": ("aa5-als", {}),
    "NGMRES(5)": ("ngmres5-als", {}),
}
"""A star means unguarded."""
ROUNDS = 25


def _iteration_seconds(tensor: NDArray, start: cpa.Run, method: str, options: dict[str, object], count: int) -> float:
    """From the run's own clock, without its set-up and its first two iterations."""
    seconds = cpa.fit(tensor, None, method, start, tol=0, max_iter=2 + count, **options).history.seconds
    if len(seconds) < 3 + count:
        raise RuntimeError(f"{method} stopped early, so its iterations cannot be timed")
    return float(seconds[-1] - seconds[2]) / count


def _costs(tensor: NDArray, rank: int, methods: dict[str, tuple[str, dict[str, object]]], count: int) -> list[str]:
    """The cost of each later method over that of the first. The runs are too short to reach the rounding floor.

    The methods take turns, and each ratio is the median over the rounds, so that the machine's changes of pace cancel.
    """
    start = cpa.fit(tensor, rank, "als", max_iter=10)
    rounds = np.array(
        [[_iteration_seconds(tensor, start, *method, count) for method in methods.values()] for _ in range(ROUNDS)]
    )
    ratios = np.median(rounds[:, 1:] / rounds[:, :1], axis=0)
    return [f"{ratio:.1f}" for ratio in ratios]


def accelerators() -> Table:
    shapes = (((50, 50, 50), 3), ((64, 45, 40), 3), ((100, 100, 100), 5), ((20, 18, 16, 20), 4))
    cases = {f"{by(shape)}, rank {rank}": (cpa.gallery.collinear(shape, rank, 0.97), rank) for shape, rank in shapes}
    cases |= {f"{name}, rank 4": (real_tensor(name), 4) for name in at_hand("brod", "covid", "sugar")}
    rows = [[name, *_costs(np.ascontiguousarray(tensor), rank, METHODS, 40)] for name, (tensor, rank) in cases.items()]
    return Table(["tensor", *list(METHODS)[1:]], rows)


def newton() -> Table:
    methods = {"ALS": METHODS["ALS"], "Newton": ("newton", {})}
    names = at_hand("brod", "covid", "sugar", "dorrit")
    rows = [[f"{name}, rank 4", *_costs(real_tensor(name), 4, methods, 12)] for name in names]
    return Table(["tensor", "a step of newton, in sweeps"], rows)
