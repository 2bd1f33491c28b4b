"""The real tensors at hand: those of TensorLy and scikit-learn, and the files in the folder CPANALYSIS_SAMPLES."""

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


_MULTIWAY = {
    name: f"multiway/{name}.npy" for name in ["bus", "girls", "elind", "va3way", "fujita", "fujita_cs", "ploeg_cs"]
}
_MULTIWAY["umls"] = "multiway/umls.tns"
MULTIWAY = tuple(_MULTIWAY)
"""Tensors from other fields, which are used only where they are asked for by name."""


def sample_path(name: str) -> Path | None:
    folder = os.environ.get("CPANALYSIS_SAMPLES")
    return path if folder and (path := Path(folder) / name).exists() else None


def at_hand(*names: str) -> list[str]:
    """Those of these tensors that can be had. Without names, those of all but the digits and `MULTIWAY`."""
    files = _SAMPLES | _MULTIWAY
    return [name for name in names or (*_SAMPLES, *_SHIPPED) if name not in files or sample_path(files[name])]


@cache
def real_tensor(name: str) -> NDArray:
    """In C order, with NaN for missing entries."""
    if file := (_SAMPLES | _MULTIWAY).get(name):
        tensor = cpa.load(sample_path(file))
        return np.ascontiguousarray(tensor.toarray() if hasattr(tensor, "toarray") else tensor)
    if name == "digits":
        from sklearn.datasets import load_digits

        return np.ascontiguousarray(load_digits().images)
    found = _SHIPPED[name]()
    tensor = np.array(found.tensor, float, order="C")
    return np.where(found.missing_values_position, np.nan, tensor) if name == "kinetic" else tensor
