"""From a path to a tensor and the record of what was read."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from cpanalysis.file_errors import InputError, as_path, reading
from cpanalysis.files.arrays.conversion import check_shape, count_missing
from cpanalysis.files.arrays.lazy import dask_array
from cpanalysis.files.arrays.stacking import leaving_out, stack
from cpanalysis.files.arrays.suspects import stand_ins
from cpanalysis.files.arrays.tensor import Tensor
from cpanalysis.files.arrays.unfolding import refold, unfolds
from cpanalysis.files.arrays.variable import Variable, choose
from cpanalysis.files.detect import TABLE_KINDS, detect, list_variables
from cpanalysis.files.folders import common_folder, files_in, in_natural_order, named_files, names_several
from cpanalysis.files.options import STACK_OPTIONS, ReadOptions
from cpanalysis.files.text.formats import text_tensor
from cpanalysis.limits import LimitError, fits_in_memory, prepare_address_space, require_memory
from cpanalysis.source import Source, announced, as_labels
from cpanalysis.wording import by, listing, option


def load(path: Any, *, variable: str | None = None, **options: Any) -> Any:
    """Read a tensor from a file or a data frame; or from a folder, a pattern or a list of files with a sample each.

    Args:
        path: The file, folder, pattern, list of files or data frame.
        variable: The array or sheet to read, in a file that holds several.
        options: The other fields of `ReadOptions`.

    Returns:
        A `Tensor`, whose `source` says what was read; a Dask array if `lazy=True` or the array does not fit in
        memory; or SciPy's `coo_array` if `sparse=True`. A `ReadingWarning` tells of anything left out or suspect.

    Example:
        >>> _ = Path("doses.csv").write_text("dose,0,24,48\\n1,1.2,1.7,3.1\\n5,1.0,1.4,2.2\\n")
        >>> load("doses.csv").source.labels
        ((1.0, 5.0), (0.0, 24.0, 48.0))
    """
    return read(path, variable=variable, **options)[0]


def read(path: Any, **options: Any) -> tuple[Any, Source]:
    """What `load` gives, together with its `Source`, which a Dask or sparse array cannot carry itself.

    Args:
        path: As for `load`.
        options: The fields of `ReadOptions`.

    Returns:
        The array and its `Source`.

    Example:
        >>> np.save("eye.npy", np.eye(3))
        >>> read("eye.npy", sparse=True)[1].notes
        ('kept sparse, with 3 entries',)
    """
    return read_to_fit(path, **options | {"sparse": options.get("sparse") or False})


def read_to_fit(path: Any, **options: Any) -> tuple[Any, Source]:
    """The same, but unless `sparse` is given, the array is sparse where that is much the cheaper."""
    settings = ReadOptions.from_keywords(options)
    if is_frame(path):
        prepare_address_space(for_arrow=True)
        from cpanalysis.files.tables.frames import read_frame

        with reading(f"the {type(path).__name__}"):
            array, source = realize(read_frame(path, settings), None, "dataframe", settings)
        return array, announced(source)
    files = _listed(path)
    place = common_folder(files) if files else as_path(path)
    with reading(place):
        if files or names_several(place):
            files, notes = (files, []) if files else files_in(place)
            kind, variable = "stack", _stack_of_files(files, settings).noting(*notes)
        else:
            kind, variable = _open(place, settings, is_sample=False)
        array, source = realize(variable, str(place), kind, settings)
    return array, announced(source)  # outside `reading`, which would take a warning that is raised for damage


def is_frame(obj: Any) -> bool:
    """Whether this is a table of pandas, Polars or Arrow."""
    return hasattr(type(obj), "iloc") or (hasattr(type(obj), "__arrow_c_stream__") and hasattr(type(obj), "columns"))


def realize(variable: Variable, path: str | None, kind: str, options: ReadOptions) -> tuple[Any, Source]:
    """Read a variable into a `Tensor`, or open it as a Dask array."""
    check_shape(variable.shape)
    source = Source(
        path, kind, variable.name, variable.shape, None, variable.mode_names, variable.labels, variable.notes
    )
    may_be_sparse = options.sparse is None and not (options.lazy or options.drop_empty)
    if options.sparse or (may_be_sparse and variable.entries and variable.entries().are_few):
        return _sparse(variable, source, options)
    is_too_large = variable.window and not options.drop_empty and not fits_in_memory(variable.nbytes)
    if options.lazy or (options.lazy is None and is_too_large):
        notes = (*source.notes, *variable.tally(), "read in chunks as needed")
        return _in_chunks(variable, options), replace(source, notes=notes)
    array = variable.read()
    source = replace(source, notes=(*source.notes, *variable.tally(), *stand_ins(array)))
    if options.drop_empty:
        array, source = _without_empty_slices(array, source)
    tensor = Tensor(array, replace(source, missing=count_missing(array)))
    return tensor, tensor.source


def _listed(paths: Any) -> list[Path]:
    """The paths in a list, a set or an iterator of them; none for anything else. Only a list has an order to keep."""
    if not isinstance(paths, list | tuple | set | Iterator):
        return []
    if not (files := list(map(as_path, paths))):
        raise InputError("the list of files is empty")
    return files if isinstance(paths, Sequence) else in_natural_order(files)


def _stack_of_files(paths: list[Path], options: ReadOptions) -> Variable:
    files, labels = named_files(paths, options)
    samples = {}
    for name, path in files.items():
        with leaving_out(name), reading(name):
            samples[name] = _open(path, options.without(*STACK_OPTIONS), is_sample=True)[1]
    return stack(samples, options, labels)


def _open(path: Path, options: ReadOptions, *, is_sample: bool) -> tuple[str, Variable]:
    """The name of a file's format, and its tensor. A sample among others is expected to be a matrix."""
    kind = detect(path)
    prepare_address_space(for_arrow=kind in ("text", *TABLE_KINDS))
    if kind == "text":
        return text_tensor(path, options, is_sample=is_sample)
    if kind == "workbook":
        from cpanalysis.files.tables.workbook import read_workbook

        return kind, read_workbook(path, options, is_sample=is_sample)
    if kind in TABLE_KINDS:
        from cpanalysis.files.tables.frames import read_arrow_file

        return kind, read_arrow_file(path, kind, options, is_sample=is_sample)
    variables = list_variables(path, kind, options)
    if (sizes := options.sizes) is not None:
        matrix = choose(
            variables, options.variable, lambda shape: shape == sizes or unfolds(sizes, shape), "such matrix"
        )
        return kind, refold(matrix, options, "F" if kind == "mat" else "C")
    if is_sample and all(len(variable.shape) < 3 for variable in variables):
        return kind, choose(variables, options.variable, lambda shape: sum(size > 1 for size in shape) == 2, "matrix")
    hint = f" or, if the tensor is unfolded, give its {option('shape')}"
    return kind, choose(variables, options.variable, lambda shape: len(shape) > 2, "multiway array", hint)


