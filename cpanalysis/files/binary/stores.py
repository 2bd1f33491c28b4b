"""HDF5 (netCDF-4 included) and Zarr: trees of arrays that can be read in parts."""

import base64
import json
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cpanalysis.files.arrays.conversion import as_float
from cpanalysis.files.arrays.lazy import INSTALL_DASK, Window
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.errors import InputError
from cpanalysis.source import Labels, as_labels

_MOST_LABELS = 10**6  # longer axes stay unlabelled, so that listing a file reads next to nothing
_COMPLEX_PAIR = ("real", "imag")
_PICKLED = "an array is stored as pickles, which are never loaded because they can run code"
_VIRTUAL = "a virtual dataset, in which HDF5 puts the fill value wherever a source file is absent"


@dataclass(frozen=True)
class _Packing:
    """The attributes by which netCDF and xarray mark missing values and store floats as integers."""

    fills: tuple[float, ...]
    scale: float
    offset: float

    @classmethod
    def of(cls, attrs: Mapping[str, Any], dtype: np.dtype) -> "_Packing":
        if dtype.kind not in "iuf":
            return cls((), 1.0, 0.0)
        marks = [mark for key in ("_FillValue", "missing_value") for mark in _numbers(attrs.get(key))]
        scale, offset = _numbers(attrs.get("scale_factor")), _numbers(attrs.get("add_offset"))
        fills = tuple(mark for mark in marks if not np.isnan(mark))
        return cls(fills, scale[0] if scale else 1.0, offset[0] if offset else 0.0)

    @property
    def notes(self) -> tuple[str, ...]:
        notes = [f"the fill value {fill:g} marks missing entries" for fill in dict.fromkeys(self.fills)]
        if (self.scale, self.offset) != (1, 0):
            notes.append(f"unpacked with scale_factor {self.scale:g} and add_offset {self.offset:g}")
        return tuple(notes)

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        if not self.notes:
            return stored
        missing = [stored == fill for fill in self.fills]
        values = as_float(stored)
        values *= self.scale
        values += self.offset
        for flags in missing:
            values[flags] = np.nan
        return values


def _numbers(attribute: Any) -> list[float]:
    if isinstance(attribute, str) and len(attribute) == 12 and attribute.endswith("="):
        return list(struct.unpack("<d", base64.b64decode(attribute)))  # xarray's floats in Zarr 3
    values = np.ravel(attribute)
    return values.tolist() if values.dtype.kind in "iuf" else []


