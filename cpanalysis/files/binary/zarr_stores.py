"""Zarr: a folder of arrays that can be read in parts."""

import json
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cpanalysis.file_errors import InputError
from cpanalysis.files.arrays.lazy import INSTALL_DASK, Window
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.binary.conventions import MOST_LABELS, Packing, axis_labels
from cpanalysis.source import Labels

_PICKLED = "an array is stored as pickles, which are never loaded because they can run code"


def zarr_variables(path: Path) -> list[Variable]:
    """The array in a Zarr folder, or every array of a Zarr group."""
    try:
        import zarr
    except ImportError as error:
        raise InputError(f"reading Zarr needs the zarr package: {INSTALL_DASK}") from error
    _refuse_pickles(path)
    root = zarr.open(str(path.resolve()), mode="r")
    return [zarr_variable(root, home=path)] if hasattr(root, "dtype") else _zarr_members(root, path)


def _refuse_pickles(folder: Path) -> None:
    """Look before opening: version 2 of the zarr package decodes a pickled fill value at once."""
    if (folder / ".zarray").is_file():
        layout = json.loads((folder / ".zarray").read_bytes())
        codecs = [*(layout.get("filters") or ()), layout.get("compressor") or {}]
        if any(codec.get("id") == "pickle" for codec in codecs):
            raise InputError(_PICKLED)
    elif (folder / ".zgroup").is_file():
        for child in folder.iterdir():
            _refuse_pickles(child)


def _zarr_members(group: Any, home: Path) -> list[Variable]:
    arrays = dict(sorted(group.arrays()))
    nested = [variable for _, child in sorted(group.groups()) for variable in _zarr_members(child, home)]
    return [zarr_variable(array, arrays, home) for array in arrays.values()] + nested


def zarr_variable(array: Any, siblings: Mapping[str, Any] | None = None, home: Path | None = None) -> Variable:
    """A Zarr array, labelled by those of its `siblings` that are named after its dimensions."""
    attrs = dict(array.attrs)
    names = getattr(getattr(array, "metadata", None), "dimension_names", None)
    if "_ARRAY_DIMENSIONS" in attrs:  # xarray's convention for Zarr 2
        names = attrs["_ARRAY_DIMENSIONS"]
        attrs.setdefault("_FillValue", array.fill_value)
    names = [str(name or "") for name in names] if names and len(names) == array.ndim else [""] * array.ndim
    packing = Packing.of(attrs, array.dtype)
    part = partial(_zarr_part, array, packing)
    return Variable(
        name=array.path or None,
        shape=tuple(array.shape),
        dtype=array.dtype,
        fetch=partial(part, (slice(None),) * array.ndim),
        window=Window(str(array.store), part, tuple(array.chunks), home=home),
        mode_names=tuple(names),
        labels=tuple(_zarr_labels((siblings or {}).get(n), size) for n, size in zip(names, array.shape)),
        tally=packing.tally,
    )


def _zarr_part(array: Any, packing: Packing, key: tuple[slice, ...]) -> np.ndarray:
    if _uses_pickle(array):
        raise InputError(_PICKLED)
    return packing.unpack(np.asarray(array[key]))


def _zarr_labels(scale: Any, size: int) -> Labels:
    if scale is None or scale.shape != (size,) or size > MOST_LABELS or _uses_pickle(scale):
        return None
    return axis_labels(np.asarray(scale[:]), scale.attrs)


def _uses_pickle(array: Any) -> bool:
    """Whether decoding would unpickle: Zarr 2 lets an array name pickle as its filter or compressor."""
    metadata = getattr(array, "metadata", array)
    codecs = [*(getattr(metadata, "filters", None) or ()), getattr(metadata, "compressor", None)]
    return any(getattr(codec, "codec_id", None) == "pickle" for codec in codecs)
