"""Delimited text as a sheet. Arrow splits a large, regular body, and Python's csv module anything else."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pyarrow.compute as pc

from cpanalysis.file_errors import InputError, NoTable
from cpanalysis.files.tables.grid import SAMPLE_ROWS
from cpanalysis.files.tables.sheet import Cells, Extent, Row, Sheet, is_summary
from cpanalysis.files.text import engine
from cpanalysis.limits import require_memory
from cpanalysis.wording import option

_DELIMITERS = "\t;,| "  # in order of trust: commas also occur in numbers, and spaces in labels
_NUMBER = re.compile(r" *[-+]?[\d.,]+([eE][-+]?\d+)? *")
_BYTES_PER_CELL = 90
_SMALL = 1 << 16  # bytes of text for which Arrow is no gain


class Delimited(Sheet):
    """UTF-8 text with plain line ends. Its delimiter is detected, unless it is given."""

    def __init__(self, data: bytes, delimiter: str | None) -> None:
        hint = re.match(rb'"?sep=(.)"?.*', data, re.IGNORECASE)  # Excel's way to declare the delimiter
        data = data[hint.end() :] if hint else data
        self._delimiter = delimiter or (hint[1].decode("latin-1") if hint else _likeliest_delimiter(data))
        self._has_quotes = b'"' in data
        if self._has_quotes and self._delimiter != " " and b'" ' in data:  # neither engine takes padding after a quote
            quoted_cell = rb'((?:^|%s) *"(?:[^"]|"")*+") *' % re.escape(self._delimiter.encode())
            data = re.sub(quoted_cell, rb"\1", data, flags=re.MULTILINE)
        self._data, self.comma_locale = data, self._delimiter == ";"

    def rows(self) -> Iterator[tuple[int, Row]]:
        reader = self._reader(map(bytes.decode, io.BytesIO(self._data)))
        line = 0
        try:
            for row in reader:
                line = reader.line_num
                if row and (row[0].strip() or "".join(row).strip()):
                    yield line, row
        except csv.Error as error:
            raise InputError(f"line {line + 1} has a stray or unclosed quotation mark ({error})") from error

    def _reader(self, lines: Iterator[str]) -> Any:
        return csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True, strict=True)

    def _cells(self, extent: Extent, first_line: int, notes: list[str]) -> Cells:
        if len(self._data) > _SMALL and (columns := self._regular_columns(extent, first_line)):
            return columns, lambda row: next(islice(self.body(extent, first_line), row, None))[0]
        require_memory(_BYTES_PER_CELL * extent.width * self._data.count(b"\n") + len(self._data), "parsing the table")
        return super()._cells(extent, first_line, notes)

    def _regular_columns(self, extent: Extent, first_line: int) -> list[Any] | None:
        """The body as Arrow splits it, wherever that is sure to agree with `body`."""
        data, start = self._data, sum(map(len, islice(io.BytesIO(self._data), first_line - 1)))
        padding = [b"  ", b"\n "] if self._delimiter == " " else [b' "'] * self._has_quotes
        if any(data.find(space, max(start - 1, 0)) >= 0 for space in padding):
            return None
        rows = [line.split(self._delimiter.encode()) for line in data[start : start + _SMALL].split(b"\n")]
        sample = list(zip(*(row for row in rows if len(row) == extent.width))) or [(b"",)] * extent.width
        types = ["labels" if 2 * len(set(cells)) <= len(cells) else "string" for cells in sample]

        def skips(line: str) -> bool:
            return extent.skips(line.split(self._delimiter))

        columns = engine.split(data, start, self._delimiter, types, skips)
        if not columns or not len(columns[0]):
            return None
        if self._has_quotes and len(columns[0]) != data.count(b"\n", start, _end_of_text(data)) + 1:
            return None  # a stray quotation mark may have joined lines
        columns = _without_skipped_rows(columns, extent)
        return None if _has_footer(columns, extent) else columns


def _has_footer(columns: list[Any], extent: Extent) -> bool:
    for position in reversed(range(len(columns[0]))):
        row = [column[position].as_py().strip() for column in columns]
        if extent.is_remark(row):
            return True
        if not is_summary(row):
            break
    return False


def _end_of_text(data: bytes) -> int:
    return len(data) - len(tail := data[-1000:]) + len(tail.rstrip())


def _without_skipped_rows(columns: list[Any], extent: Extent) -> list[Any]:
    """Only a row that begins with nothing, a # or the first name can be one to skip."""

    def are_suspect(cells: Any) -> Any:
        cells = pc.utf8_trim_whitespace(cells.cast("string"))
        return pc.or_(pc.is_in(cells, engine.strings(["", *extent.names[:1]])), pc.starts_with(cells, "#"))

    parts = [getattr(chunk, "dictionary", chunk) for chunk in columns[0].chunks]  # of labels, just the distinct ones
    if not any(pc.any(are_suspect(part)).as_py() for part in parts):
        return columns
    suspect = are_suspect(columns[0])
    keep = ~engine.as_numpy(suspect)
    keep[~keep] = [not extent.skips(list(row)) for row in zip(*(c.filter(suspect).to_pylist() for c in columns))]
    return [column.cast("string").filter(keep) for column in columns]


def _likeliest_delimiter(data: bytes) -> str:
    """The most trusted delimiter of those that split the most numbers into rows of one width, if possible above 2."""
    texts = (line.decode().strip(" \n") for line in islice(io.BytesIO(data), SAMPLE_ROWS))
    lines = [re.sub("  +", " ", re.sub(r'"[^"]*"', "0", text)) for text in texts if text.strip(_DELIMITERS)]
    for fewest in (2, 1):
        scores = {delimiter: _score(lines, delimiter, fewest) for delimiter in _DELIMITERS}
        if any(scores.values()):
            return next(delimiter for delimiter, score in scores.items() if score >= 0.75 * max(scores.values()))
    raise NoTable(
        "expected a table, but no line has three cells; if the columns have an unusual separator, "
        f"name it with {option('delimiter')}"
    )


def _score(lines: list[str], delimiter: str, fewest: int) -> float:
    by_width = Counter[int]()
    for line in lines:
        if (count := line.count(delimiter)) >= fewest:
            last = line.rstrip(delimiter).rsplit(delimiter, 8)[-8:]
            by_width[count] += 1 + 4 * sum(bool(_NUMBER.fullmatch(cell)) for cell in last)
    return max(by_width.values(), default=0) / (2 if delimiter == " " else 1)
