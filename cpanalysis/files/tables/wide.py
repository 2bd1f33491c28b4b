"""Wide tables and matrices: any columns of labels, and then a column of values for each index of the last mode."""

import math
import re

import numpy as np

from cpanalysis.files.arrays.entries import Entries
from cpanalysis.files.arrays.stacking import NO_ROW_LABELS
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.errors import InputError
from cpanalysis.files.options import ReadOptions
from cpanalysis.files.tables.axes import Series, is_count, is_even, is_filler, is_monotonic, stands_out
from cpanalysis.files.tables.grid import Column, Grid
from cpanalysis.files.tables.long import left_out
from cpanalysis.files.tables.modes import Mode, fill_a_grid, mode_of, read_modes, tell_rows_apart, without_row_numbers
from cpanalysis.files.text.engine import strings
from cpanalysis.files.text.notation import Notation, looks_numeric
from cpanalysis.limits import require_memory
from cpanalysis.source import Labels
from cpanalysis.wording import by, excerpt, listing, option

_SUMMARY = re.compile(r"(grand )?totals?|sum(me)?|mean|average", re.IGNORECASE)


def read_wide(grid: Grid, options: ReadOptions) -> Variable:
    """The tensor of a wide table. With one column of labels, or none, that is a matrix."""
    labelling, holding = split_columns(grid, options)
    if len(holding) < 2:
        raise InputError(f"a matrix or wide table needs two or more columns of values; check {option('mode_columns')}")
    if len(labelling) == 1 and not (options.row_labels or options.mode_columns):
        _refuse_shifted_header([column.name for column in (*labelling, *holding[:3])])
    values, notation = grid.values(holding, options)
    # Without a header a column is known by its place, so an empty one among the others must keep it.
    has_header = any(column.name for column in holding)
    places = [n if has_header else column.number - holding[0].number for n, column in enumerate(holding)]
    array = np.full((len(grid), max(places) + 1), np.nan, values.dtype)
    array[:, places] = values.reshape(len(holding), -1).T
    modes = read_modes(grid, labelling, notation, options)
    if modes:
        _refuse_totals(grid, modes)
        array = _spread(array, modes, grid)
    across = None if options.shape else _across(holding, notation)
    notes = [*grid.notes] if modes else [*grid.notes, NO_ROW_LABELS]
    if len(modes) > 1:
        notes.insert(0, f"the modes are {listing(map(str, labelling))} and the columns {holding[0]} to {holding[-1]}")
    elif modes and (not holding[0].name or looks_numeric(labelling[0].name)):
        notes.append(f"column {labelling[0].number} labels the rows")
    labels: list[Labels] = [mode.labels for mode in modes] or [None]
    notes += left_out(grid, labelling + holding) + ["decimal commas"] * (notation.decimal == ",")
    return Variable.holding(
        None,
        array,
        mode_names=_mode_names(labelling, holding),
        labels=(*labels, across.labels if across else None),
        notes=(*notes, *(note for mode in (*modes, across) if mode for note in mode.notes)),
    )


def split_columns(grid: Grid, options: ReadOptions) -> tuple[list[Column], list[Column]]:
    """The columns of labels, and those of values. Remarks after the values are in neither."""
    columns = _labels_first(grid.columns)
    series = Series.of([column.name for column in columns])
    if series and series.is_axis:
        columns = columns[: series.stop]
    else:
        while len(columns) > 2 and columns[-1].is_text:
            columns = columns[:-1]
    if options.mode_columns is not None:
        labelling = [grid.find(name, "mode_columns") for name in options.mode_columns.split(",")]
        rest = without_row_numbers(columns[series.start if series else 0 :], len(columns) if series else 2)
        return labelling, [column for column in rest if column not in labelling and not column.is_text]
    count = 0 if options.row_labels is False else _label_count(grid, columns, series, options)
    # An unnamed first column may be an axis, so it gives way to a single other only if that is plainly one.
    is_plain = count == 2 and (columns[1].is_text or is_even(columns[1].sample) or is_count(columns[0].sample))
    return without_row_numbers(columns[:count], 1 if is_plain else 2), columns[count:]


def _labels_first(columns: list[Column]) -> list[Column]:
    """Columns of labels that stand after a series move before it, if the rows cannot be told apart without them."""
    series = Series.of([column.name for column in columns])
    if series is None:
        return columns
    before, after = columns[: series.start], [c for c in columns[series.stop :] if c.is_text or c.recurs]
    if not after or (before and tell_rows_apart(before)) or not tell_rows_apart(before + after):
        return columns
    return before + after + [column for column in columns[series.start :] if column not in after]


