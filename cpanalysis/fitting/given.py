"""What a given model brings to a fit: its blocks, the options that it remembers, and its fixed modes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cpanalysis.model import Model
from cpanalysis.preprocessing import Preprocessing
from cpsolvers.engine import Constraints, Structure


def remembered(start: Model | str, name: str, default: Any) -> Any:
    if not isinstance(start, Model):
        return default
    steps = start.preprocessing or Preprocessing()
    return (start.metadata | {"center": tuple(steps.means), "scale": tuple(steps.scales)}).get(name, default)


def for_new_slices(model: Model, fixed: tuple[int, ...]) -> Model:
    """With fixed modes, the other modes may have new slices, so their labels do not count."""
    if not (fixed and model.labels):
        return model
    return replace(model, labels=tuple(labels if n in fixed else None for n, labels in enumerate(model.labels)))


def fixed_blocks(start: Model | str, structure: Structure, constraints: Constraints) -> dict[int, np.ndarray]:
    if not (modes := constraints.fixed):
        return {}
    if not isinstance(start, Model):
        raise ValueError("fixed_modes needs a model to take those modes from: pass it as init (--model)")
    if len(modes) == structure.order:
        raise ValueError("fixed_modes names every mode, which leaves nothing to fit")
    check_model(start, structure, modes)
    for mode in modes:
        if not start.factors[mode].any(axis=0).all():
            raise ValueError(f"the factor of the fixed mode {mode} has a column of zeros; leave that component out")
        if mode in constraints.nonnegative and start.factors[mode].min() < 0:
            raise ValueError(f"mode {mode} is fixed and has negative loadings, so it cannot be nonnegative")
    return {mode: block_of(structure, mode, start.factors[mode]) for mode in modes}


def check_model(model: Model, structure: Structure, modes: Sequence[int] | None = None) -> None:
    if len(model.factors) != structure.order:
        raise ValueError(f"the model has {len(model.factors)} modes, but the tensor has {structure.order}")
    for mode, (factor, size) in enumerate(zip(model.factors, structure.shape)):
        if factor.shape != (size, structure.rank) and (modes is None or mode in modes):
            raise ValueError(
                f"the model's factor for mode {mode} has shape {factor.shape}, "
                f"but the tensor and the rank call for {(size, structure.rank)}"
            )
        if mode in structure.shared_modes and not np.allclose(
            factor, structure.expand(mode, block_of(structure, mode, factor)).T, rtol=1e-12, atol=0
        ):
            raise ValueError(f"the model's columns in the shared mode {mode} must repeat within each block term")


def block_of(structure: Structure, mode: int, factor: np.ndarray) -> np.ndarray:
    rows = factor.T[np.cumsum(structure.sizes) - 1] if mode in structure.shared_modes else factor.T
    return np.array(rows, structure.dtype, order="C")
