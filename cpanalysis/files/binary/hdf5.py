"""HDF5: a tree of arrays that can be read in parts."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cpanalysis.file_errors import InputError
from cpanalysis.files.arrays.lazy import Window
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.binary.conventions import MOST_LABELS, Packing, axis_labels
from cpanalysis.source import Labels
from cpanalysis.wording import excerpt

_COMPLEX_PAIR = ("real", "imag")
_VIRTUAL = "a virtual dataset, in which HDF5 puts the fill value wherever a source file is absent"
_NETCDF_MARKS = ("_NCProperties", "_Netcdf4Dimid")


def is_netcdf(path: Path) -> bool:
    """Whether an HDF5 file was written as netCDF-4."""
    import h5py

    with h5py.File(path, "r") as file:
        own = [file[name] for name in list(file)[:100] if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        return any(mark in node.attrs for node in (file, *own) for mark in _NETCDF_MARKS)


def hdf5_variables(path: Path, only: str | None = None) -> list[Variable]:
    """Every dataset in an HDF5 file, or the one that `only` names. Links are followed only within the file."""
    import h5py

    variables = []

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            variables.append(replace(hdf5_variable(node, keep_open=False), name=name))

    with h5py.File(path, "r") as file:
        if only:
            visit(only.lstrip("/"), _follow(file, only))
        if not variables:
            file.visititems(visit)
    return variables


def _follow(file: Any, name: str) -> Any:
    import h5py

    link = file.get(name, getlink=True) if name.strip("/") else None
    if isinstance(link, h5py.ExternalLink):
        raise InputError(f"{name} is a link to {link.path} in another file, {link.filename}; read that file instead")
    node = link and file.get(name)
    if isinstance(link, h5py.SoftLink) and node is None:
        raise InputError(f"{name} is a link to {link.path}, which does not exist")
    if node is not None and node.file.filename != file.filename:
        raise InputError(f"{name} lies in another file, {node.file.filename}; read that file instead")
    return node


def hdf5_variable(dataset: Any, *, keep_open: bool = True, transposed: bool = False) -> Variable:
    """An h5py dataset. With `keep_open` it is read through the caller's handle, and not by its path."""
    packing = Packing.of(dataset.attrs, dataset.dtype)
    step = -1 if transposed else 1
    path = Path(dataset.file.filename)
    part = partial(_hdf5_part, path.resolve(), dataset.name, packing, step)
    axes = [_hdf5_axis(axis, size) for axis, size in zip(dataset.dims, dataset.shape)][::step]
    home = None if dataset.is_virtual or dataset.external else path
    return Variable(
        name=(dataset.name or "").lstrip("/"),
        shape=dataset.shape[::step],
        dtype=np.dtype(complex) if dataset.dtype.names == _COMPLEX_PAIR else dataset.dtype,
        fetch=partial(_hdf5_values, dataset, packing, step, ()) if keep_open else partial(part, ()),
        window=Window(str(path), part, dataset.chunks and dataset.chunks[::step], transposed, home),
        mode_names=tuple(name for name, _ in axes),
        labels=tuple(labels for _, labels in axes),
        notes=(_VIRTUAL,) if dataset.is_virtual else (),
        tally=packing.tally,
    )


def _hdf5_part(path: Path, name: str, packing: Packing, step: int, key: tuple[slice, ...]) -> np.ndarray:
    import h5py

    with h5py.File(path, "r") as file:
        return _hdf5_values(file[name], packing, step, key)


def _hdf5_values(dataset: Any, packing: Packing, step: int, key: tuple[slice, ...]) -> np.ndarray:
    _require_filters(dataset)
    if dataset.dtype.names == _COMPLEX_PAIR:
        pairs = dataset.astype(np.dtype([(part, float) for part in _COMPLEX_PAIR]))
        values = np.asarray(pairs[key[::step]]).view(complex)
    else:
        values = packing.unpack(np.asarray(dataset[key[::step]]))
    return values.T if step < 0 else values


def _require_filters(dataset: Any) -> None:
    """Compression such as Blosc, Zstandard or LZ4 is no part of HDF5. Importing hdf5plugin registers it."""
    from h5py import h5z

    pipeline = dataset.id.get_create_plist()
    for code, _, _, name in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if code >= h5z.FILTER_RESERVED and code != h5z.FILTER_LZF:
            with suppress(ImportError):
                import hdf5plugin  # noqa: F401
        if not h5z.filter_avail(code):
            what = f"the HDF5 filter {code} ({excerpt(name.decode(errors='replace'), 30)})"
            raise InputError(
                f"{dataset.name} is compressed with {what}, which is not installed; "
                "pip install hdf5plugin adds the common ones"
            )


def _hdf5_axis(axis: Any, size: int) -> tuple[str, Labels]:
    """The name and labels of an axis, from its first dimension scale."""
    if not len(axis):
        return axis.label, None
    scale = axis[0]
    _require_filters(scale)
    is_placeholder = "not a netCDF variable" in str(scale.attrs.get("NAME"))
    is_usable = scale.shape == (size,) and size <= MOST_LABELS and not is_placeholder
    return axis.label or scale.name.rpartition("/")[2], axis_labels(scale[()], scale.attrs) if is_usable else None
