"""What one iteration of each accelerator costs, in sweeps of ALS."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

import cpanalysis as cpa
from cpanalysis.report import Table
from measure import by, sweep_seconds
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


def _fit(tensor: NDArray, start: cpa.Run, method: str, options: dict[str, object], count: int) -> None:
    if cpa.fit(tensor, None, method, start, tol=0, max_iter=count, **options).iterations < count:
        raise RuntimeError(f"{method} stopped early, so its iterations cannot be timed")


def _costs(tensor: NDArray, rank: int, methods: dict[str, tuple[str, dict[str, object]]], count: int) -> list[str]:
    """The microseconds of a sweep, and the others over it. The runs are too short to reach the rounding floor."""
    start = cpa.fit(tensor, rank, "als", max_iter=10)
    seconds = sweep_seconds({label: partial(_fit, tensor, start, *method) for label, method in methods.items()}, count)
    sweep = seconds.pop("ALS")
    return [f"{1e6 * sweep:.0f}", *(f"{each / sweep:.1f}" for each in seconds.values())]


def accelerators() -> Table:
    shapes = (((50, 50, 50), 3), ((64, 45, 40), 3), ((100, 100, 100), 5), ((20, 18, 16, 20), 4))
    cases = {f"{by(shape)}, rank {rank}": (cpa.gallery.collinear(shape, rank, 0.97), rank) for shape, rank in shapes}
    cases |= {f"{name}, rank 4": (real_tensor(name), 4) for name in at_hand("brod", "covid", "sugar")}
    rows = [[name, *_costs(np.ascontiguousarray(tensor), rank, METHODS, 40)] for name, (tensor, rank) in cases.items()]
    return Table(["tensor", "ALS, microseconds", *list(METHODS)[1:]], rows)


def newton() -> Table:
    methods = {"ALS": METHODS["ALS"], "Newton": ("newton", {})}
    names = at_hand("brod", "covid", "sugar", "dorrit")
    rows = [[f"{name}, rank 4", *_costs(real_tensor(name), 4, methods, 12)] for name in names]
    return Table(["tensor", "ALS, microseconds", "a step of newton, in sweeps"], rows)
