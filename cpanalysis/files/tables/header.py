"""Telling the titles, the header and the first entry of a long table apart."""

from collections import Counter

from cpanalysis.file_errors import InputError, NoTable
from cpanalysis.files.options import ReadOptions
from cpanalysis.files.tables.sheet import Extent, Row, filled
from cpanalysis.files.text.notation import looks_numeric
from cpanalysis.wording import excerpt, option


def find_long_table(rows: list[Row], options: ReadOptions) -> Extent:
    """Where the long table lies among the first rows of a sheet."""
    top = _Top(rows, options)
    header, start = top.header_and_start()
    if header is None:
        return Extent([], None, start, top.width)
    while start < len(rows) - 1 and top.is_units(rows[start]):
        start += 1
    return Extent(_over_the_cells(rows[header], rows[start:]), header, start, top.width)


class _Top:
    """The first rows of a table, from which to tell titles, the header and data apart."""

    def __init__(self, rows: list[Row], options: ReadOptions) -> None:
        last = [row for row in rows if len(row) >= 3 and not row[0].startswith("#")][-12:] or rows
        widths = Counter(len(row) for row in reversed(last) if len(row) >= 3)  # settings above may be the more
        if not widths:
            raise NoTable(f"no line has three cells, for two modes and a value; check {option('delimiter')}")
        self.width = widths.most_common(1)[0][0]
        self._rows, self._options = rows, options
        regular = {tuple(row) for row in rows if len(row) == self.width}
        self._counts = [Counter(filter(None, column)) for column in zip(*regular)]
        self._used = [number for number, counts in enumerate(self._counts) if counts]
        self._usual_fill = Counter(map(filled, regular)).most_common(1)[0][0]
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
            header = max(above, key=lambda position: filled(self._rows[position]))
            return (None, header) if wanted is False else (header, header + 1)
        if first is None:
            raise NoTable("no row has labels and a value")
        if wanted is None:
            wanted = self._is_numbered_header(self._rows[first])
        return (first, first + 1) if wanted else (None, first)

    def is_units(self, row: Row) -> bool:
        """Whether a row under the header has words where the rows below have numbers, and none of their labels."""
        below = [other for other in self._rows[-3:] if other is not row]
        labels = [n for n in self._used if n != self._value and all(looks_numeric(_cell(o, n)) for o in below)]
        has_no_entry = bool(labels) or not all(_cell(row, n) for n in self._used if n != self._value)
        return has_no_entry and not any(map(looks_numeric, row)) and not self._is_data(row)

    def _is_wide(self, row: Row) -> bool:
        return filled(row) >= max(2, self._usual_fill - 1) and not any(row[self.width :])

    def _recurring(self, row: Row) -> int:
        """How many of the row's labels occur in the same column of another row."""
        own = len(row) == self.width
        cells = zip(range(self.width), row, self._counts)
        return sum(counts[cell] > own for number, cell, counts in cells if number != self._value)

    def _is_data(self, row: Row) -> bool:
        value = _cell(row, self._value)
        if looks_numeric(value):
            return True
        if len(row) == self.width - 1 and not any(map(looks_numeric, row)):
            return self._recurring(row) == len(row)  # otherwise R's header, which lacks the first name
        return self._recurring(row) >= (len(self._used) / 2 if value else 1)

    def _is_numbered_header(self, row: Row) -> bool:
        """Whether a first row with a number for its value is a header: pandas names columns 0, 1, 2."""
        cells = [cell for cell in row if cell]
        is_count = cells == [str(number) for number in range(len(cells))]
        if not is_count and (self._recurring(row) or len(self._rows) == 1):
            return False
        if (is_count and not row[0]) or (cells[-1] == "0" and not any(map(looks_numeric, cells[:-1]))):
            return True
        raise InputError(
            f"cannot tell whether the first row, {excerpt(' '.join(row))!r}, is a header; "
            f"say so with {option('header', True)} or {option('header', False)}"
        )


def _cell(row: Row, column: int) -> str:
    return row[column] if 0 <= column < len(row) else ""


def _over_the_cells(names: Row, rows: list[Row]) -> Row:
    """The names, each over its column: R gives the row names no heading."""
    widths = Counter(max(n for n, cell in enumerate(row, 1) if cell) for row in rows)
    used = max((width for width, count in widths.items() if 4 * count >= len(rows)), default=0)
    if len(names) >= used:
        return names
    if len(names) + 1 < used or len({row[0] for row in rows}) < len(rows):
        raise InputError(
            f"the header has {len(names)} names, but the rows have {used} cells; "
            "a decimal comma in a comma-separated file needs quotation marks"
        )
    return ["", *names]
