"""Long tables: one row per entry, with a column for each mode and one for the value."""

from contextlib import suppress

import numpy as np

from cpanalysis.file_errors import InputError
from cpanalysis.files.arrays.entries import Entries
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.options import ReadOptions
from cpanalysis.files.tables.doubts import matrix_caveats
from cpanalysis.files.tables.grid import Column, Grid
from cpanalysis.files.tables.modes import determines, fill_a_grid, read_modes, tell_rows_apart, without_row_numbers
from cpanalysis.files.text.notation import looks_numeric
from cpanalysis.limits import require_order
from cpanalysis.source import Caveat
from cpanalysis.wording import listing, option


class SeveralValues(InputError):
    """The refusal of a table whose modes were named, but which has more than one column of measurements."""


def read_long(grid: Grid, options: ReadOptions) -> Variable:
    """The tensor of a long table. Absent rows and empty values are missing entries."""
    value = grid.find(options.value_column, "value_column") if options.value_column else grid.columns[-1]
    if options.mode_columns is not None:
        columns = [grid.find(name, "mode_columns") for name in options.mode_columns.split(",")]
        rest = [c for c in without_row_numbers(grid.columns, 3) if c not in columns and c.has_values and not c.is_text]
        rivals = [c for c in rest if c is not value and not any(determines(mode, c) for mode in columns)]
        if rivals and not options.value_column:
            raise SeveralValues(
                f"the values could be in any of {listing(map(str, [*rivals, value]))}; name their column with "
                f"{option('value_column')} or, if each is a slice of the tensor, use {option('format', 'wide')}"
            )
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
    values, notation, counts = grid.values(
        [value], options, f"; if the values are not in {value}, use {option('value_column')}"
    )
    if np.isnan(values).all():
        raise InputError(f"there are no values in {value}; name their column with {option('value_column')}")
    modes = read_modes(grid, columns, notation, options)
    shape = tuple(len(mode.labels) for mode in modes)
    notes = [f"the modes are {listing(map(str, columns))}", *grid.notes, *counts]
    notes += left_out(grid, [*columns, value], unasked=not options.mode_columns)
    if options.format is None and options.mode_columns is None:
        notes += matrix_caveats(columns)
    return Variable.listing(
        value.name or None,
        Entries([mode.indices for mode in modes], values, shape, np.nan, grid.where),
        mode_names=tuple(column.name for column in columns),
        labels=tuple(mode.labels for mode in modes),
        notes=(*notes, *(note for mode in modes for note in mode.notes)),
    )


def left_out(grid: Grid, used: list[Column], *, unasked: bool) -> list[str]:
    """A note of the columns that were not used, if there are any. Row numbers and empty columns are no loss."""
    counted = without_row_numbers(grid.columns, 2) if grid.columns[0] not in used else grid.columns
    unused = [column for column in grid.columns if column not in used]
    note = "left out " + listing(f"{column}{'' if column in counted else ' (row numbers)'}" for column in unused)
    is_loss = unasked and any(column in counted and any(column.sample) for column in unused)
    return [Caveat(note) if is_loss else note] if unused else []
