"""netCDF of any version, read by the netCDF4 package."""

import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cpanalysis.file_errors import InputError
from cpanalysis.files.arrays.conversion import NUMERIC_KINDS
from cpanalysis.files.arrays.lazy import Window
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.binary.conventions import MOST_LABELS, Packing, axis_labels
from cpanalysis.source import Labels

_ONE_AT_A_TIME = threading.RLock()  # the netCDF library is not safe in threads


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with _ONE_AT_A_TIME:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "numpy.ndarray size changed")  # harmless, and NumPy's own default
            import netCDF4
        with netCDF4.Dataset(path.resolve(), auto_complex=True) as file:
            yield file


def netcdf_variables(path: Path) -> list[Variable]:
    """Every variable in every group of a netCDF file."""
    with _opened(path) as file:
        if file.data_model.startswith("NETCDF3"):
            _refuse_cut_off(path, file)
        return [netcdf_variable(variable, keep_open=False) for variable in _members(file)]


def _members(group: Any) -> list[Any]:
    return [*group.variables.values(), *(variable for child in group.groups.values() for variable in _members(child))]


def _refuse_cut_off(path: Path, file: Any) -> None:
    """The library gives zeros for whatever lies past the end of a classic file. SciPy maps each variable, and fails."""
    from scipy.io import netcdf_file

    if sum(math.prod(v.shape) * v.dtype.itemsize for v in file.variables.values()) > path.stat().st_size:
        raise InputError("the file is cut off: its variables take more bytes than it has")
    if file.data_model != "NETCDF3_64BIT_DATA":  # which SciPy cannot open
        with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            netcdf_file(stream, mmap=True).close()


def netcdf_variable(variable: Any, *, keep_open: bool = True) -> Variable:
    """A `netCDF4.Variable`. With `keep_open` it is read through the caller's handle, and not by its path."""
    path, name = Path(variable.group().filepath()), f"{variable.group().path}/{variable.name}".lstrip("/")
    is_numeric = isinstance(variable.dtype, np.dtype) and variable.dtype.kind in NUMERIC_KINDS
    packing = _packing(variable) if is_numeric else Packing()
    part, tile = partial(_part, path.resolve(), name, packing), variable.chunking()
    return Variable(
        name=name,
        shape=variable.shape,
        dtype=variable.dtype if is_numeric else np.dtype(object),
        fetch=partial(_values, variable, packing, ...) if keep_open else partial(part, ...),
        window=Window(str(path), part, tuple(tile) if isinstance(tile, list) else None, home=path),
        mode_names=variable.dimensions,
        labels=tuple(map(_labels, variable.get_dims())) if variable.ndim > 1 else (),
        tally=packing.tally,
    )


def _packing(variable: Any) -> Packing:
    """Entries that were never written hold the default fill value, unless they are bytes. Scales keep their type."""
    from netCDF4 import default_fillvals

    default = default_fillvals.get(variable.dtype.str[1:]) if variable.dtype.itemsize > 1 else None
    attrs = {"_FillValue": default, **variable.__dict__}
    own = {"scale": attrs.get("scale_factor", np.float32(1)), "offset": attrs.get("add_offset", np.float32(0))}
    typed: dict[str, Any] = {key: number for key, number in own.items() if isinstance(number, np.floating)}
    return replace(Packing.of(attrs, variable.dtype), **typed)


def _part(path: Path, name: str, packing: Packing, key: Any) -> np.ndarray:
    with _opened(path) as file:
        return _values(file[name], packing, key)


def _values(variable: Any, packing: Packing, key: Any) -> np.ndarray:
    """The library's own masking passes over a mark of a wider type than the data, so it is switched off meanwhile."""
    mask, scale = variable.mask, variable.scale
    variable.set_auto_maskandscale(np.dtype(variable.dtype).kind == "c")
    try:
        return packing.unpack(variable[key])
    finally:
        variable.set_auto_mask(mask)
        variable.set_auto_scale(scale)


def _labels(dimension: Any) -> Labels:
    """The values of the variable that has the dimension's name. Classic files spell text in an array of letters."""
    scale = dimension.group().variables.get(dimension.name)
    if scale is None or scale.dimensions[:1] != (dimension.name,) or scale.size > MOST_LABELS:
        return None
    values = np.ma.getdata(scale[...])
    if values.ndim == 2 and values.dtype == "S1":
        values = np.array([b"".join(row).rstrip() for row in values])
    return axis_labels(values, scale.__dict__) if values.ndim == 1 else None
