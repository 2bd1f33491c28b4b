"""Long tables: one row per entry, with a column for each mode and one for the value."""

import cmath
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cpanalysis.files.arrays.conversion import first_repeat, scatter
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.errors import InputError
from cpanalysis.files.options import ReadOptions
from cpanalysis.files.text.grid import Column, Grid, read_grid
from cpanalysis.files.text.notation import Notation, looks_numeric
from cpanalysis.limits import require_order
from cpanalysis.wording import excerpt, listing, option

_NO_NAME = re.compile(r"|Unnamed: \d+|\.\.\.\d+")  # what pandas and readr call a column without a heading


@dataclass(frozen=True)
class _Mode:
    """A column as a mode: its distinct labels, and each row's index among them."""

    column: Column
    labels: tuple[str, ...] | tuple[float, ...]
    indices: np.ndarray
    notes: tuple[str, ...]


def read_table(text: str, options: ReadOptions) -> Variable:
    """The tensor of a long table. Absent rows and empty values are missing entries."""
    grid = read_grid(text, options)
    value = _find(grid, options.value_column, "value_column") if options.value_column else grid.columns[-1]
    values, notation = _values(grid, value, options)
    columns = _mode_columns(grid, value, options.mode_columns)
    modes = [_mode(column, grid.lines, notation) for column in columns]
    if options.mode_columns is None:
        _refuse_false_modes(modes)
        _refuse_summary_rows(modes, grid.lines)
    shape = tuple(len(mode.labels) for mode in modes)
    indices = np.column_stack([mode.indices for mode in modes])
    array = scatter(indices, values, shape, absent=np.nan, where=lambda row: f"line {grid.lines[row]}")
    notes = [f"the modes are {listing(map(str, columns))}", *grid.notes]
    if unused := [str(column) for column in grid.columns if column is not value and column not in columns]:
        notes.append(f"left out {listing(unused)}{'' if options.mode_columns else ' (row numbers)'}")
    if notation.decimal == ",":
        notes.append("decimal commas")
    return Variable.holding(
        value.name or None,
        array,
        mode_names=tuple(column.name for column in columns),
        labels=tuple(mode.labels for mode in modes),
        notes=(*notes, *(note for mode in modes for note in mode.notes)),
    )


def _find(grid: Grid, name: str, setting: str) -> Column:
    """The column with this name or, failing that, this number."""
    name = name.strip()
    matches = [column for column in grid.columns if column.name == name]
    matches = matches or [column for column in grid.columns if column.name.casefold() == name.casefold()]
    matches = matches or [column for column in grid.columns if str(column.number) == name]
    if len(matches) != 1:
        raise InputError(
            f"{'more than one' if matches else 'no'} column is called {name!r}; {option(setting)} takes "
            f"the names or the numbers from 1 of the columns: {listing(map(str, grid.columns))}"
        )
    return matches[0]


def _values(grid: Grid, column: Column, options: ReadOptions) -> tuple[np.ndarray, Notation]:
    mark = options.missing_value
    cells = column.cells if mark is None else ["" if cell == mark else cell for cell in column.cells]
    notation = Notation.infer(cells, options.decimal, doubt_point=grid.delimiter == ";")
    advice = (
        f"; if the values are not in {column}, use {option('value_column')}, "
        f"and if this marks a missing value, {option('missing_value')}"
    )
    values = notation.values(cells, lambda row: f"line {grid.lines[row]}", advice)
    if mark is not None and (number := notation.number(mark) or Notation().number(mark)) is not None:
        values[values == number] = np.nan
    if np.isinf(values).any():
        row = int(np.argmax(np.isinf(values)))
        raise InputError(
            f"line {grid.lines[row]}: the value {excerpt(cells[row])!r} is infinite; "
            f"if it marks a missing value, use {option('missing_value', cells[row])}"
        )
    if np.isnan(values).all():
        raise InputError(f"there are no values in {column}; name their column with {option('value_column')}")
    return values, notation


def _mode_columns(grid: Grid, value: Column, chosen: str | None) -> list[Column]:
    if chosen is None:
        columns = [column for column in grid.columns if column is not value]
        while len(columns) > 2 and _is_row_number(columns[0]):
            del columns[0]
    else:
        columns = [_find(grid, name, "mode_columns") for name in chosen.split(",")]
    if len({column.number for column in (*columns, value)}) < max(3, len(columns) + 1):
        raise InputError(
            "a table needs at least two columns of labels and another of values; "
            f"choose them with {option('mode_columns')} and {option('value_column')}"
        )
    require_order(len(columns))
    return columns


def _is_row_number(column: Column) -> bool:
    """Whether the column tells all rows apart, and either has no heading or simply counts them."""
    cells = column.cells
    if len(cells) < 2 or len(set(cells[:1000])) < len(cells[:1000]) or len(set(cells)) < len(cells):
        return False
    if _NO_NAME.fullmatch(column.name):
        return all(map(str.isdecimal, cells)) or not any(map(looks_numeric, cells[:1000]))
    return any(set(cells) == set(map(str, range(base, base + len(cells)))) for base in (0, 1))