def _without_empty_slices(array: np.ndarray, source: Source) -> tuple[np.ndarray, Source]:
    """A mode that loses slices and has no labels is labelled by the indices that the others had."""
    observed, labels, notes = ~np.isnan(array), list(source.labels), list(source.notes)
    if not observed.any():
        raise InputError("every entry is missing")
    for mode, size in enumerate(source.shape):
        kept = observed.any(axis=tuple(other for other in range(array.ndim) if other != mode))
        if not kept.all():
            old: Any = labels[mode] or as_labels(np.arange(size))
            array, labels[mode] = array.compress(kept, mode), tuple(compress(old, kept))
            notes.append(f"dropped the empty {source.mode_names[mode]} = {listing(map(str, compress(old, ~kept)))}")
    return array, replace(source, shape=array.shape, labels=tuple(labels), notes=tuple(notes))


def _sparse(variable: Variable, source: Source, options: ReadOptions) -> tuple[coo_array, Source]:
    for name in ("lazy", "drop_empty"):
        if getattr(options, name):
            raise InputError(f"{option('sparse', True)} cannot go with {option(name, True)}")
    entries = variable.entries and variable.entries()
    array = entries.sparse() if entries else coo_array(variable.read())
    if not np.isfinite(array.data).all():
        first = int(np.isfinite(array.data).argmin())
        place = entries.where(first) if entries else f"index {tuple(int(index[first]) for index in array.coords)}"
        raise InputError(f"{place}: a sparse array cannot hold a missing (NaN) or infinite entry")
    zeros = ["absent rows are zeros"] if entries and entries.absent != 0 else []
    notes = (*variable.tally(), *stand_ins(array.data), *zeros, f"kept sparse, with {array.nnz} entries")
    return array, replace(source, missing=0, notes=(*source.notes, *notes))


def _in_chunks(variable: Variable, options: ReadOptions) -> Any:
    if variable.window is None:
        raise InputError(
            f"{option('lazy', True)} needs a plain array in a .npy, HDF5, netCDF, MATLAB v7.3 or Zarr file"
        )
    if options.drop_empty:
        raise InputError(
            f"{option('drop_empty', True)} needs the whole array, so it cannot go with {option('lazy', True)}"
        )
    variable.window.require_plausible(variable.shape, variable.dtype)
    try:
        return dask_array(variable.window, variable.shape, variable.dtype)
    except InputError as obstacle:
        try:
            require_memory(0 if options.lazy else variable.nbytes, f"the {by(variable.shape)} array")
        except LimitError as shortage:
            raise LimitError(f"{shortage}; {obstacle}") from obstacle
        raise
