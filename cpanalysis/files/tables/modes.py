"""Columns of labels as modes, and the signs that a column or a row is something else."""

import cmath
import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from cpanalysis.file_errors import InputError
from cpanalysis.files.arrays.entries import has_repeats, row_keys
from cpanalysis.files.arrays.labels import merge_near, natural_key
from cpanalysis.files.arrays.suspects import dates_spelled_twice
from cpanalysis.files.options import ReadOptions
from cpanalysis.files.tables.grid import Column, Grid
from cpanalysis.files.text import engine
from cpanalysis.files.text.notation import Notation, looks_numeric
from cpanalysis.source import Caveat, Numeral
from cpanalysis.wording import excerpt, listing, option

SUMMARY = re.compile(r"(grand |sub-?)?totals?|sum(me)?|gesamt|mean|average", re.IGNORECASE)

_NO_NAME = re.compile(r"|Unnamed: \d+|\.\.\.\d+")  # what pandas and readr call a column without a heading
_FAR_TOO_MANY = 1000  # entries for each row
_CODE = re.compile(r"0\d+|\d+[DEde]\d+")  # 007, or the well 1E1
_PADDED_FRACTION = re.compile(r"\d+[.,]\d*[1-9]0+")  # 1.10


@dataclass(frozen=True)
class Mode:
    """A column as a mode: its distinct labels, and each row's index among them."""

    column: Column
    labels: Any
    indices: np.ndarray
    notes: tuple[str, ...]

    @property
    def is_numeric(self) -> bool:
        return not isinstance(self.labels[0], str)


def read_modes(grid: Grid, columns: list[Column], notation: Notation, options: ReadOptions) -> list[Mode]:
    """The modes of these columns. Unless the user chose them, they must look like the modes of a tensor."""
    if options.mode_columns is None and math.prod(column.distinct for column in columns) > _FAR_TOO_MANY * len(grid):
        _refuse_false_modes([Mode(c, range(c.distinct), c.codes, ()) for c in columns])  # before values become labels
    for column in columns:
        if "" in column.spellings:
            row = int(np.argmax(column.codes == column.spellings.index("")))
            raise InputError(
                f"{grid.where(row)} has no label in {column}; fill it in "
                f"or remove the line, as {option('leave_out')} does, or name the modes with {option('mode_columns')}"
            )
    modes = [mode_of(column, notation, ascending=len(columns) > 1) for column in columns]
    joined = [n for n, mode in enumerate(modes) if _joins_fractions(mode)]
    if joined and has_repeats(keys_of(modes)):  # then 1.1 and 1.10 are two samples
        modes = [mode_of(m.column, notation, as_text=True) if n in joined else m for n, m in enumerate(modes)]
    if len(modes) > 1 and len(grid) < size_of(modes):
        for n, mode in enumerate(modes):
            mode = _merged(mode, modes[:n] + modes[n + 1 :], options.merge_within) if mode.is_numeric else mode
            modes[n] = replace(mode, notes=mode.notes + _strays(mode))
    if len(modes) > 1 and options.mode_columns is None:
        _refuse_false_modes(modes)
        _refuse_summary_rows(modes, grid)
    return modes


def mode_of(column: Column, notation: Notation, *, ascending: bool = True, as_text: bool = False) -> Mode:
    """Labels keep their spelling. With `ascending`, numbers and numeric codes are sorted; words never are."""
    spellings, codes = column.spellings, column.codes
    numbers = _label_numbers(spellings, notation)
    keys: list[Any] = [" ".join(unicodedata.normalize("NFC", text).split()) for text in spellings]
    if is_numeric := bool(numbers and not as_text and not _are_codes(spellings, numbers)):
        keys = list(map(Numeral.spelled, numbers, spellings))
    labels = list(dict.fromkeys(keys))
    if numbers and ascending:
        labels.sort(key=None if is_numeric else natural_key)
    position = {label: index for index, label in enumerate(labels)}
    places = np.array([position[key] for key in keys], np.int32)
    indices = codes if (places == np.arange(len(places))).all() else places[codes]
    return Mode(column, tuple(labels), indices, _label_notes(column, spellings, keys))


def keys_of(modes: Sequence[Mode]) -> np.ndarray:
    return row_keys([mode.indices for mode in modes])


def size_of(modes: Sequence[Mode]) -> int:
    return math.prod(len(mode.labels) for mode in modes)


def tell_rows_apart(columns: Sequence[Column]) -> bool:
    return not has_repeats(row_keys([column.codes for column in columns]))


def fill_a_grid(columns: Sequence[Column]) -> bool:
    """Whether there are rows for most combinations of these columns' cells."""
    return 2 * len(columns[0].cells) > math.prod(column.distinct for column in columns)


def determines(first: Column, second: Column) -> bool:
    """Whether rows that agree in the first column also agree in the second."""
    if second.distinct > first.distinct:
        return False
    return len(np.unique(row_keys([first.codes, second.codes]))) == first.distinct


def without_row_numbers(columns: list[Column], fewest: int) -> list[Column]:
    """The columns less any in front that merely number the rows, so long as `fewest` remain."""
    while len(columns) > fewest and _is_row_number(columns[0]):
        columns = columns[1:]
    return columns


def _is_row_number(column: Column) -> bool:
    """Whether the column tells all rows apart, and either has no heading or simply counts them."""
    sample, is_unnamed = column.sample, bool(_NO_NAME.fullmatch(column.name))
    if len(sample) < 2 or len(set(sample)) < len(sample):
        return False
    if not all(map(str.isdecimal, sample)):
        return is_unnamed and not any(map(looks_numeric, sample)) and tell_rows_apart([column])
    numbers = engine.floats(column.cells)
    if numbers is None or has_repeats(numbers):
        return False
    return is_unnamed or (numbers.min() in (0, 1) and np.ptp(numbers) == len(numbers) - 1)


