"""Finding the table in delimited text: the delimiter, the header, and the rows under it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

from cpanalysis.files.errors import InputError
from cpanalysis.files.options import ReadOptions
from cpanalysis.files.text.notation import looks_numeric
from cpanalysis.limits import require_memory
from cpanalysis.wording import excerpt, option

_DELIMITERS = "\t;,| "  # in order of trust: commas also occur in numbers, and spaces in labels
_SAMPLE_ROWS = 1000
_BYTES_PER_CELL = 90

_Row = tuple[int, list[str]]  # a line number and the cells


@dataclass(frozen=True)
class Column:
    """A column's number from 1, its name (empty if it has none), and its cells without outer spaces."""

    number: int
    name: str
    cells: list[str]

    def __str__(self) -> str:
        return repr(excerpt(self.name)) if self.name else f"column {self.number}"


@dataclass(frozen=True)
class Grid:
    """The columns that hold anything, and the line of the file on which each row ends."""

    columns: list[Column]
    lines: list[int]
    delimiter: str
    notes: tuple[str, ...]


def read_grid(text: str, options: ReadOptions) -> Grid:
    """Split the text into columns, passing over titles, blank rows, comments and repeated headers."""
    hint = re.match(r'"?sep=(.)"?.*', text, re.IGNORECASE)  # Excel's way to declare the delimiter
    text = text[hint.end() :] if hint else text
    delimiter = options.separator or (hint[1] if hint else _likeliest_delimiter(text))
    cells = text.count("\n") + (len(re.findall(" +", text)) if delimiter == " " else text.count(delimiter))
    require_memory(_BYTES_PER_CELL * cells + 5 * len(text), "parsing the table")
    rows = _rows(text, delimiter)
    sample = [(line, [cell.strip() for cell in row]) for line, row in islice(rows, _SAMPLE_ROWS)]
    top = _Top([row for _, row in sample], options)
    header, start = top.header_and_start()
    names = [] if header is None else sample[header][1]
    columns, lines = _columns(chain(sample[start:], rows), names, top.width)
    notes = [] if names else ["no header row"]
    if titles := start if header is None else header:
        notes.append(f"skipped the lines above line {sample[titles][0]}")
    return Grid(columns, lines, delimiter, tuple(notes))


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    """The rows that are not blank."""
    if delimiter != " " and '" ' in text:  # the csv module refuses padding after a closing quote
        quoted_cell = rf'(?:^|{re.escape(delimiter)}) *"(?:[^"]|"")*+"'
        text = re.sub(f"({quoted_cell}) *", r"\1", text, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 0
    try:
        for row in reader:
            line = reader.line_num
            if row and (row[0].strip() or "".join(row).strip()):
                yield line, row
    except csv.Error as error:
        raise InputError(f"line {line + 1} has a stray or unclosed quotation mark ({error})") from error


def _likeliest_delimiter(text: str) -> str:
    """The most trusted delimiter of those that split the most lines into equally many cells."""
    lines = [re.sub(r'"[^"]*"', "q", line).strip(" ") for line in text[: 1 << 17].split("\n")[:_SAMPLE_ROWS]]
    lines = [re.sub(" +", " ", line) for line in lines if line.strip(_DELIMITERS)]
    scores = {}
    for delimiter in _DELIMITERS:
        counts = Counter(count for line in lines if (count := line.count(delimiter)) >= 2)
        scores[delimiter] = max(counts.values(), default=0) / (2 if delimiter == " " else 1)
    if not any(scores.values()):
        raise InputError(
            "expected a table with a column for each mode and one for the values, but no line has three "
            f"cells; if the columns have an unusual separator, name it with {option('delimiter')}"
        )
    return next(delimiter for delimiter, score in scores.items() if score >= 0.75 * max(scores.values()))


class _Top:
    """The first rows of a table, from which to tell titles, the header and data apart."""

    def __init__(self, rows: list[list[str]], options: ReadOptions) -> None:
        widths = Counter(len(row) for row in reversed(rows) if len(row) >= 3)
        if not widths:
            raise InputError(f"no line has three cells, for two modes and a value; check {option('delimiter')}")
        self.width = widths.most_common(1)[0][0]
        self._rows, self._options = rows, options
        regular = {tuple(row) for row in rows if len(row) == self.width}
        self._counts = [Counter(filter(None, column)) for column in zip(*regular)]
        self._used = [number for number, counts in enumerate(self._counts) if counts]
        self._usual_fill = Counter(map(_filled, regular)).most_common(1)[0][0]
        number = options.value_column or ""
        self._value = int(number) - 1 if number.isdecimal() else self._used[-1]

    def header_and_start(self) -> tuple[int | None, int]:
        """The position of the header, if there is one, and that of the first row of data."""
        name, wanted = self._options.value_column, self._options.header
        if name and not name.isdecimal() and wanted is not False:
            for position, row in enumerate(self._rows):
                if name in row and self._is_wide(row):
                    return position, position + 1
        wide = [position for position, row in enumerate(self._rows) if self._is_wide(row)]
        first = next((position for position in wide if self._is_data(self._rows[position])), None)
        above = [position for position in wide if first is None or position < first]
        above = [position for position in above if not self._rows[position][0].startswith("#")] or above[-1:]
        if above:
            header = max(above, key=lambda position: _filled(self._rows[position]))
            return (None, header) if wanted is False else (header, header + 1)
        if first is None:
            raise InputError("no row has labels and a value")
        if wanted is None:
            wanted = self._is_numbered_header(self._rows[first])
        return (first, first + 1) if wanted else (None, first)

    def _is_wide(self, row: list[str]) -> bool:
        return _filled(row) >= max(2, self._usual_fill - 1) and not any(row[self.width :])

    def _recurring(self, row: list[str]) -> int:
        """How many of the row's labels occur in the same column of another row."""
        own = len(row) == self.width
        cells = zip(range(self.width), row, self._counts)
        return sum(counts[cell] > own for number, cell, counts in cells if number != self._value)

    def _is_data(self, row: list[str]) -> bool:
        value = row[self._value] if 0 <= self._value < len(row) else ""
        if looks_numeric(value):
            return True
        if len(row) == self.width - 1 and not any(map(looks_numeric, row)):
            return self._recurring(row) == len(row)  # otherwise R's header, which lacks the first name
        return self._recurring(row) >= (len(self._used) / 2 if value else 1)

    def _is_numbered_header(self, row: list[str]) -> bool:
        """Whether a first row with a number for its value is a header: pandas names columns 0, 1, 2."""
        cells = [cell for cell in row if cell]
        is_count = cells == [str(number) for number in range(len(cells))]
        if not is_count and (self._recurring(row) or len(self._rows) == 1):
            return False
        if (is_count and not row[0]) or (cells[-1] == "0" and not any(map(looks_numeric, cells[:-1]))):
            return True
        raise InputError(
            f"cannot tell whether the first row, {excerpt(' '.join(row))!r}, is a header. A table needs "
            "one row per entry, with a column for each mode and one for the value; if this one has that, "
            f"use {option('header', True)} or {option('header', False)}"
        )


def _filled(row: list[str] | tuple[str, ...]) -> int:
    return sum(map(bool, row))


def _columns(rows: Iterator[_Row], names: list[str], width: int) -> tuple[list[Column], list[int]]:
    flat: list[str] = []
    lines: list[int] = []
    shortest = (width, 0)
    first_name = names[0] if names else None
    for line, row in rows:
        if row[0] == first_name and [cell.strip() for cell in row] == names:
            continue
        if row[0].startswith("#") and _filled(row) < max(2, width - 1):
            continue
        if len(row) != width:
            if "".join(row[width:]).strip():
                raise _ragged(line, len(row), width)
            shortest = min(shortest, (len(row), line))
            row = (row + [""] * width)[:width]
        flat += row
        lines.append(line)
    if not lines:
        raise InputError("the table has a header but no rows")
    cells = [list(map(str.strip, flat[number::width])) for number in range(width)]
    names = _aligned(names, cells)
    columns = [Column(n + 1, names[n], cells[n]) for n in range(width) if names[n] or any(cells[n])]
    if shortest[0] < columns[-1].number:
        raise _ragged(shortest[1], shortest[0], columns[-1].number)
    return columns, lines


def _aligned(names: list[str], cells: list[list[str]]) -> list[str]:
    """One name per column. NumPy begins the header with a #, and R gives row names no heading."""
    if names and re.match(r"#(?!\d)", names[0]):
        names = [names[0][1:].strip(), *names[1:]]
    used = max(number for number, column in enumerate(cells, 1) if any(column))
    if names and len(names) < used:
        if len(names) + 1 < used or len(set(cells[0])) < len(cells[0]):
            raise InputError(
                f"the header has {len(names)} names, but the rows have {used} cells; "
                "a decimal comma in a comma-separated file needs quotation marks"
            )
        names = ["", *names]
    return (names + [""] * len(cells))[: len(cells)]


def _ragged(line: int, count: int, width: int) -> InputError:
    return InputError(
        f"line {line} has {count} cells where the table has {width}; it is cut off, damaged or not a "
        f"row of the table, or the columns need {option('delimiter')}"
    )
