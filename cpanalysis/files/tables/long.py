"""Long tables: one row per entry, with a column for each mode and one for the value."""

from contextlib import suppress

import numpy as np

from cpanalysis.files.arrays.entries import Entries
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.errors import InputError
from cpanalysis.files.options import ReadOptions
from cpanalysis.files.tables.grid import Column, Grid
from cpanalysis.files.tables.modes import fill_a_grid, read_modes, tell_rows_apart, without_row_numbers
from cpanalysis.files.text.notation import looks_numeric
from cpanalysis.limits import require_order
from cpanalysis.wording import listing, option


def read_long(grid: Grid, options: ReadOptions) -> Variable:
    """The tensor of a long table. Absent rows and empty values are missing entries."""
    value = grid.find(options.value_column, "value_column") if options.value_column else grid.columns[-1]
    if options.mode_columns is not None:
        columns = [grid.find(name, "mode_columns") for name in options.mode_columns.split(",")]
    else:
        columns = without_row_numbers([column for column in grid.columns if column is not value], 2)
    try:
        return _tensor(grid, columns, value, options)
    except InputError:
        if options.mode_columns is None and (found := _rearranged(grid, value if options.value_column else None)):
            with suppress(InputError):
                return _tensor(grid, *found, options)
        raise


def _rearranged(grid: Grid, value: Column | None) -> tuple[list[Column], Column] | None:
    """The modes and values of a table whose values are not last, or have remarks after them, if there is no doubt.

    There must be just one column of measurements, and the modes must fill most of their tensor.
    """
    columns = without_row_numbers(grid.columns, 3)
    measured = [value] if value else [c for c in columns if not c.recurs and any(map(looks_numeric, c.sample))]
    if len(measured) != 1 or measured[0] is columns[-1]:
        return None
    modes = [column for column in columns if column is not measured[0]]
    for column in reversed(modes[2:]):
        rest = [other for other in modes if other is not column]
        if column.number > measured[0].number and (column.is_text or not any(column.sample)) and tell_rows_apart(rest):
            modes = rest
    return (modes, measured[0]) if fill_a_grid(modes) else None


def _tensor(grid: Grid, columns: list[Column], value: Column, options: ReadOptions) -> Variable:
    if len({column.number for column in (*columns, value)}) < max(3, len(columns) + 1):
        raise InputError(
            "a table needs at least two columns of labels and another of values; "
            f"choose them with {option('mode_columns')} and {option('value_column')}"
        )
    require_order(len(columns))
    values, notation = grid.values(
        [value], options, f"; if the values are not in {value}, use {option('value_column')}"
    )
    if np.isnan(values).all():
        raise InputError(f"there are no values in {value}; name their column with {option('value_column')}")
    modes = read_modes(grid, columns, notation, options)
    shape = tuple(len(mode.labels) for mode in modes)
    notes = [f"the modes are {listing(map(str, columns))}", *grid.notes, *left_out(grid, [*columns, value])]
    if notation.decimal == ",":
        notes.append("decimal commas")
    return Variable.listing(
        value.name or None,
        Entries([mode.indices for mode in modes], values, shape, np.nan, grid.where),
        mode_names=tuple(column.name for column in columns),
        labels=tuple(mode.labels for mode in modes),
        notes=(*notes, *(note for mode in modes for note in mode.notes)),
    )


def left_out(grid: Grid, used: list[Column]) -> list[str]:
    """A note of the columns that were not used, if there are any."""
    kept, counted = (
        set(used),
        set(without_row_numbers(grid.columns, 2) if grid.columns[0] not in used else grid.columns),
    )
    unused = [f"{c}{'' if c in counted else ' (row numbers)'}" for c in grid.columns if c not in kept]
    return [f"left out {listing(unused)}"] if unused else []
