"""Rows of cells as a file has them, and the step from there to named columns."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

from cpanalysis.file_errors import InputError, NoTable
from cpanalysis.files.arrays.stacking import NO_HEADER
from cpanalysis.files.tables.grid import Column, Grid
from cpanalysis.files.tables.modes import SUMMARY
from cpanalysis.files.text.engine import strings
from cpanalysis.files.text.notation import looks_numeric
from cpanalysis.source import Caveat
from cpanalysis.wording import excerpt, option

_HEAD_ROWS = 2000
_HEAD_NUMBERS = 200  # the head ends sooner, once so many rows have had a number

Row = list[str]
Cells = tuple[list[Any], Callable[[int], int]]  # Arrow columns, and the line of each of their rows


@dataclass(frozen=True)
class Extent:
    """Where a table lies among the first rows of its sheet.

    Attributes:
        names: The cells of its header, or none.
        header: The position of the header, if it has one.
        start: The position of its first row of data.
        is_remark: Whether a row at its end is no part of it.
        is_entry: Whether a row has a label, and numbers in line with its values.
    """

    names: Row
    header: int | None
    start: int
    width: int
    is_remark: Callable[[Row], bool] = lambda row: False
    is_entry: Callable[[Row], bool] = lambda row: False

    def skips(self, row: Row) -> bool:
        """Whether a row among the data is blank, a comment, a code fence or the header again."""
        cells = [cell.strip() for cell in row]
        is_numbered = len(row) == self.width and re.fullmatch(r"#\w+", cells[0]) and any(map(looks_numeric, cells))
        is_comment = row[0].startswith(("#", "```")) and filled(cells) < max(2, self.width - 1) and not is_numbered
        return is_comment or not any(cells) or cells == self.names


def filled(row: Row | tuple[str, ...]) -> int:
    return sum(map(bool, row))


def is_summary(row: Row) -> bool:
    """Whether a row is called a total or a mean. It may stand below a footer, so the data may end above it."""
    label = next(filter(None, map(str.strip, row)), "")
    return SUMMARY.fullmatch(label) is not None


class Sheet(ABC):
    """Delimited text, or a sheet of a workbook."""

    unit = "line"
    comma_locale = False

    @abstractmethod
    def rows(self) -> Iterator[tuple[int, Row]]:
        """Each row that is not blank, after its number from 1."""

    @cached_property
    def _numbered_head(self) -> list[tuple[int, Row]]:
        head, numeric = [], 0
        for line, row in islice(self.rows(), _HEAD_ROWS):
            head.append((line, cells := [cell.strip() for cell in row]))
            numeric += len(cells) > 2 and any(map(looks_numeric, reversed(cells)))
            if numeric == _HEAD_NUMBERS:
                break
        return head

    @property
    def head(self) -> list[Row]:
        """The first rows, without spaces around their cells."""
        return [row for _, row in self._numbered_head]

    def grid(self, extent: Extent) -> Grid:
        """The columns of the table that hold anything."""
        lines = [line for line, _ in self._numbered_head]
        if extent.start >= len(lines):
            raise NoTable("the table has a header but no rows")
        notes = [] if extent.names else [NO_HEADER]
        if top := extent.start if extent.header is None else extent.header:
            notes.append(f"skipped the {self.unit}s above {self.unit} {lines[top]}")
        in_line = [(line, row) for line, row in self._numbered_head[:top] if extent.is_entry(row)]
        notes += self._skipped(in_line) + self._skipped(self._numbered_head[top + 1 : extent.start])
        if extent.header and extent.is_entry(extent.names) and filled(self.head[top - 1]) >= filled(extent.names) - 1:
            advice = option("keep", extent.names[0])
            notes.append(Caveat(f"{self.unit} {lines[top]} was taken for the header; if it is data, use {advice}"))
        cells, line_of = self._cells(extent, lines[extent.start], notes)
        columns = [Column(n, name, part) for n, (name, part) in enumerate(zip(_padded(extent), cells), 1)]
        columns = [column for column in columns if column.name or any(column.sample) or any(column.spellings)]
        return Grid(columns, lambda row: f"{self.unit} {line_of(row)}", tuple(notes), self.comma_locale)

    def body(self, extent: Extent, first_line: int) -> Iterator[tuple[int, Row]]:
        """The rows from the table's first to the end of the sheet."""
        name = extent.names[0] if extent.names else None
        for line, row in self.rows():
            is_suspect = row[0].startswith(("#", "`")) or row[0].strip() == name
            if line >= first_line and not (is_suspect and extent.skips(row)):
                yield line, row

    def _cells(self, extent: Extent, first_line: int, notes: list[str]) -> Cells:
        rows, width = list(self.body(extent, first_line)), extent.width
        remarks = []
        summaries = []
        while rows:
            last = [cell.strip() for cell in rows[-1][1]]
            if extent.is_remark(last):
                remarks.append(rows.pop())
            elif is_summary(last):
                summaries.append(rows.pop())
            else:
                break
        if not rows and not summaries:
            raise NoTable("the table has a header but no rows")
        while remarks and rows and rows[-1][1][0] == remarks[-1][1][0] != "":  # the last sample goes on, with gaps
            rows.append(remarks.pop())
        rows = sorted(rows + summaries) if summaries else rows
        notes += self._skipped(remarks[::-1])
        odd = [(line, row) for line, row in rows if len(row) != width]
        for line, row in odd:
            if "".join(row[width:]).strip():
                raise self._ragged(line, len(row), width)
        columns = list(zip(*(row if len(row) == width else (row + [""] * width)[:width] for _, row in rows)))
        used = max(
            n for n, (name, cells) in enumerate(zip(_padded(extent), columns), 1) if name or "".join(cells).strip()
        )
        for line, row in odd:
            if len(row) < used:
                raise self._ragged(line, len(row), used)
        return list(map(strings, columns)), [line for line, _ in rows].__getitem__

    def _skipped(self, rows: list[tuple[int, Row]]) -> list[str]:
        """A note for each of the first few rows, and one for the rest. It is a caveat if they have a number."""
        notes: list[str] = []
        for part in filter(None, (rows[:1], rows[1:2], rows[2:3], rows[3:])):
            (line, row), more = part[0], f" and {len(part) - 1} more" * (len(part) > 1)
            note = f"skipped {self.unit} {line} ({excerpt(' '.join(filter(None, row)), 24)!r}){more}"
            notes.append(Caveat(note) if any(looks_numeric(c.strip()) for _, row in part for c in row) else note)
        return notes

    def _ragged(self, line: int, count: int, width: int) -> InputError:
        return InputError(
            f"{self.unit} {line} has {count} cells where the table has {width}; it is cut off, damaged or not a "
            f"row of the table, or the columns need {option('delimiter')}"
        )


def _padded(extent: Extent) -> Row:
    """One name per column. NumPy begins the header with a #."""
    names = (extent.names + [""] * extent.width)[: extent.width]
    return [re.sub(r"^#(?!\d)\s*", "", names[0]), *names[1:]]
