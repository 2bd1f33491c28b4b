"""Turning arrays and nested lists into checked arrays of float64 or complex128."""

from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np

from cpanalysis.file_errors import InputError
from cpanalysis.limits import require_memory, require_order
from cpanalysis.wording import by, excerpt

NUMERIC_KINDS = "biufc"


def float_type(dtype: np.dtype) -> np.dtype:
    """The type in which data of this type are analysed."""
    if dtype.kind not in NUMERIC_KINDS:
        raise InputError(f"the array holds text or objects ({dtype}), not numbers, from its first index on")
    return np.dtype(np.complex128 if dtype.kind == "c" else np.float64)


def as_float(obj: Any) -> np.ndarray:
    """A plain float64 or complex128 array with NaN for masked entries. It is copied only if need be."""
    if isinstance(obj, np.ma.MaskedArray):
        return _unmasked(obj)
    array = _of_nested(obj) if isinstance(obj, list | tuple) else _of_object(obj)
    if array.dtype.kind not in NUMERIC_KINDS:
        array = _of_cells(array)
    dtype = float_type(array.dtype)
    if array.dtype == dtype:
        return array
    require_memory(array.size * dtype.itemsize, f"a {dtype} copy of the {by(array.shape)} array")
    with np.errstate(all="ignore"):  # a long double may overflow to inf, which is refused later
        return array.astype(dtype)


def check_shape(shape: Sequence[int]) -> None:
    """Refuse a shape that no tensor to be decomposed can have."""
    require_order(len(shape))
    if 0 in shape:
        raise InputError(f"the array is empty: its shape is {by(shape)}, so mode {shape.index(0)} has size 0")
    if len(shape) < 2:
        raise InputError(f"a tensor needs at least two modes, but the array has shape {tuple(shape)}")


def count_missing(array: np.ndarray) -> int:
    """The number of NaN entries. An infinite entry is refused."""
    with np.errstate(all="ignore"):
        if np.isfinite(array.sum()):
            return 0
    if np.isinf(array).any():
        index = first_index(np.isinf(array))
        raise InputError(f"the entry at index {index} is infinite; mark a missing value with NaN, not inf")
    return int(np.count_nonzero(np.isnan(array)))


def first_index(flags: np.ndarray) -> tuple[int, ...]:
    """The index of the first true entry."""
    return tuple(map(int, np.unravel_index(np.argmax(flags), flags.shape)))


def _unmasked(masked: np.ma.MaskedArray) -> np.ndarray:
    if masked.dtype.names or not np.ma.is_masked(masked):
        return as_float(masked.data)
    require_memory(masked.size * max(masked.itemsize, 8), f"a copy of the masked {by(masked.shape)} array")
    cells = masked if masked.dtype.kind in NUMERIC_KINDS else masked.astype(object)
    array = as_float(np.ma.filled(cells, 0))
    array[masked.mask] = np.nan
    return array


def _of_object(obj: Any) -> np.ndarray:
    try:
        array = np.asarray(obj)
    except (TypeError, RuntimeError) as error:
        raise InputError(f"the {type(obj).__name__} cannot be made a NumPy array: {error}") from error
    if array.dtype == object and array.ndim == 0:
        raise InputError(f"expected an array or the path of a file, not an object of type {type(obj).__name__}")
    return array


def _of_nested(items: Sequence[Any]) -> np.ndarray:
    items = _without_masks(items)
    try:
        array = np.asarray(items)
    except ValueError as error:
        raise InputError(f"the nested lists are not all of the same length ({error})") from error
    # One string makes NumPy turn every cell into text, which would hide where that string is.
    return array if array.dtype.kind in NUMERIC_KINDS else np.asarray(items, dtype=object)


def _without_masks(item: Any) -> Any:
    """NumPy drops the masks of arrays inside lists, so they are applied beforehand."""
    if isinstance(item, list | tuple):
        return [_without_masks(part) for part in item]
    return _unmasked(item) if isinstance(item, np.ma.MaskedArray) else item


def _of_cells(cells: np.ndarray) -> np.ndarray:
    for index, cell in np.ndenumerate(cells):
        if not isinstance(cell, Number | np.bool_) or isinstance(cell, np.timedelta64):
            what = f"text ({excerpt(str(cell))!r})" if isinstance(cell, str | bytes) else excerpt(repr(cell))
            raise InputError(f"the entry at index {index} is {what}, not a number")
    is_complex = any(isinstance(cell, complex | np.complexfloating) for cell in cells.flat)
    try:
        return cells.astype(complex if is_complex else float)
    except (OverflowError, TypeError) as error:
        raise InputError(f"an entry does not fit in float64 ({error})") from error
