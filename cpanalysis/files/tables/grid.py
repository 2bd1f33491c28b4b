"""Named columns of cells, wherever they came from, and the numbers in them."""

import datetime
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpanalysis.file_errors import InputError
from cpanalysis.files.options import ReadOptions, names_in
from cpanalysis.files.text import engine
from cpanalysis.files.text.notation import MISSING_MARKS, Notation, is_missing, looks_numeric
from cpanalysis.source import Caveat
from cpanalysis.wording import entries, excerpt, listing, option

SAMPLE_ROWS = 300


def spell(cell: Any) -> str:
    """A typed cell as a person would write it."""
    if isinstance(cell, float):
        return "" if cell != cell else repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return "" if cell is None else cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell).strip()


@dataclass(frozen=True, eq=False)
class Column:
    """A column's number from 1, its name or "", its cells in Arrow, and the user's missing marks and kept labels."""

    number: int
    name: str
    cells: Any
    marks: tuple[str, ...] = ()
    kept: Sequence[str] = ()

    def __str__(self) -> str:
        return repr(excerpt(self.name)) if self.name else f"column {self.number}" if self.number else "the header"

    @cached_property
    def sample(self) -> list[str]:
        """The first cells."""
        return list(map(spell, self.cells[:SAMPLE_ROWS].to_pylist()))

    @cached_property
    def is_text(self) -> bool:
        """Whether most of its first cells, missing values aside, are not numbers."""
        kinds = [looks_numeric(cell) for cell in self.sample[:50] if not (is_missing(cell) or cell in self.marks)]
        return 2 * sum(kinds) < len(kinds)

    @property
    def has_values(self) -> bool:
        """Whether any cell is a number or one of the marks, as none is in a column of remarks."""
        return any(looks_numeric(c) or c in self.marks for c in (self.sample if any(self.sample) else self.spellings))

    @cached_property
    def _coded(self) -> Any:
        is_coded = pa.types.is_dictionary(self.cells.type)
        coded = self.cells if is_coded else pc.dictionary_encode(self.cells, null_encoding="encode")
        return pa.chunked_array(coded).combine_chunks()

    @cached_property
    def spellings(self) -> list[str]:
        """The distinct cells, in order of appearance."""
        cells = self._coded.dictionary
        return list(map(spell, (cells.cast("string") if cells.type == pa.float32() else cells).to_pylist()))

    @property
    def codes(self) -> np.ndarray:
        """Each row's position among the `spellings`."""
        return self._coded.indices.to_numpy()

    @property
    def distinct(self) -> int:
        return len(self._coded.dictionary)

    @property
    def recurs(self) -> bool:
        """Whether its cells repeat as labels do."""
        return 2 * self.distinct <= len(self.cells)


