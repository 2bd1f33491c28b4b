"""Dask arrays whose tasks each open the file and read one chunk."""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cpanalysis.file_errors import InputError, reading
from cpanalysis.files.arrays.conversion import as_float, float_type
from cpanalysis.limits import fits_in_memory, require_backing, require_entries

CHUNK_BYTES = 64 * 10**6
INSTALL_DASK = "pip install 'cpanalysis[dask]'"


@dataclass(frozen=True)
class Window:
    """Access to parts of a stored array. It pickles small, holding neither data nor an open file.

    Attributes:
        origin: The file's name, for messages.
        read: Gives the stored values at a tuple of slices.
        tile: The shape of the pieces in which the file stores the array, if it does.
        fortran: Whether the first index, rather than the last, varies fastest in the file.
        home: The file or folder that holds all of its bytes, if that is known.
    """

    origin: str
    read: Callable[[tuple[slice, ...]], np.ndarray]
    tile: tuple[int, ...] | None = None
    fortran: bool = False
    home: Path | None = None

    def require_plausible(self, shape: tuple[int, ...], stored: np.dtype) -> None:
        """Refuse a size that could never be read through, or that the file has nothing like the bytes for."""
        require_entries(shape)
        declared = math.prod(shape) * stored.itemsize
        if self.home is not None and not fits_in_memory(declared):
            require_backing(shape, declared, sum(f.stat().st_size for f in (self.home, *self.home.rglob("*"))))


def dask_array(window: Window, shape: tuple[int, ...], stored: np.dtype) -> Any:
    """The whole array, converted chunk by chunk to float64 or complex128."""
    try:
        import dask.array
    except ImportError as error:
        raise InputError(f"reading in chunks needs Dask: {INSTALL_DASK}") from error
    dtype = float_type(stored)
    return dask.array.from_array(
        _Chunks(window, shape, dtype),
        chunks=_chunk_shape(window, shape, CHUNK_BYTES // dtype.itemsize),
        name=f"read-{uuid.uuid4().hex}",
        meta=np.empty((0,) * len(shape), dtype),
        fancy=False,
        inline_array=True,
    )


@dataclass(frozen=True)
class _Chunks:
    """The little that Dask asks of an array."""

    window: Window
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        with reading(self.window.origin):
            return as_float(self.window.read(key))


def _chunk_shape(window: Window, shape: tuple[int, ...], entries: int) -> tuple[int, ...]:
    """Whole tiles, extended along the fastest axes first, so that a chunk is one stretch of the file."""
    chunk = [min(side, size) for side, size in zip(window.tile or (1,) * len(shape), shape)]
    axes = range(len(shape))
    for axis in axes if window.fortran else reversed(axes):
        chunk[axis] = min(shape[axis], chunk[axis] * max(1, entries // math.prod(chunk)))
        if chunk[axis] < shape[axis]:
            break
    return tuple(chunk)
