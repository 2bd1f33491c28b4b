"""The contents of a MATLAB file of any version, as one kind of tree.

A struct or an object is a dict, a cell or struct array is an array of objects, text is a tuple of
its rows, a numeric array is a `Variable`, and anything else is None.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cpanalysis.file_errors import InputError
from cpanalysis.files.arrays.conversion import NUMERIC_KINDS
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.binary.hdf5 import hdf5_variable
from cpanalysis.files.binary.mat_scan import scan
from cpanalysis.limits import require_memory


def read_tree(path: Path, only: str | None = None) -> dict[str, Any]:
    """The file's variables. Plain arrays stay unread, and so do structs that `only` does not lead into."""
    from scipy.io.matlab import matfile_version

    with path.open("rb") as file:
        version, _ = matfile_version(file)
    if version == 2:
        return _tree_of_v73(path)
    return _tree_of_v5(path, only) if version == 1 else _tree_of_v4(path)


def walk(node: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """The parts of a struct or a cell array, each under its name in MATLAB, such as `runs{2}` or `s.X`."""
    if isinstance(node, dict):
        yield from ((f"{name}.{key}" if name else key, child) for key, child in node.items())
    elif isinstance(node, np.ndarray):
        yield from ((f"{name}{{{n}}}", child) for n, child in enumerate(node.ravel(order="F"), 1))


def _load(path: Path, name: str, nbytes: int = 0) -> Any:
    from scipy.io import loadmat

    require_memory(nbytes, f"the variable {name}")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # SciPy only warns of "data may be corrupt"
        warnings.simplefilter("ignore", RuntimeWarning)  # it multiplies by 1j, even an inf
        value = loadmat(file, variable_names=[name], spmatrix=False)[name]  # converting would trust the indices
    return _dense(value.tocsc()) if hasattr(value, "tocsc") else value


def _dense(sparse: Any) -> np.ndarray:
    """`toarray` trusts the indices, and `check_format` passes a matrix whose last column pointer is 0."""
    sparse.check_format()
    if (np.diff(sparse.indptr) < 0).any():
        raise InputError("the file is damaged: the columns of a sparse matrix are out of order")
    return sparse.toarray()


def _tree_of_v4(path: Path) -> dict[str, Any]:
    from scipy.io import whosmat

    with path.open("rb") as file:
        entries = whosmat(file)
    return {
        name: Variable(name, tuple(map(int, shape)), np.dtype(float), partial(_load, path, name))
        for name, shape, kind in entries
        if kind != "char"
    }


def _tree_of_v5(path: Path, only: str | None) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for entry in scan(path):
        if not entry.name:  # MATLAB's own workspace for classdef objects
            continue
        if entry.is_numeric or entry.is_sparse:
            dtype = np.dtype(complex if entry.is_complex else float)
            fetch = partial(_load, path, entry.name, entry.nbytes)
            tree[entry.name] = Variable(entry.name, entry.shape, dtype, fetch)
        elif entry.is_opaque or not (only is None or only.startswith(entry.name) or entry.name == "filelist"):
            tree[entry.name] = None
        else:
            tree[entry.name] = _of_scipy(_load(path, entry.name, entry.nbytes))
    return tree


def _of_scipy(value: Any) -> Any:
    if not isinstance(value, np.ndarray) or type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
        return None
    if value.dtype.kind in NUMERIC_KINDS:
        return Variable.holding(None, value)
    if value.dtype.kind == "U":
        return tuple(row.rstrip() for row in value.ravel().tolist())
    if names := value.dtype.names:
        records = [{name: _of_scipy(record[name]) for name in names} for record in value.flat]
        return records[0] if len(records) == 1 else _cells(records, value.shape)
    return _cells([_of_scipy(cell) for cell in value.flat], value.shape)


def _cells(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _tree_of_v73(path: Path) -> dict[str, Any]:
    import h5py

    with h5py.File(path, "r") as file:
        return _of_hdf5(file)


def _sparse_of_hdf5(group: Any) -> Variable:
    """Compressed columns. The attribute is the number of rows, and a matrix of zeros has only its pointers, jc."""
    from scipy.sparse import csc_array

    shape = int(np.ravel(group.attrs["MATLAB_sparse"])[0]), group["jc"].size - 1
    parts = [hdf5_variable(group[name], keep_open=False) if name in group else None for name in ("data", "ir", "jc")]

    def fetch() -> np.ndarray:
        values, rows, pointers = (part.stored().ravel() if part else np.empty(0) for part in parts)
        return _dense(csc_array((values, rows.astype(np.int64), pointers.astype(np.int64)), shape))

    return Variable(None, shape, parts[0].dtype if parts[0] else np.dtype(float), fetch)


def _of_hdf5(node: Any) -> Any:
    import h5py

    if np.any(node.attrs.get("MATLAB_object_decode") == 3):
        return None
    if "MATLAB_sparse" in node.attrs:
        return _sparse_of_hdf5(node)
    if isinstance(node, h5py.Group):
        keys = [key for key in node if isinstance(node.get(key, getlink=True), h5py.HardLink)]
        return {key: _of_hdf5(node[key]) for key in keys if not key.startswith("#")}
    is_text = node.attrs.get("MATLAB_class") in (b"char", "char")
    if node.attrs.get("MATLAB_empty"):  # the dataset then holds the sizes, not values
        return () if is_text else Variable.holding(None, np.empty((0, 0)))
    if is_text or h5py.check_ref_dtype(node.dtype):
        require_memory(node.size * 128, f"the variable {node.name}")
        values = node[()].T
        if is_text:
            codec = "utf-32-le" if values.itemsize == 4 else "utf-16-le"
            rows = values.astype("<u4" if values.itemsize == 4 else "<u2").reshape(len(values), -1)
            return tuple(row.tobytes().decode(codec, "replace").rstrip() for row in rows)
        return _cells([_of_hdf5(node.file[reference]) for reference in values.flat], values.shape)
    return replace(hdf5_variable(node, keep_open=False, transposed=True), name=None)
