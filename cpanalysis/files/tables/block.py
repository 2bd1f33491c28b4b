"""Finding a block of numbers and its header, under any lines of settings and units."""

from collections import Counter
from itertools import dropwhile, takewhile

from cpanalysis.files.options import ReadOptions, names_in
from cpanalysis.files.tables.axes import (
    Series,
    are_whole,
    is_count,
    is_even,
    is_filler,
    is_monotonic,
    lie_apart,
    stands_out,
)
from cpanalysis.files.tables.sheet import Extent, Row, filled
from cpanalysis.files.text.notation import is_missing, looks_numeric

_NUMBER, _TEXT, _EMPTY = "n", "t", "-"
_NEIGHBOURS = 5  # rows enough to show the range of the data
_LONG_SCALE = 5  # fewer measurements than this may well rise in even steps


def find_block(rows: list[Row], options: ReadOptions) -> Extent | None:
    """Where a matrix or a wide table lies among the first rows of a sheet, if any row has two numbers."""
    kinds = [_kinds(row, options.marks) for row in rows]
    if all(row.count(_NUMBER) < 2 for row in kinds):
        return None
    block = _Block(rows, kinds, options)
    header = block.header(options.header)
    start = block.first if header is None else header + 1
    while header is None and start and block.is_entry(rows[start - 1]):
        start -= 1
    while start < block.first and block.is_preamble(start, header):
        start += 1
    names = [] if header is None else block.over_the_cells(rows[header])
    return Extent(names, header, start, block.width, block.is_remark, block.is_entry)