def _label_numbers(spellings: list[str], notation: Notation) -> list[float]:
    """The labels as floats; or none, if one is not a number or is too long a code to survive as one."""
    with suppress(InputError):  # if the labels leave the decimal mark open, that of the values holds
        if any("," in text or "." in text for text in spellings):
            notation = Notation.infer(spellings, doubt_point=notation.decimal == ",")
    numbers = []
    for text in spellings:
        number = notation.number(text)
        if number is None or not cmath.isfinite(number) or isinstance(number, complex):
            return []
        if text.isdecimal() and number >= 2**53:
            return []
        numbers.append(number)
    return numbers


def _are_codes(spellings: list[str], numbers: list[float]) -> bool:
    """Whether labels that could be numbers are names: 007, 1E1, or 1.10 beside 1.9."""
    if any(map(_CODE.fullmatch, spellings)):
        return True
    decimals = {len(re.sub(r"^[^.,]*", "", text)) for text in spellings}
    return len(decimals) > 1 and any(map(_PADDED_FRACTION.fullmatch, spellings)) and len(set(numbers)) == len(numbers)


def _joins_fractions(mode: Mode) -> bool:
    spellings = mode.column.spellings
    return mode.is_numeric and len(mode.labels) < len(spellings) and any(map(_PADDED_FRACTION.fullmatch, spellings))


def _merged(mode: Mode, others: list[Mode], tolerance: float | None) -> Mode:
    leaders, notes = merge_near(str(mode.column), mode.labels, mode.indices, keys_of(others), tolerance)
    kept, position = np.unique(leaders, return_inverse=True)
    labels = tuple(mode.labels[index] for index in kept)
    return replace(mode, labels=labels, indices=position[mode.indices], notes=mode.notes + notes)


def _label_notes(column: Column, spellings: list[str], keys: Sequence[str | float]) -> tuple[str, ...]:
    """Warnings of labels that may be typing mistakes."""
    notes = []
    seen: dict[str | float, int] = {}
    for position, key in enumerate(keys):
        rough = unicodedata.normalize("NFKC", key).casefold().strip(".,*") if isinstance(key, str) else key
        earlier = seen.setdefault(rough, position)
        if spellings[earlier] != spellings[position]:
            pair = f"{excerpt(spellings[earlier])!r} and {excerpt(spellings[position])!r}"
            is_one = keys[earlier] == key
            notes.append(
                f"in {column}, {pair} are one label" if is_one else Caveat(f"in {column}, {pair} are two labels")
            )
            break
    if isinstance(keys[0], str):
        words = [text for text in spellings if not looks_numeric(text) or text.isalpha()]  # inf and nan too
        if not words:
            notes.append(f"the labels in {column} are kept as text, since they are not all plain numbers")
        # A few words among numbers, or a word such as Total, may label rows that are not data.
        odd = [word for word in words if 2 * len(words) <= len(spellings) or SUMMARY.fullmatch(word)]
        for name in islice((word for word in odd if word not in column.kept), 1):
            advice = f"if it is not data, use {option('leave_out', name)}"
            sign = "may be a summary" if SUMMARY.fullmatch(name) else "is not a number"
            notes.append(Caveat(f"in {column}, {excerpt(name)!r} {sign}, but was kept; {advice}"))
        for first, second in islice(dates_spelled_twice(spellings), 1):
            notes.append(Caveat(f"in {column}, {first!r} and {second!r} are two labels, but may be one date"))
    return tuple(notes)


def _strays(mode: Mode) -> tuple[str, ...]:
    """A warning of a label that only one row has, where most have many: a typing mistake, or a subtotal."""
    counts = np.bincount(mode.indices)
    if counts.min() > 1 or np.median(counts) < 3:
        return ()
    return (Caveat(f"in {mode.column}, only one row has the label {excerpt(str(mode.labels[counts.argmin()]))!r}"),)


def _refuse_summary_rows(modes: list[Mode], grid: Grid) -> None:
    """Catch a row of totals or means, whose sign is that it shares no label with any other row."""
    if len(grid) == size_of(modes):
        return
    alone = np.all([(np.bincount(mode.indices) == 1)[mode.indices] for mode in modes if len(mode.labels) > 1], axis=0)
    if 0 < 4 * alone.sum() < len(grid):
        raise InputError(
            f"{grid.where(int(alone.argmax()))} shares no label with any other row, so it may be a total rather than "
            f"an entry; use {option('leave_out')} or, if it is an entry, name the modes with {option('mode_columns')}"
        )


def _refuse_false_modes(modes: list[Mode]) -> None:
    """Catch a column of values or remarks among the modes, which would give a nearly empty tensor.

    Its sign is that it is not needed to tell the rows apart. At least half of the entries are then
    missing; exactly half is accepted unless another column determines the one in doubt.
    """
    rows, size = len(modes[0].indices), size_of(modes)
    if 2 * rows > size:
        return
    for mode in sorted(modes, key=lambda mode: -len(mode.labels)):
        others = [other for other in modes if other is not mode]
        if len(mode.labels) == 1 or has_repeats(keys_of(others)):
            continue
        if 2 * rows < size or any(len(np.unique(keys_of([mode, o]))) == len(o.labels) for o in others):
            raise InputError(
                f"the rows differ even without {mode.column}, so some column may not be a mode: the tensor "
                f"would have only {rows} of its {size} entries. Among {listing(str(m.column) for m in modes)}, "
                f"name the modes with {option('mode_columns')}"
            )
