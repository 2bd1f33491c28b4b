"""Tables whose columns have names and types: Parquet and Feather files, and data frames."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cpanalysis.file_errors import InputError
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.options import COLUMN_OPTIONS, ReadOptions
from cpanalysis.files.tables.grid import Column, Grid, spell
from cpanalysis.files.tables.layout import read_columns
from cpanalysis.files.text.engine import strings
from cpanalysis.limits import require_memory

_Named = list[tuple[str, Any]]  # names and Arrow arrays


def read_arrow_file(path: Path, kind: str, options: ReadOptions, *, is_sample: bool) -> Variable:
    """A Parquet or Feather file."""
    from pyarrow import feather, parquet

    with pa.OSFile(str(path)) as file:
        if kind == "parquet":
            stored = parquet.ParquetFile(file)
            require_memory(24 * stored.metadata.num_rows * stored.metadata.num_columns, "the unpacked table")
        table = stored.read() if kind == "parquet" else feather.read_table(file)
    return _read_table(table, options, is_sample)


def _read_table(table: Any, options: ReadOptions, is_sample: bool) -> Variable:
    """An index that pandas stored goes back in front. Of a range of numbers, it stores only the ends."""
    stored, labels = table.schema.pandas_metadata or {}, []
    if any(re.match("period|interval", str(column["numpy_type"])) for column in stored.get("columns", ())):
        with suppress(ImportError):  # only pandas can spell these
            return read_frame(table.to_pandas(), options)
    for level in (index := stored.get("index_columns", ())):
        if isinstance(level, str):
            labels.append((re.sub(r"__index_level_\d+__", "", level), table[level]))
        elif len(span := range(level["start"], level["stop"], level["step"])) == len(table):
            is_default = level["name"] is None and span == range(len(table))
            labels += [] if is_default else [(spell(level["name"]), pa.array(span))]
    rest = [column for column in zip(table.column_names, table.columns) if column[0] not in index]
    return _read(labels, rest, options, is_sample)


def read_frame(frame: Any, options: ReadOptions) -> Variable:
    """A pandas DataFrame or Series, or a table that Arrow can take, such as one of Polars."""
    if not hasattr(frame, "iloc"):
        return _read_table(pa.table(frame), options, True)
    frame = frame.to_frame() if frame.ndim == 1 else frame
    if frame.columns.nlevels > 1:
        raise InputError("its columns have several levels; move all but one into the index with DataFrame.stack")
    levels = [] if _is_default(frame.index) else map(frame.index.get_level_values, range(frame.index.nlevels))
    labels = [(spell(level.name), _of_pandas(level)) for level in levels]
    rest = [(spell(name), _of_pandas(series)) for name, series in frame.items()]
    is_bare = _is_default(frame.columns) and all(dtype.kind in "biufc" for dtype in frame.dtypes)
    if is_bare and len(rest) > 1 and not (options.value_column or options.mode_columns):  # made from an array
        options = replace(options, format=options.format or "matrix")
    variable = _read(labels, rest, options, True)
    if frame.columns.name is None or variable.entries is not None:
        return variable
    return replace(variable, mode_names=(*variable.mode_names[:-1], spell(frame.columns.name)))


def _is_default(index: Any) -> bool:
    return type(index).__name__ == "RangeIndex" and index.name is None and (index.start, index.step) == (0, 1)


def _of_pandas(series: Any) -> Any:
    with suppress(pa.ArrowException, OverflowError):  # complex numbers, or a mixture of types
        cells = pa.array(np.asarray(series) if hasattr(series.dtype, "fill_value") else series, from_pandas=True)
        if not isinstance(getattr(cells.type, "value_type", cells.type), pa.BaseExtensionType):  # periods, intervals
            return cells
    return strings(["" if absent else spell(cell) for cell, absent in zip(series.tolist(), series.isna())])


def _read(labels: _Named, rest: _Named, options: ReadOptions, is_sample: bool) -> Variable:
    options.allow_only(COLUMN_OPTIONS, "a table with named columns")
    columns = [
        Column(number, name.strip(), cells.cast(cells.type.value_type) if pa.types.is_dictionary(cells.type) else cells)
        for number, (name, cells) in enumerate(labels + rest, 1)
    ]
    if not rest or not len(columns[0].cells):
        raise InputError("the table is empty")
    if nested := [column for column in columns if pa.types.is_nested(column.cells.type)]:
        raise InputError(f"the cells of {nested[0]} hold lists or records; give each number a cell of its own")
    grid = Grid(columns, lambda row: f"row {row + 1}", label_columns=len(labels))
    return read_columns(grid, options, is_sample=is_sample)
