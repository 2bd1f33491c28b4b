"""Finding a block of numbers and its header, under any lines of settings and units."""

from collections import Counter
from itertools import dropwhile, takewhile

from cpanalysis.files.tables.axes import Series, is_count, is_even, is_filler, is_monotonic, stands_out
from cpanalysis.files.tables.sheet import Extent, Row, filled
from cpanalysis.files.text.notation import is_missing, looks_numeric

_NUMBER, _TEXT, _EMPTY = "n", "t", "-"


def find_block(rows: list[Row], has_header: bool | None) -> Extent | None:
    """Where a matrix or a wide table lies among the first rows of a sheet, if any row has two numbers."""
    kinds = [_kinds(row) for row in rows]
    if all(row.count(_NUMBER) < 2 for row in kinds):
        return None
    block = _Block(rows, kinds)
    header = block.header(has_header)
    start = block.first if header is None else header + 1
    while start < block.first and block.is_remark(rows[start]):
        start += 1
    names = [] if header is None else block.over_the_cells(rows[header])
    has_labels = bool(names) and not looks_numeric(names[block.indent])
    return Extent(names, header, start, block.width, lambda row: block.is_remark(row, has_labels))


def _kinds(row: Row) -> str:
    """A letter for each cell. A mark such as NA counts as a number."""
    return "".join(
        _EMPTY if not cell else _NUMBER if looks_numeric(cell) or is_missing(cell) else _TEXT for cell in row
    )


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
        for row in reversed(kinds):  # a few long rows of numbers outweigh many short lines of settings
            ends[_end(row)] += max(0, row.count(_NUMBER) - 1) ** 3
        self.end = ends.most_common(1)[0][0]
        full = [n for n, row in enumerate(kinds) if _end(row) >= self.end and row.count(_NUMBER) > 1]
        widths = Counter[int]()
        for row in reversed(kinds[full[0] :]):
            widths[len(row)] += row.count(_NUMBER) ** 2 * (len(row) >= self.end)
        self.width = widths.most_common(1)[0][0]
        stretch = kinds[full[0] : full[-1] + 1 if len(full) > 2 else None]
        usual = [row for row in stretch if len(row) == self.width and row.count(_NUMBER) > 1]
        columns = ["".join(column) for column in zip(*usual or [kinds[full[0]].ljust(self.width, _EMPTY)])]
        self.indent = next(n for n, column in enumerate(columns) if column.strip(_EMPTY))
        self.lead = next((n for n, c in enumerate(columns) if c.count(_NUMBER) > c.count(_TEXT)), self.end - 1)
        self._values = slice(max(self.lead, self.indent + 1), self.end)  # the columns that cannot hold row labels

        data = {n for n, row in enumerate(kinds) if len(row) == self.width and row[self.lead] == _NUMBER}
        firsts = [n for n in full if {n, n + 1} <= data] + [n for n in sorted(data) if n >= full[0]]
        self.first = (firsts or full)[0]
        while self.first - 1 in data and not self._heads_its_block():
            self.first -= 1  # over rows whose last values are missing

    def header(self, wanted: bool | None) -> int | None:
        """The position of the row that labels the columns: the best of the nearest rows that span them."""
        if wanted is False:
            return None
        upward = dropwhile(lambda n: not self._spans(n), reversed(range(self.first)))
        best = max(takewhile(self._spans, upward), key=self._merit, default=None)
        if best is not None and is_monotonic(self._across(best)):
            return best
        has_names = (
            best is not None and best == self.first - 1 and len(set(self._across(best))) == len(self._across(best))
        )
        may_head = not has_names or is_even(self._across(self.first))
        if (may_head and self._heads_its_block()) or (wanted and best is None):
            return self.first
        return best if best is not None and len(set(self._across(best))) > 1 else None

    def is_remark(self, row: Row, has_labels: bool = True) -> bool:
        """Whether a row beside the data is one of units, settings or totals. In doubt, it is taken as data."""
        kinds = _kinds(row).ljust(self.width, _EMPTY)
        if self.lead == self.indent and kinds[self.lead] != _EMPTY:
            return kinds[self.lead] == _TEXT and (has_labels or 2 * kinds.count(_NUMBER) < self.end - self.lead)
        return _NUMBER not in kinds and (_TEXT in kinds[self.lead :] or filled(row) == 1)

    def over_the_cells(self, row: Row) -> Row:
        """The row with each name over its column, where the corner is absent or has been split at its spaces."""
        kinds = _kinds(row).rstrip(_EMPTY)
        if (surplus := len(kinds) - self.width) > 0 and kinds.endswith(_NUMBER * (self.end - 1)):
            return [" ".join(row[: surplus + 1]), *row[surplus + 1 :]]
        is_short = len(kinds) == self.end - 1 and (len(row) < self.width or set(kinds[self.indent :]) == {_NUMBER})
        is_short |= len(kinds) == self.end and len(row) == self.width - 1 and kinds[0] == _NUMBER
        return ["", *row] if is_short else row

    def _across(self, position: int) -> Row:
        """What a row would give as the labels of the columns, without any that may stand over row labels."""
        names = self.over_the_cells(self._rows[position])
        return names[self._series(names)]

    def _series(self, names: Row) -> slice:
        series = Series.of(names[: self.end])
        return slice(max(self.indent + 1, series.start if series else 0), series.stop if series else self.end)

    def _spans(self, position: int) -> bool:
        """Whether a row has a cell over nearly every column of values, and none beyond the block."""
        row = self.over_the_cells(self._rows[position])
        return 4 * filled(row[self._values]) >= 3 * max(1, self.end - self._values.start) and not any(row[self.width :])

    def _merit(self, position: int) -> tuple[bool, ...]:
        cells = self._across(position)
        is_axis, distinct = is_monotonic(cells), len(set(cells))
        return is_axis and not is_count(cells), is_even(cells), is_axis, distinct == len(cells), distinct > 1

    def _heads_its_block(self) -> bool:
        """Whether the first row of numbers is an axis, by its regularity or by what stands in its corner."""
        top, rest = self._rows[self.first], [row for row in self._rows[self.first + 1 :] if len(row) == self.width]
        if not rest or (self.lead != self.indent and not top[self.indent]):
            return bool(rest)
        names, whole = self.over_the_cells(top), slice(self.lead, self.end)
        parts = [self._values, whole] + [self._series(names)] * (_TEXT in _kinds(names[self._values]))
        if any(stands_out(names[part], rest[0][part]) for part in parts):
            return True
        if not is_filler(top[self.indent]) or not is_monotonic(top[self._values]) or is_even(rest[0][whole]):
            return False
        return is_monotonic(list(takewhile(looks_numeric, (row[self.indent] for row in rest))))
