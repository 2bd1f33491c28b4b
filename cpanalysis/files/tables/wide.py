"""Wide tables and matrices: any columns of labels, and then a column of values for each index of the last mode."""

import math
import re

import numpy as np

from cpanalysis.file_errors import InputError
from cpanalysis.files.arrays.entries import Entries
from cpanalysis.files.arrays.stacking import NO_ROW_LABELS
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.options import ReadOptions, names_in
from cpanalysis.files.tables.axes import Series, are_whole, is_count, is_even, is_filler, is_monotonic, stands_out
from cpanalysis.files.tables.doubts import label_caveats, not_data
from cpanalysis.files.tables.grid import Column, Grid
from cpanalysis.files.tables.long import left_out
from cpanalysis.files.tables.modes import Mode, fill_a_grid, mode_of, read_modes, tell_rows_apart, without_row_numbers
from cpanalysis.files.text.engine import strings
from cpanalysis.files.text.notation import Notation, is_missing, looks_numeric
from cpanalysis.limits import require_memory
from cpanalysis.source import Caveat, Labels
from cpanalysis.wording import by, excerpt, listing, option


def read_wide(grid: Grid, options: ReadOptions) -> Variable:
    """The tensor of a wide table. With one column of labels, or none, that is a matrix."""
    labelling, holding = split_columns(grid, options)
    if len(holding) < 2:
        raise InputError(f"a matrix or wide table needs two or more columns of values; check {option('mode_columns')}")
    if len(labelling) == 1 and not (options.row_labels or options.mode_columns):
        _refuse_shifted_header([column.name for column in (*labelling, *holding[:3])])
    advice = f"; if its row or column is not data, use {option('leave_out')}"
    values, notation, counts = grid.values(holding, options, advice)
    if name := not_data(labelling, holding, values.reshape(len(holding), -1), options):
        reason = f"left out {name!r}, which looks like a summary or a covariate; to fit it, use {option('keep', name)}"
        return read_wide(grid.without(name, Caveat(reason)), options)
    # Without a header a column is known by its place, so an empty one among the others must keep it.
    has_header = any(column.name for column in holding)
    places = [n if has_header else column.number - holding[0].number for n, column in enumerate(holding)]
    array = np.full((len(grid), max(places) + 1), np.nan, values.dtype)
    array[:, places] = values.reshape(len(holding), -1).T
    modes = read_modes(grid, labelling, notation, options)
    if modes:
        array = _spread(array, modes, grid)
    across = None if options.shape else _across(holding, notation)
    notes = [*grid.notes] if modes else [*grid.notes, NO_ROW_LABELS]
    if len(modes) > 1:
        notes.insert(0, f"the modes are {listing(map(str, labelling))} and the columns {holding[0]} to {holding[-1]}")
    elif modes and (not holding[0].name or looks_numeric(labelling[0].name)):
        notes.append(f"column {labelling[0].number} labels the rows")
    labels: list[Labels] = [mode.labels for mode in modes] or [None]
    is_asked = options.mode_columns and not any(c.has_values for c in grid.columns if c not in labelling + holding)
    notes += [*left_out(grid, labelling + holding, unasked=not is_asked), *counts]
    notes += label_caveats(labelling, holding, options)
    return Variable.holding(
        None,
        array,
        mode_names=_mode_names(labelling, holding),
        labels=(*labels, across.labels if across else None),
        notes=(*notes, *(note for mode in (*modes, across) if mode for note in mode.notes)),
    )


def split_columns(grid: Grid, options: ReadOptions) -> tuple[list[Column], list[Column]]:
    """The columns of labels, and those of values. Remarks, which have no numbers, are in neither."""
    columns, kept = _labels_first(grid.columns), names_in(options.keep)
    series = Series.of([column.name for column in columns])
    if series and series.is_axis:
        after = [c for c in columns[series.stop :] if c.has_values and not (c.is_text and c.name[:1].isalpha())]
        columns = columns[: series.stop] + after
    while len(columns) > 2 and columns[-1].is_text and not (columns[-1].has_values or looks_numeric(columns[-1].name)):
        columns = columns[:-1]
    if options.mode_columns is not None:
        labelling = [grid.find(name, "mode_columns") for name in options.mode_columns.split(",")]
        rest = [c for c in without_row_numbers(columns, 2) if c not in labelling and (c.has_values or not c.is_text)]
        return labelling, rest
    count = 0 if options.row_labels is False else _label_count(grid, columns, series, options)
    count = next((n for n, column in enumerate(columns[:count]) if column.name in kept), count)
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
    """Those before an axis that are needed; or else any that plainly hold labels, and more to tell the rows apart."""
    if series and series.start and series.is_axis:
        optional = range(series.start, max(1, grid.label_columns or 0), -1)
        return next(
            (n for n in optional if not _holds_values(columns[: n - 1], *columns[n - 1 : n + 1])), optional.stop
        )
    count = grid.label_columns or int(_looks_like_labels(*columns[:2], is_frame=grid.label_columns == 0))
    if len(columns) > 3 and not columns[0].name and is_count(columns[0].sample):  # the index of pandas or R
        count += _looks_like_labels(*columns[1:3], is_frame=True)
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


def _holds_values(before: list[Column], column: Column, neighbour: Column) -> bool:
    """Whether a column just before an axis has numbers that are not needed as labels, as `control` or `<1` may."""
    labels = without_row_numbers(before, 0)
    if column.is_text or not column.has_values or (labels and not tell_rows_apart(labels)):
        return False
    if re.match(r"\W*\d", column.name):
        return True
    if labels:
        return not column.recurs
    is_index = not before[0].name and is_count(before[0].sample)  # of pandas or R, with the true labels beside it
    is_axis = is_monotonic(column.sample) or are_whole(column.sample)
    return not (stands_out(column.sample, neighbour.sample) or (is_index and is_axis))


def _looks_like_labels(first: Column, second: Column, *, is_frame: bool) -> bool:
    """Whether a first column of numbers is an axis, by its heading or by its regularity. Words in it do not count.

    A data frame has an index for its labels, so there more than a heading is needed.
    """
    axis = [cell for cell in first.sample if looks_numeric(cell) or is_missing(cell) or cell in first.marks]
    if second.name and not first.name:  # unless it is a title, with one word fewer than the columns
        return not second.name.isalpha() or is_monotonic(axis) or all(map(str.isdecimal, axis))
    is_named = bool(first.name) and not looks_numeric(first.name) and not Series.of([first.name, second.name])
    has_corner = bool(first.name) and is_filler(first.name) and second.name != "1"
    if is_named and (second.is_text or (len(axis) < len(first.sample) and (is_monotonic(axis) or are_whole(axis)))):
        return True
    if (is_named or has_corner) and (not is_frame or is_even(axis)):
        return is_monotonic(axis)
    return stands_out(axis, second.sample) and (is_even(axis) or len(axis) > 2) and (is_named or not is_frame)


def _across(columns: list[Column], notation: Notation) -> Mode | None:
    """The mode that the header labels, if there is a header."""
    names = [column.name for column in columns]
    if not any(names):
        return None
    if "" in names:
        bare = str(columns[names.index("")])
        remedies = f"use {option('leave_out', bare)} or, if the first row is no header, {option('header', False)}"
        raise InputError(f"{bare} has values but no heading; fill it in, {remedies}")
    header = Column(0, "", strings(names), kept=columns[0].kept)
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
