"""Opening a command's tensor: in this process, or in chunks for a cluster."""

from pathlib import Path
from typing import Any

import numpy as np

from cpanalysis.files import read
from cpanalysis.fitting.posing import Sourced

_CHUNKABLE = (".npy", ".h5", ".hdf5", ".zarr")


def open_tensor(file: Path, reading: dict[str, Any], *, spread: bool) -> Sourced:
    """With `spread`, the result is a Dask array, which the workers read from the file themselves if they can."""
    if spread and file.suffix.lower() in _CHUNKABLE:
        reading = {"lazy": True} | reading
    array, source = read(file, **reading)
    if spread and not hasattr(array, "dask"):
        import dask.array

        array = dask.array.from_array(np.asarray(array), chunks="64MB", name=False)
    return Sourced(array, source)
