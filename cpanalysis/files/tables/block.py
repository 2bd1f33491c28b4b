"""Finding a block of numbers and its header, under any lines of settings and units."""

from collections import Counter
from itertools import dropwhile, takewhile

from cpanalysis.files.tables.axes import Series, is_count, is_even, is_monotonic, stands_out
from cpanalysis.files.tables.sheet import Extent, Row
from cpanalysis.files.text.notation import is_missing, looks_numeric, rough_value

_NUMBER, _TEXT, _MISSING = "n", "t", "-"


def find_block(rows: list[Row], has_header: bool | None) -> Extent | None:
    """Where a matrix or a wide table lies among the first rows of a sheet, if any row has two numbers."""
    kinds = [_kinds(row) for row in rows]
    if all(row.count(_NUMBER) < 2 for row in kinds):
        return None
    block = _Block(rows, kinds)
    header = block.header(has_header)
    start = block.first if header is None else header + 1
    while header is not None and start < block.first and block.is_remark(rows[start]):
        start += 1
    names = [] if header is None else block.over_the_cells(rows[header])
    has_labels = bool(names) and not looks_numeric(names[block.indent])
    return Extent(names, header, start, block.width, lambda row: block.is_remark(row, has_labels))


def _kinds(row: Row) -> str:
    """A letter for each cell."""
    return "".join(_MISSING if is_missing(cell) else _NUMBER if looks_numeric(cell) else _TEXT for cell in row)


def _end(kinds: str) -> int:
    return kinds.rfind(_NUMBER) + 1


class _Block:
    """The rows that hold most of the numbers.

    Attributes:
        width: The number of cells in each.
        indent: The first column that holds anything.
        lead: The first column of numbers, which is `indent` unless the rows begin with words.
        end: The column after the last of numbers.
        first: The position of the first such row. It may yet prove to be the header.
    """

    def __init__(self, rows: list[Row], kinds: list[str]) -> None:
        self._rows = rows
        ends = Counter[int]()
        for row in reversed(kinds):
            ends[_end(row)] += max(0, row.count(_NUMBER) - 1) ** 2 * (1 + row.count(_NUMBER) // 4)
        self.end = ends.most_common(1)[0][0]
        full = [n for n, row in enumerate(kinds) if _end(row) >= self.end and row.count(_NUMBER) > 1]
        self.width = Counter(len(kinds[n]) for n in reversed(full)).most_common(1)[0][0]
        usual = [row for row in kinds[full[0] :] if len(row) == self.width and row.count(_NUMBER) > 1]
        columns = ["".join(column) for column in zip(*usual)]
        self.indent = next(n for n, column in enumerate(columns) if column.strip(_MISSING))
        self.lead = next((n for n, c in enumerate(columns) if c.count(_NUMBER) > c.count(_TEXT)), self.end - 1)

        def is_data(position: int) -> bool:
            row = kinds[position] if 0 <= position < len(kinds) else ""
            return len(row) == self.width and row[self.lead] == _NUMBER

        self.first = next((n for n in full if is_data(n) and is_data(n + 1)), next(filter(is_data, full), full[0]))
        while self.lead == self.indent and is_data(self.first - 1) and not self._heads_its_block():
            self.first -= 1  # over rows whose last values are missing

    def header(self, wanted: bool | None) -> int | None:
        """The position of the row that labels the columns."""
        if wanted is False:
            return None
        upward = dropwhile(lambda n: not self._spans(n), reversed(range(self.first)))
        best = max(takewhile(self._spans, upward), key=self._merit, default=None)
        if best is not None and is_monotonic(self._across(best)):
            return best
        if self._heads_its_block() or (wanted and best is None):
            return self.first
        return best if best is not None and len(set(self._across(best))) > 1 else None

    def is_remark(self, row: Row, has_labels: bool = True) -> bool:
        """Whether a row beside the data is one of units, settings or totals. In doubt, it is taken as data."""
        kinds = _kinds(row).ljust(self.width, _MISSING)
        if self.lead == self.indent and kinds[self.lead] != _MISSING:
            return kinds[self.lead] == _TEXT and (has_labels or 2 * kinds.count(_NUMBER) < self.end - self.lead)
        return _NUMBER not in kinds and (_TEXT in kinds[self.lead :] or not any(row[self.lead :]))

    def over_the_cells(self, row: Row) -> Row:
        """The row with each name over its column, where the corner is absent or has been split at its spaces."""
        kinds = _kinds(row).rstrip(_MISSING)
        if (surplus := len(kinds) - self.width) > 0 and kinds.endswith(_NUMBER * (self.end - 1)):
            return [" ".join(row[: surplus + 1]), *row[surplus + 1 :]]
        is_short = len(kinds) == self.end - 1 and (len(row) < self.width or set(kinds[self.indent :]) == {_NUMBER})
        return ["", *row] if is_short else row

    def _across(self, position: int) -> Row:
        """What a row would give as the labels of the columns, without those that may stand over row labels."""
        names = self.over_the_cells(self._rows[position])[: self.end]
        series = Series.of(names)
        return names[max(self.indent + 1, series.start if series else 0) : series.stop if series else None]

    def _spans(self, position: int) -> bool:
        """Whether a row has a cell over nearly every column, and is not itself a row of data with gaps."""
        row = self.over_the_cells(self._rows[position])
        cells = row[max(self.lead, self.indent + 1) : self.end]
        return not any(row[self.width :]) and 4 * sum(map(bool, cells)) >= 3 * max(
            1, self.end - max(self.lead, self.indent + 1)
        )

    def _merit(self, position: int) -> tuple[bool, ...]:
        cells = self._across(position)
        is_axis = is_monotonic(cells)
        is_varied = len(set(cells)) > 1
        return is_axis and not is_count(cells), is_even(cells), is_axis, len(set(cells)) == len(cells), is_varied

    def _heads_its_block(self) -> bool:
        """Whether the first row of numbers is an axis, by its regularity or by the 0 that stands in its corner."""
        top, *rest = (row for row in self._rows[self.first :] if len(row) == self.width)
        across = slice(max(self.lead, self.indent + 1), self.end)
        if not rest or (self.lead != self.indent and not top[self.indent]):
            return bool(rest)
        if stands_out(top[across], rest[0][across]):
            return True
        down = list(takewhile(looks_numeric, (row[self.indent] for row in rest)))
        is_framed = rough_value(top[self.indent]) == 0 and is_monotonic(top[across]) and is_monotonic(down)
        return is_framed and not is_even(rest[0][self.indent : self.end])
