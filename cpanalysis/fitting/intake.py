"""A user's tensor, mask and start, in whatever form they come, brought together."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cpanalysis.fitting.alignment import aligned_mask, aligned_model
from cpanalysis.interop import as_array, as_model, as_tensor, is_sparse
from cpanalysis.limits import require_memory
from cpanalysis.model import Model
from cpanalysis.source import Source
from cpanalysis.wording import listing, option
from cpsolvers.engine import TensorData, as_data, is_chunked


class Sourced(NamedTuple):
    """An array with the account of where it came from, which a Dask array cannot carry itself."""

    array: Any
    source: Source


def names_a_kind(init: object) -> bool:
    return isinstance(init, str) and init.isalpha()


def take_in(tensor: Any, init: Any, mask: Any) -> tuple[TensorData, Source | None, Model | str]:
    """The checked data, where they came from, and the start: a model, or the name of a kind of start.

    A mask or a model that has labels is matched to the tensor by them, and the source gains a note of that.
    """
    if mask is not None and is_sparse(tensor):
        raise ValueError("a sparse tensor cannot take a mask, since its absent entries are zeros; use a dense array")
    array, source = tensor if isinstance(tensor, Sourced) else (as_tensor if mask is None else as_array)(tensor)
    start = "random" if init is None else init if names_a_kind(init) else as_model(init)
    notes: tuple[str, ...] = ()
    if mask is not None:
        array, notes = _masked(array, source, mask)
    if source and isinstance(start, Model):
        start, moves = aligned_model(start, source)
        notes += moves
    if source and notes:
        source = replace(source, notes=tuple(dict.fromkeys(source.notes + notes)))
    return as_data(array, require_memory, partial(_explain_empty, source, mask is not None)), source, start


def labelled(model: Model, source: Source | None) -> Model:
    """A fitted model with the names and labels of its tensor, if that has any."""
    if source is None or not source.is_labelled:
        return model
    return replace(model, mode_names=source.mode_names, labels=source.labels)


def _masked(array: Any, source: Source | None, mask: Any) -> tuple[Any, tuple[str, ...]]:
    observed, own = (mask, None) if is_chunked(mask) or type(mask) is np.ndarray else as_array(mask)
    observed, notes = aligned_mask(observed, own, source) if own and source else (observed, ())
    if observed.shape != array.shape:
        raise ValueError(f"the mask has shape {observed.shape}, but the tensor has shape {array.shape}")
    if observed.dtype != bool and not ((observed == 0) | (observed == 1)).all():
        raise ValueError("the mask must hold only True or 1 (observed) and False or 0 (missing)")
    return np.where(observed.astype(bool), array, np.nan), notes


def _explain_empty(source: Source | None, is_masked: bool, empty: list[list[int]]) -> str:
    faults = []
    for mode, indices in enumerate(empty):
        place = f"index {listing(map(str, indices))} (counting from 0)"
        if source and (labels := source.labels[mode]):
            place = f"{source.mode_names[mode]} = {listing(str(labels[index]) for index in indices)}"
        faults += [f"mode {mode} has a wholly missing slice at {place}"] * bool(indices)
    mode = next(mode for mode, indices in enumerate(empty) if indices)
    if source is None or is_masked or source.format == "array":
        remedy = f"Remove it, for example with numpy.delete(tensor, index, axis={mode})"
    elif source.format == "xarray":
        remedy = f"Remove it with dropna({source.mode_names[mode]!r}, how='all')"
    else:
        remedy = f"To leave out every such slice, load the tensor with {option('drop_empty', True)}"
    return f"{'; '.join(faults)}: nothing determines its loadings. {remedy}"
