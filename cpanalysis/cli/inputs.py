"""Opening a command's tensor: in this process, or in chunks for a cluster."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from itertools import count
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from cpanalysis.files import ReadOptions, read
from cpanalysis.fitting.intake import Sourced

File = Annotated[Path, Argument(help="The tensor: .npy, .npz, .mat, HDF5, Zarr, .tns, .csv or .tsv.", metavar="FILE")]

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


def with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give the command a flag for each of the `ReadOptions`; those that are used reach it as the dict `reading`."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        given = {field.name: arguments.pop(field.name) for field in fields(ReadOptions)}
        command(**arguments, reading={name: value for name, value in given.items() if value is not None})

    own = [parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "reading"]
    added = [
        inspect.Parameter(
            field.name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[field.type, Option(help=field.metadata["help"])],
        )
        for field in fields(ReadOptions)
    ]
    run.__signature__ = inspect.Signature(own + added)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in own + added}
    return run


def unused_model_path(file: Path, rank: int) -> Path:
    """A name in the current folder for the model of `file`, which replaces no earlier one."""
    stem = f"{file.name.partition('.')[0]}-rank{rank}"
    names = (Path(f"{stem}{f'-{k}' if k > 1 else ''}.npz") for k in count(1))
    return next(name for name in names if not name.exists())
