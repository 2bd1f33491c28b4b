"""From a path to a tensor and the record of what was read."""

from pathlib import Path
from typing import Any

from cpanalysis.files.arrays.conversion import check_shape, count_missing
from cpanalysis.files.arrays.lazy import dask_array
from cpanalysis.files.arrays.tensor import Tensor
from cpanalysis.files.arrays.variable import Variable, choose
from cpanalysis.files.binary.matlab import refold
from cpanalysis.files.detect import detect, list_variables
from cpanalysis.files.errors import InputError, PathLike, as_path, reading
from cpanalysis.files.options import ReadOptions
from cpanalysis.files.text.formats import text_tensor
from cpanalysis.limits import LimitError, fits_in_memory, require_memory
from cpanalysis.source import Source
from cpanalysis.wording import by, option


def load(path: PathLike, *, variable: str | None = None, **options: Any) -> Any:
    """Read a tensor from a NumPy, MATLAB, HDF5, Zarr, Tensor Toolbox, FROSTT, CSV or TSV file.

    The options are the fields of `ReadOptions`. The result is a `Tensor`, whose `source` says what
    was read, or a Dask array if `lazy=True` or the array does not fit in memory.
    """
    return read(path, variable=variable, **options)[0]


def read(path: PathLike, **options: Any) -> tuple[Any, Source]:
    """What `load` gives, together with its `Source`, which a Dask array cannot carry itself."""
    settings, file = ReadOptions.from_keywords(options), as_path(path)
    with reading(file):
        kind = detect(file)
        if kind == "text":
            kind, variable = text_tensor(file, settings)
        else:
            variable = _binary_tensor(file, kind, settings)
        return realize(variable, str(file), kind, settings)


def realize(variable: Variable, path: str | None, kind: str, options: ReadOptions) -> tuple[Any, Source]:
    """Read a variable into a `Tensor`, or open it as a Dask array."""
    check_shape(variable.shape)

    def source(missing: int | None, *notes: str) -> Source:
        details = variable.mode_names, variable.labels, variable.notes + notes
        return Source(path, kind, variable.name, variable.shape, missing, *details)

    if options.lazy or (options.lazy is None and variable.window and not fits_in_memory(variable.nbytes)):
        return _in_chunks(variable, asked=bool(options.lazy)), source(None, "read in chunks as needed")
    array = variable.read()
    tensor = Tensor(array, source(count_missing(array)))
    return tensor, tensor.source


def _binary_tensor(path: Path, kind: str, options: ReadOptions) -> Variable:
    variables = list_variables(path, kind, options)
    if (sizes := options.sizes) is not None:
        matrix = choose(variables, options.variable, lambda shape: shape[0] == sizes[0], "such matrix")
        return refold(matrix, sizes, option("shape"))
    return choose(variables, options.variable, lambda shape: len(shape) > 2, "multiway array")


def _in_chunks(variable: Variable, asked: bool) -> Any:
    if variable.window is None:
        raise InputError(f"{option('lazy', True)} needs a plain array in a .npy, HDF5, MATLAB v7.3 or Zarr file")
    try:
        return dask_array(variable.window, variable.shape, variable.dtype)
    except InputError as obstacle:
        try:
            require_memory(0 if asked else variable.nbytes, f"the {by(variable.shape)} array")
        except LimitError as shortage:
            raise LimitError(f"{shortage}; {obstacle}") from obstacle
        raise
