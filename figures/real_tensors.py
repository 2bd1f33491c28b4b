"""The real tensors at hand: those that TensorLy ships, and the sample files in the folder CPANALYSIS_SAMPLES."""

import os
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from tensorly import datasets

import cpanalysis as cpa

_SHIPPED = {
    "covid": datasets.load_covid19_serology,
    "il2": datasets.load_IL2data,
    "kinetic": datasets.load_kinetic,
    "pines": datasets.load_indian_pines,
}
_SAMPLES = {
    **{name: f"{name}.mat" for name in ("brod", "claus", "sugar", "dorrit")},
    **{name: f"eems/{name}" for name in ("stardom", "fluoromax")},
}


def sample_path(name: str) -> Path | None:
    folder = os.environ.get("CPANALYSIS_SAMPLES")
    return path if folder and (path := Path(folder) / name).exists() else None


def at_hand(*names: str) -> list[str]:
    """Those of these tensors, or of all, that can be had."""
    return [name for name in names or (*_SAMPLES, *_SHIPPED) if name in _SHIPPED or sample_path(_SAMPLES[name])]


@cache
def real_tensor(name: str) -> NDArray:
    """In C order, with NaN for missing entries."""
    if name in _SAMPLES:
        return np.ascontiguousarray(cpa.load(sample_path(_SAMPLES[name])))
    found = _SHIPPED[name]()
    tensor = np.array(found.tensor, float, order="C")
    return np.where(found.missing_values_position, np.nan, tensor) if name == "kinetic" else tensor