def _label_count(grid: Grid, columns: list[Column], series: Series | None, options: ReadOptions) -> int:
    """Those before an axis; or else any that plainly hold labels, and as many more as tell the rows apart."""
    if series and series.start and series.is_axis:
        return series.start
    count = grid.label_columns if grid.label_columns is not None else int(_looks_like_labels(*columns[:2]))
    count = max(count, bool(options.row_labels or options.format == "wide"))
    while count < len(columns) - 1 and columns[count].is_text:
        count += 1
    if options.format == "matrix" or not columns[-1].name or (series and series.start == count == 0):
        return count
    first = int(is_count(columns[0].sample) and not columns[0].recurs)
    for stop in range(max(count, first + 1), len(columns) - 1):
        if tell_rows_apart(modes := columns[first:stop]):
            return stop if count > first or (len(modes) > 1 and fill_a_grid(modes)) else count
        if not columns[stop].recurs:
            break
    return count


def _looks_like_labels(first: Column, second: Column) -> bool:
    """Whether a first column of numbers is an axis, by its heading or by its regularity."""
    if second.name and not first.name:  # unless it is a title, with one word fewer than the columns
        return not second.name.isalpha() or is_monotonic(first.sample) or all(map(str.isdecimal, first.sample))
    is_named = bool(first.name) and not looks_numeric(first.name) and not Series.of([first.name, second.name])
    has_corner = bool(first.name) and is_filler(first.name) and second.name != "1"
    if is_named or has_corner:
        return is_monotonic(first.sample) or (second.is_text and is_named)
    return stands_out(first.sample, second.sample) and (is_even(first.sample) or len(first.sample) > 2)


def _across(columns: list[Column], notation: Notation) -> Mode | None:
    """The mode that the header labels, if there is a header."""
    names = [column.name for column in columns]
    if not any(names):
        return None
    if "" in names:
        raise InputError(
            f"{columns[names.index('')]} has values but no heading; fill it in, or use {option('header', False)}"
        )
    header = Column(0, "the header", strings(names))
    mode = mode_of(header, notation, ascending=False)
    if len(mode.labels) < len(names) == len(set(names)):
        mode = mode_of(header, notation, ascending=False, as_text=True)
    if len(mode.labels) < len(names):
        twice = mode.labels[int(np.bincount(mode.indices).argmax())]
        raise InputError(
            f"more than one column is headed {excerpt(str(twice))!r}; if the columns run through several modes, "
            f"give the tensor's {option('shape')}"
        )
    return mode


def _refuse_shifted_header(names: list[str]) -> None:
    if is_even(names) and not is_filler(names[0]):
        raise InputError(
            f"the first column looks like labels, but its heading {names[0]} like that of values. If it holds values, "
            f"use {option('row_labels', False)}; if not, put an empty cell before the header"
        )


def _refuse_totals(grid: Grid, modes: list[Mode]) -> None:
    last = str(modes[0].labels[modes[0].indices[-1]])
    if _SUMMARY.fullmatch(last) and np.count_nonzero(modes[0].indices == modes[0].indices[-1]) == 1:
        raise InputError(f"{grid.where(len(grid) - 1)} is called {last!r}, so it may not be data; remove or rename it")


def _spread(rows: np.ndarray, modes: list[Mode], grid: Grid) -> np.ndarray:
    """The rows, each in the place that its labels give it. Those of absent labels are missing."""
    shape, count = tuple(len(mode.labels) for mode in modes), len(rows)
    require_memory(math.prod(shape) * rows[0].nbytes, f"the dense {by((*shape, rows.shape[1]))} tensor")
    indices = [*(mode.indices for mode in modes), np.zeros(count, int)]
    try:
        places = Entries(indices, np.arange(count), (*shape, 1), count, grid.where).dense()
    except InputError as repeat:
        raise InputError(
            f"{repeat}; if these are several samples, give each a file or a sheet, or put their names in a first column"
        ) from repeat
    return np.vstack([rows, np.full(rows.shape[1], np.nan)])[places[..., 0]]


def _mode_names(labelling: list[Column], holding: list[Column]) -> tuple[str, ...]:
    r"""The headings of the labels. A corner such as em\ex names both modes, and headings such as ex250 the last."""
    names = [column.name for column in labelling] or [""]
    if len(names) == 1 and (both := re.fullmatch(r"(\w[^\\]*?) ?\\ ?(\w[^\\]*)", names[0])):
        return both.groups()
    series = Series.of([column.name for column in holding])
    stem = series.pattern.partition("#")[0].strip(" _.-=") if series else ""
    return (*("" if looks_numeric(name) else name for name in names), stem if len(stem) > 1 else "")