def _kinds(row: Row, marks: tuple[str, ...] = ()) -> str:
    """A letter for each cell. A mark such as NA counts as a number."""
    return "".join(
        _EMPTY if not c else _NUMBER if looks_numeric(c) or is_missing(c) or c in marks else _TEXT for c in row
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

    def __init__(self, rows: list[Row], kinds: list[str], options: ReadOptions) -> None:
        self._rows, self._marks, self._kept = rows, options.marks, names_in(options.keep)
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
        self.lead = next((n for n, c in enumerate(columns) if c.count(_NUMBER) >= max(1, c.count(_TEXT))), self.end - 1)
        self._values = slice(max(self.lead, self.indent + 1), self.end)  # the columns that cannot hold row labels

        data = {n for n, row in enumerate(kinds) if len(row) == self.width and row[self.lead] == _NUMBER}
        firsts = [n for n in full if {n, n + 1} <= data] + [n for n in sorted(data) if n >= full[0]]
        self.first = (firsts or full)[0]
        while self.first - 1 in data and not self._heads_its_block():
            self.first -= 1  # over rows whose last values are missing

    def header(self, wanted: bool | None) -> int | None:
        """The position of the row that labels the columns: the best of the nearest rows that span them.

        A labelled row of numbers under a row that can be the header is data, unless it is plainly a scale.
        """
        if wanted is False:
            return None
        above = self._rows_above()
        top = min(filter(self._has_names, above), default=self.first)
        scales = [n for n in (*above, self.first) if self._is_scale(n, top)]
        eligible = [n for n in above if n <= top or not self.is_entry(self._rows[n])]
        best = max([n for n in scales if n in above] or eligible, key=self._merit, default=None)
        if best is not None and (best in scales or self._merit(best)[0]):
            return best
        is_attached = top < self.first and all(map(self._may_be_among_data, self._rows[above[0] + 1 : self.first]))
        is_first_data = self.is_entry(self._rows[self.first]) or not self._merit(self.first)[0]
        if is_attached and is_first_data and self.first not in scales:
            return best
        if self._heads_its_block() or (wanted and best is None):
            return self.first
        return best if best is not None and len(set(self._across(best))) > 1 else None

    def is_entry(self, row: Row) -> bool:
        """Whether a row has a label, and numbers in most columns of values or in the last. Such a row is data."""
        values = _kinds(row, self._marks)[self._values]
        if len(row) < self.end or is_missing(row[self.indent]):
            return False
        if row[self.indent] in self._kept or (row[self.indent][:1].isdigit() and self._has_gaps_only(row)):
            return True  # no setting has a name such as 2b
        return 2 * values.count(_NUMBER) > len(values) or values.endswith(_NUMBER)

    def is_preamble(self, position: int, header: int | None) -> bool:
        """Whether a row under the header has units or, where settings stand above the header too, more of them."""
        row = self._rows[position]
        if header and self.is_entry(self._rows[header - 1]) and self._is_setting(position):
            return True
        return self.is_remark(row) and not self._has_gaps_only(row)

    def _is_setting(self, position: int) -> bool:
        """Whether a row has whole numbers above data that have fractions, so that it is not in line with them."""
        row, below = self._rows[position], self._rows[self.first + 1 :][:1]
        is_whole = are_whole(row[self._values]) and row[self.indent] not in self._kept
        return is_whole and any(not are_whole(other[self._values]) for other in below)

    def _is_scale(self, position: int, top: int) -> bool:
        """Whether a monotonic row has units under it or, under a `top` row of names, is out of line with the data."""
        row, cells = self._rows[position], self._across(position)
        if not is_monotonic(cells) or row[self.indent] in self._kept:
            return False
        if position < self.first and set(_kinds(self._rows[position + 1], self._marks)[self._values]) == {_TEXT}:
            return True
        if position <= top or self._merit(top)[0]:
            return False
        if is_count(cells) and not row[self.indent]:  # it numbers the columns, and gives way to their names if it can
            return position == self.first
        below = [other[self._values] for other in self._rows[max(self.first, position + 1) :][:_NEIGHBOURS]]
        is_regular = bool(below) and is_even(cells) and not is_even(below[0])
        is_apart = lie_apart(cells, [cell for other in below for cell in other])
        return (is_regular and len(cells) >= _LONG_SCALE) or (is_apart and (is_regular or self._is_setting(position)))

    def _rows_above(self) -> list[int]:
        """The nearest rows that span the block, from below. Until one has names, rows with gaps may lie between."""
        above: list[int] = []
        for n in dropwhile(lambda n: not self._spans(n), reversed(range(self.first))):
            if self._spans(n):
                above.append(n)
            elif not (self._may_be_among_data(self._rows[n]) and all(self.is_entry(self._rows[m]) for m in above)):
                break
        return above

    def _has_gaps_only(self, row: Row) -> bool:
        """Whether a row has a label and some numbers, and no words where the values stand."""
        values = _kinds(row, self._marks)[self._values]
        return len(row) == self.width and bool(row[self.indent]) and _NUMBER in values and _TEXT not in values

    def is_remark(self, row: Row) -> bool:
        """Whether a row beside the data is one of units or settings. In doubt, it is taken as data."""
        kinds = _kinds(row, self._marks).ljust(self.width, _EMPTY)
        if self.lead == self.indent and kinds[self.lead] != _EMPTY:
            return kinds[self.lead] == _TEXT and not self.is_entry(row)
        is_count_of_columns = not kinds[: self.indent + 1].strip(_EMPTY) and is_count(row[self._values])
        return is_count_of_columns or (_NUMBER not in kinds and (_TEXT in kinds[self.lead :] or filled(row) == 1))

    def _may_be_among_data(self, row: Row) -> bool:
        return filled(row) == 1 or self.is_entry(row) or self._has_gaps_only(row)

    def _has_names(self, position: int) -> bool:
        return len(set(cells := self._across(position))) == len(cells)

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
        is_scale, is_mere_count = is_monotonic(cells) and not is_count(cells), is_count(cells)
        is_named = self._has_names(position)
        return is_scale, is_scale and is_even(cells), is_named and not is_mere_count, is_named, len(set(cells)) > 1

    def _heads_its_block(self) -> bool:
        """Whether the first row of numbers is an axis, by its regularity or by what stands in its corner."""
        top, rest = self._rows[self.first], [row for row in self._rows[self.first + 1 :] if len(row) == self.width]
        if not rest or (self.lead != self.indent and not top[self.indent]):
            return bool(rest)
        names, whole = self.over_the_cells(top), slice(self.lead, self.end)
        has_words, are_below = (_TEXT in _kinds(row[self._values], self._marks) for row in (names, rest[0]))
        parts = [self._values, whole] + [self._series(names)] * has_words
        if any(stands_out(names[part], rest[0][part]) for part in parts):
            return True
        is_alone = all(top[n] != row[n] for n in range(self.indent, self.lead) for row in rest)  # as no entry is
        if (has_words and not are_below) or (is_alone and self.lead > self.indent + 1):  # the words may be 4+ or <1
            return is_monotonic(list(filter(looks_numeric, names[self._values])))
        if not is_filler(top[self.indent]) or not is_monotonic(top[self._values]) or is_even(rest[0][whole]):
            return False
        return is_monotonic(list(takewhile(looks_numeric, (row[self.indent] for row in rest))))
