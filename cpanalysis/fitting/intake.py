"""A user's tensor, mask and start, in whatever form they come, brought together."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cpanalysis.interop import as_array, as_model
from cpanalysis.limits import require_memory
from cpanalysis.model import Model
from cpanalysis.source import Source
from cpanalysis.wording import listing
from cpsolvers.engine import TensorData, as_data, is_chunked


class Sourced(NamedTuple):
    """An array with the account of where it came from, which a Dask array cannot carry itself."""

    array: Any
    source: Source


def names_a_kind(init: object) -> bool:
    return isinstance(init, str) and init.isalpha()


def _masked(array: Any, mask: Any) -> Any:
    observed = mask if is_chunked(mask) else np.asarray(mask)
    if observed.shape != array.shape:
        raise ValueError(f"the mask has shape {observed.shape}, but the tensor has shape {array.shape}")
    if observed.dtype != bool and not ((observed == 0) | (observed == 1)).all():
        raise ValueError("the mask must hold only True or 1 (observed) and False or 0 (missing)")
    return np.where(observed.astype(bool), array, np.nan)


def take_in(tensor: Any, init: Any, mask: Any) -> tuple[TensorData, Source | None, Model | str]:
    """The checked data, where they came from, and the start: a model, or the name of a kind of start."""
    array, source = tensor if isinstance(tensor, Sourced) else as_array(tensor)
    start = "random" if init is None else init if names_a_kind(init) else as_model(init)
    array = array if mask is None else _masked(array, mask)
    return as_data(array, require_memory, partial(_explain_empty, source)), source, start


def _explain_empty(source: Source | None, empty: list[list[int]]) -> str:
    mode, indices = next((mode, indices) for mode, indices in enumerate(empty) if indices)
    place = f"index {listing(map(str, indices))} (counting from 0)"
    if source and (labels := source.labels[mode]):
        place = f"{source.mode_names[mode]} = {listing(str(labels[index]) for index in indices)}"
    return (
        f"mode {mode} has a wholly missing slice at {place}: nothing determines its loadings. "
        f"Remove it, for example with numpy.delete(tensor, {indices[0]}, axis={mode})"
    )


def labelled(model: Model, source: Source | None) -> Model:
    """A fitted model with what it should remember of its tensor."""
    return model
