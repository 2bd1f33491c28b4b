"""Named columns of cells, wherever they came from, and the numbers in them."""

import datetime
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpanalysis.files.errors import InputError
from cpanalysis.files.options import ReadOptions
from cpanalysis.files.text import engine
from cpanalysis.files.text.notation import MISSING_MARKS, Notation, is_missing, looks_numeric
from cpanalysis.wording import excerpt, listing, option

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
    """A column's number from 1, its name (empty if it has none), and its cells as an Arrow array."""

    number: int
    name: str
    cells: Any

    def __str__(self) -> str:
        return repr(excerpt(self.name)) if self.name else f"column {self.number}"

    @cached_property
    def sample(self) -> list[str]:
        """The first cells."""
        return list(map(spell, self.cells[:SAMPLE_ROWS].to_pylist()))

    @cached_property
    def is_text(self) -> bool:
        """Whether most of its first cells, missing values aside, are not numbers."""
        kinds = [looks_numeric(cell) for cell in self.sample[:50] if not is_missing(cell)]
        return 2 * sum(kinds) < len(kinds)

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

    def values(self, columns: Sequence[Column], options: ReadOptions, advice: str = "") -> tuple[np.ndarray, Notation]:
        """The numbers in these columns, one column after another, and the notation that they are in."""

        def where(cell: int) -> str:
            return self.where(cell % len(self)) + (f", in {columns[cell // len(self)]}" if len(columns) > 1 else "")

        mark, notation = options.missing_value, Notation()
        if all(_holds_numbers(column.cells.type) for column in columns):
            values = engine.as_numpy(_joined(columns, "float64"))
        else:
            cells = _joined(columns, "string").fill_null("")
            cells = cells if mark is None else pc.if_else(pc.equal(pc.utf8_trim_whitespace(cells), mark), "", cells)
            values, notation = self._parsed(cells, options.decimal, where, advice)
        if mark is not None and (number := notation.number(mark) or Notation().number(mark)) is not None:
            values[values == number] = np.nan
        if np.isinf(values).any():
            cell = int(np.argmax(np.isinf(values)))
            text = spell(columns[cell // len(self)].cells[cell % len(self)].as_py())
            raise InputError(
                f"{where(cell)}: the value {excerpt(text)!r} is infinite; "
                f"if it marks a missing value, use {option('missing_value', text)}"
            )
        return values, notation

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