def hdf5_variables(path: Path) -> list[Variable]:
    """Every dataset in an HDF5 file. Links to other files are not followed."""
    import h5py

    variables = []

    def visit(_: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            variables.append(hdf5_variable(node, keep_open=False))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return variables


def hdf5_variable(dataset: Any, *, keep_open: bool = True, transposed: bool = False) -> Variable:
    """An h5py dataset. With `keep_open` it is read through the caller's handle, and not by its path."""
    packing = _Packing.of(dataset.attrs, dataset.dtype)
    step = -1 if transposed else 1
    path = Path(dataset.file.filename)
    part = partial(_hdf5_part, path.resolve(), dataset.name, packing, step)
    axes = [_hdf5_axis(axis, size) for axis, size in zip(dataset.dims, dataset.shape)][::step]
    return Variable(
        name=(dataset.name or "").lstrip("/"),
        shape=dataset.shape[::step],
        dtype=np.dtype(complex) if dataset.dtype.names == _COMPLEX_PAIR else dataset.dtype,
        fetch=partial(_hdf5_values, dataset, packing, step, ()) if keep_open else partial(part, ()),
        window=Window(str(path), part, dataset.chunks and dataset.chunks[::step], transposed),
        mode_names=tuple(name for name, _ in axes),
        labels=tuple(labels for _, labels in axes),
        notes=(*packing.notes, _VIRTUAL) if dataset.is_virtual else packing.notes,
    )


def _hdf5_part(path: Path, name: str, packing: _Packing, step: int, key: tuple[slice, ...]) -> np.ndarray:
    import h5py

    with h5py.File(path, "r") as file:
        return _hdf5_values(file[name], packing, step, key)


def _hdf5_values(dataset: Any, packing: _Packing, step: int, key: tuple[slice, ...]) -> np.ndarray:
    if dataset.dtype.names == _COMPLEX_PAIR:
        pairs = dataset.astype(np.dtype([(part, float) for part in _COMPLEX_PAIR]))
        values = np.asarray(pairs[key[::step]]).view(complex)
    else:
        values = packing.unpack(np.asarray(dataset[key[::step]]))
    return values.T if step < 0 else values


def _hdf5_axis(axis: Any, size: int) -> tuple[str, Labels]:
    """The name and labels of an axis, from its first dimension scale."""
    if not len(axis):
        return axis.label, None
    scale = axis[0]
    is_placeholder = "not a netCDF variable" in str(scale.attrs.get("NAME"))
    is_usable = scale.shape == (size,) and size <= _MOST_LABELS and not is_placeholder
    return axis.label or scale.name.rpartition("/")[2], as_labels(scale[()]) if is_usable else None


def zarr_variables(path: Path) -> list[Variable]:
    """The array in a Zarr folder, or every array of a Zarr group."""
    try:
        import zarr
    except ImportError as error:
        raise InputError(f"reading Zarr needs the zarr package: {INSTALL_DASK}") from error
    _refuse_pickles(path)
    root = zarr.open(str(path.resolve()), mode="r")
    return [zarr_variable(root)] if hasattr(root, "dtype") else _zarr_members(root)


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


def _zarr_members(group: Any) -> list[Variable]:
    arrays = dict(sorted(group.arrays()))
    nested = [variable for _, child in sorted(group.groups()) for variable in _zarr_members(child)]
    return [zarr_variable(array, arrays) for array in arrays.values()] + nested


def zarr_variable(array: Any, siblings: Mapping[str, Any] | None = None) -> Variable:
    """A Zarr array, labelled by those of its `siblings` that are named after its dimensions."""
    attrs = dict(array.attrs)
    names = getattr(getattr(array, "metadata", None), "dimension_names", None)
    if "_ARRAY_DIMENSIONS" in attrs:  # xarray's convention for Zarr 2
        names = attrs["_ARRAY_DIMENSIONS"]
        attrs.setdefault("_FillValue", array.fill_value)
    names = [str(name or "") for name in names] if names and len(names) == array.ndim else [""] * array.ndim
    packing = _Packing.of(attrs, array.dtype)
    part = partial(_zarr_part, array, packing)
    return Variable(
        name=array.path or None,
        shape=tuple(array.shape),
        dtype=array.dtype,
        fetch=partial(part, (slice(None),) * array.ndim),
        window=Window(str(array.store), part, tuple(array.chunks)),
        mode_names=tuple(names),
        labels=tuple(_zarr_labels((siblings or {}).get(n), size) for n, size in zip(names, array.shape)),
        notes=packing.notes,
    )


def _zarr_part(array: Any, packing: _Packing, key: tuple[slice, ...]) -> np.ndarray:
    if _uses_pickle(array):
        raise InputError(_PICKLED)
    return packing.unpack(np.asarray(array[key]))


def _zarr_labels(scale: Any, size: int) -> Labels:
    if scale is None or scale.shape != (size,) or size > _MOST_LABELS or _uses_pickle(scale):
        return None
    return as_labels(np.asarray(scale[:]))


def _uses_pickle(array: Any) -> bool:
    """Whether decoding would unpickle: Zarr 2 lets an array name pickle as its filter or compressor."""
    metadata = getattr(array, "metadata", array)
    codecs = [*(getattr(metadata, "filters", None) or ()), getattr(metadata, "compressor", None)]
    return any(getattr(codec, "codec_id", None) == "pickle" for codec in codecs)