@dataclass(frozen=True)
class Grid:
    """A table's columns, and how to find a row in its file.

    Attributes:
        where: Names a row's place, as "line 7".
        comma_locale: Whether 1.234 may well have grouped thousands, as where semicolons separate the cells.
        label_columns: How many leading columns are known to hold labels, as the index of a data frame does.
    """

    columns: list[Column]
    where: Callable[[int], str]
    notes: tuple[str, ...] = ()
    comma_locale: bool = False
    label_columns: int | None = None

    def __len__(self) -> int:
        return len(self.columns[0].cells)

    def rows_called(self, name: str) -> np.ndarray:
        """Which rows have this label. A number is looked for in the first column alone, as it may be a value too."""
        columns = [column for column in self.columns[: 1 if looks_numeric(name) else None] if name in column.spellings]
        return np.any([np.zeros(len(self), bool), *(c.codes == c.spellings.index(name) for c in columns)], axis=0)

    def without(self, name: str, note: str) -> "Grid":
        """The grid less the columns and the rows that are so called, with the note if there are any."""
        kept, others = np.flatnonzero(~self.rows_called(name)), [c for c in self.columns if (c.name or str(c)) != name]
        columns = [replace(column, cells=_taken(column.cells, kept)) for column in others]
        if (len(columns), len(kept)) == (len(self.columns), len(self)):
            return self
        if not (columns and len(kept)):
            raise InputError(f"nothing is left of the table without {name!r}")
        return replace(self, columns=columns, where=lambda row: self.where(kept[row]), notes=(*self.notes, note))

    def under(self, options: ReadOptions) -> "Grid":
        """The grid with the user's marks, and less what the user leaves out."""
        if not (options.marks or options.leave_out or options.keep):
            return self
        given = [replace(column, marks=options.marks, kept=names_in(options.keep)) for column in self.columns]
        grid = whole = replace(self, columns=given)
        for name in names_in(options.leave_out):
            grid = grid.without(name, f"left out {name!r}, as asked")
        if options.leave_out and grid is whole:
            return replace(grid, notes=(*grid.notes, Caveat(f"no row or column is called {options.leave_out!r}")))
        return grid

    def find(self, name: str, setting: str) -> Column:
        """The column with this name or, failing that, this number. `setting` is the option that asks for it."""
        name = name.strip()
        matches = [column for column in self.columns if column.name == name]
        matches = matches or [column for column in self.columns if column.name.casefold() == name.casefold()]
        matches = matches or [column for column in self.columns if str(column.number) == name]
        if len(matches) != 1:
            raise InputError(
                f"{'more than one' if matches else 'no'} column is called {name!r}; {option(setting)} takes "
                f"the names or the numbers from 1 of the columns: {listing(map(str, self.columns))}"
            )
        return matches[0]

    def values(
        self, columns: Sequence[Column], options: ReadOptions, advice: str = ""
    ) -> tuple[np.ndarray, Notation, list[str]]:
        """The numbers in these columns, one column after another; the notation that they are in; and notes."""

        def where(cell: int) -> str:
            return self.where(cell % len(self)) + (f", in {columns[cell // len(self)]}" if len(columns) > 1 else "")

        masked, notation = dict.fromkeys(options.marks, 0), Notation()
        if all(_holds_numbers(column.cells.type) for column in columns):
            values = engine.as_numpy(_joined(columns, "float64"))
        else:
            cells = _joined(columns, "string").fill_null("")
            for mark in masked:
                is_marked = pc.equal(pc.utf8_trim_whitespace(cells), mark)
                cells, masked[mark] = pc.if_else(is_marked, "", cells), pc.sum(is_marked).as_py()
            values, notation = self._parsed(cells, options.decimal, where, advice)
        for mark in masked:
            if (number := notation.number(mark) or Notation().number(mark)) is not None:
                masked[mark] += int(np.count_nonzero(values == number))
                values[values == number] = np.nan
        if np.isinf(values).any():
            cell = int(np.argmax(np.isinf(values)))
            text = spell(columns[cell // len(self)].cells[cell % len(self)].as_py())
            raise InputError(
                f"{where(cell)}: the value {excerpt(text)!r} is infinite; "
                f"if it marks a missing value, use {option('missing_value', text)}"
            )
        notes = [f"{mark!r} marks {entries(count)} as missing" for mark, count in masked.items()]
        return values, notation, notes + ["decimal commas"] * (notation.decimal == ",")

    def _parsed(
        self, cells: Any, decimal: str | None, where: Callable[[int], str], advice: str
    ) -> tuple[np.ndarray, Notation]:
        if (
            decimal is None
            and not self.comma_locale
            and (plain := engine.floats(cells, ".", MISSING_MARKS)) is not None
        ):
            return plain, Notation()
        notation = _notation(cells, decimal, self.comma_locale)
        return notation.values(
            cells, where, f"{advice}; if it marks a missing value, use {option('missing_value')}"
        ), notation


def _taken(cells: Any, rows: np.ndarray) -> Any:
    """Coded cells are spelled out, or the labels of the other rows would stay among their spellings."""
    return (cells.cast(cells.type.value_type) if pa.types.is_dictionary(cells.type) else cells).take(rows)


def _holds_numbers(kind: Any) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind)


def _joined(columns: Sequence[Column], kind: str) -> Any:
    parts = [pa.chunked_array(column.cells.cast(kind, safe=False)) for column in columns]
    return pa.chunked_array([chunk for part in parts for chunk in part.chunks], kind)


def _notation(cells: Any, given: str | None, comma_locale: bool) -> Notation:
    """The notation of the cells that have a mark. If only one mark occurs, the first of them mostly settle it."""
    if given:
        return Notation.infer([], given)
    commas, points = (pc.match_substring(cells, mark) for mark in ",.")
    marked = pc.utf8_trim_whitespace(cells.filter(pc.or_(commas, points)))
    if not (pc.any(commas).as_py() and pc.any(points).as_py()):
        with suppress(InputError):
            return Notation.infer(marked[:SAMPLE_ROWS].to_pylist(), doubt_point=comma_locale)
    return Notation.infer(marked.to_pylist(), doubt_point=comma_locale)