def _mode(column: Column, lines: list[int], notation: Notation) -> _Mode:
    """Numbers are put in ascending order, and other labels in the order in which they first appear."""
    spellings = list(dict.fromkeys(column.cells))
    if "" in spellings:
        raise InputError(
            f"line {lines[column.cells.index('')]} has no label in {column}; fill it in or remove the "
            f"line, or name the columns that are modes with {option('mode_columns')}"
        )
    numbers = _label_numbers(spellings, notation)
    keys: list = numbers or [" ".join(unicodedata.normalize("NFC", text).split()) for text in spellings]
    labels = tuple(sorted(set(keys)) if numbers else dict.fromkeys(keys))
    position = {label: index for index, label in enumerate(labels)}
    index_of = {spelling: position[key] for spelling, key in zip(spellings, keys)}
    indices = np.fromiter(map(index_of.__getitem__, column.cells), np.intp, len(lines))
    return _Mode(column, labels, indices, _label_notes(column, spellings, keys) + _strays(column, labels, indices))


def _label_numbers(spellings: list[str], notation: Notation) -> list[float] | None:
    """The labels as floats, unless one is not a number or is too long a code to survive as one."""
    try:
        if any("," in text or "." in text for text in spellings):
            notation = Notation.infer(spellings, doubt_point=notation.decimal == ",")
    except InputError:
        pass  # the labels leave the decimal mark open, so that of the values holds
    numbers = []
    for text in spellings:
        number = notation.number(text)
        if number is None or not cmath.isfinite(number) or isinstance(number, complex):
            return None
        if text.isdecimal() and number >= 2**53:
            return None
        numbers.append(number)
    return numbers


def _label_notes(column: Column, spellings: list[str], keys: Sequence[str | float]) -> tuple[str, ...]:
    """Warnings of labels that may be typing mistakes."""
    notes = []
    seen: dict[str | float, int] = {}
    for position, key in enumerate(keys):
        earlier = seen.setdefault(key.casefold() if isinstance(key, str) else key, position)
        if earlier != position:
            pair = f"{excerpt(spellings[earlier])!r} and {excerpt(spellings[position])!r}"
            notes.append(f"in {column}, {pair} are {'one label' if keys[earlier] == key else 'two labels'}")
            break
    if isinstance(keys[0], str):
        words = [text for text in spellings if not looks_numeric(text) or text.isalpha()]  # inf and nan too
        if len(words) <= len(spellings) / 2:
            cause = f"{excerpt(words[0])!r} is not a number" if words else "they are not all plain numbers"
            notes.append(f"the labels in {column} are kept as text, since {cause}")
    return tuple(notes)


def _strays(column: Column, labels: Sequence[str | float], indices: np.ndarray) -> tuple[str, ...]:
    """A warning of a label that only one row has, where most have many: a typing mistake, or a subtotal."""
    counts = np.bincount(indices)
    if counts.min() > 1 or np.median(counts) < 4:
        return ()
    return (f"in {column}, only one row has the label {excerpt(str(labels[int(counts.argmin())]))!r}",)


def _refuse_summary_rows(modes: list[_Mode], lines: list[int]) -> None:
    """Catch a row of totals or means, whose sign is that it shares no label with any other row."""
    alone = np.all([np.bincount(mode.indices)[mode.indices] == 1 for mode in modes if len(mode.labels) > 1], axis=0)
    if 0 < 4 * alone.sum() < len(lines):
        raise InputError(
            f"line {lines[int(alone.argmax())]} shares no label with any other row, so it may be a total rather than "
            f"an entry; remove it or, if it is an entry, name the modes with {option('mode_columns')}"
        )


def _refuse_false_modes(modes: list[_Mode]) -> None:
    """Catch a wide table, a plain matrix, or an extra column, which would give a nearly empty tensor.

    Their sign is a column that is not needed to tell the rows apart. At least half of the entries are
    then missing; exactly half is accepted unless another column determines the one in doubt.
    """
    rows, size = len(modes[0].indices), math.prod(len(mode.labels) for mode in modes)
    if 2 * rows > size:
        return
    for mode in sorted(modes, key=lambda mode: -len(mode.labels)):
        others = [other for other in modes if other is not mode]
        if len(mode.labels) == 1 or first_repeat(_keys(others)):
            continue
        if 2 * rows < size or any(len(np.unique(_keys([mode, o]))) == len(o.labels) for o in others):
            raise InputError(
                f"the rows differ even without {mode.column}, so some column may not be a mode: the tensor "
                f"would have only {rows} of its {size} entries. A table needs one row per entry and one "
                f"column of values. Among {listing(str(mode.column) for mode in modes)}, name the modes "
                f"with {option('mode_columns')}, or the values with {option('value_column')}"
            )


def _keys(modes: list[_Mode]) -> np.ndarray:
    """One integer per row that stands for its labels in these modes."""
    keys = modes[0].indices
    for mode in modes[1:]:
        keys = np.unique(keys, return_inverse=True)[1] * len(mode.labels) + mode.indices
    return keys
