"""Deciding whether rows and columns are a long table, a wide table or a matrix, and reading them as that."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice

from cpanalysis.file_errors import InputError
from cpanalysis.files.arrays.unfolding import refold
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.options import ReadOptions
from cpanalysis.files.tables.axes import Series, is_count
from cpanalysis.files.tables.block import find_block
from cpanalysis.files.tables.grid import Column, Grid
from cpanalysis.files.tables.header import find_long_table
from cpanalysis.files.tables.long import SeveralValues, read_long
from cpanalysis.files.tables.modes import determines, fill_a_grid, tell_rows_apart, without_row_numbers
from cpanalysis.files.tables.scans import are_pairs, refuse_single_scans, unpaired
from cpanalysis.files.tables.sheet import Extent, Sheet
from cpanalysis.files.tables.wide import read_wide, split_columns
from cpanalysis.files.text.engine import strings
from cpanalysis.files.text.notation import looks_numeric
from cpanalysis.limits import MAX_ORDER, LimitError
from cpanalysis.wording import option

_MOST_LIKELY_MODES = 8


def read_sheet(sheet: Sheet, options: ReadOptions, *, is_sample: bool) -> Variable:
    """The tensor in a sheet. One that is a sample among others is expected to be a matrix."""
    block = find_block(sheet.head, options)

    def as_long() -> Grid:
        return sheet.grid(find_long_table(sheet.head, options)).under(options)

    if block is None:
        return read_long(as_long(), options)
    titles = sheet.head[block.header - 1] if block.header else []
    as_block = cache(lambda: sheet.grid(block).under(options))
    return _Table(_glimpse(sheet, block).under(options), as_long, as_block, titles).read(options, is_sample)


def read_columns(grid: Grid, options: ReadOptions, *, is_sample: bool) -> Variable:
    """The tensor in columns that are known already, as those of a data frame are."""
    grid = grid.under(options)
    return _Table(grid, lambda: grid, lambda: grid, []).read(options, is_sample)


def _glimpse(sheet: Sheet, block: Extent) -> Grid:
    """The first rows of the block, without any that would make it ragged."""
    rows = [row for row in sheet.head[block.start :] if len(row) == block.width]
    rows = [row for row in rows if not (block.skips(row) or block.is_remark(row))]
    names = block.names + [""] * block.width
    columns = [Column(n + 1, names[n], strings(cells)) for n, cells in enumerate(zip(*rows)) if names[n] or any(cells)]
    return Grid(columns, str)


@dataclass(frozen=True)
class _Table:
    """The top of a table, by which to judge it, the whole of it as each reading would find it, and the row above."""

    top: Grid
    as_long: Callable[[], Grid]
    as_block: Callable[[], Grid]
    titles: list[str]

    def read(self, options: ReadOptions, is_sample: bool) -> Variable:
        if options.value_column or len(self.top.columns) < 2:
            return read_long(self.as_long(), options)
        if options.format in ("wide", "matrix") or options.shape or options.row_labels is not None:
            return self._wide(options)
        if not options.mode_columns and are_pairs(self.top.columns):
            return read_wide(unpaired(self.as_block(), self.titles), replace(options, row_labels=True, header=False))
        if self._has_axis_across(options) or (options.mode_columns and "," not in options.mode_columns):
            return self._wide(options)
        try:
            return self._long(options)
        except (InputError, LimitError) as refusal:
            if options.mode_columns and not isinstance(refusal, SeveralValues):
                raise
            grid = self._most_of_it()
            if _is_plainly_wide(grid, options, is_sample):
                return self._wide(options)
            all_but_one_mode = without_row_numbers(grid.columns, 3)[:-2]
            is_long = not is_sample and _has_recurring_labels(grid) and not tell_rows_apart(all_but_one_mode)
            if is_long or options.mode_columns:
                raise
            raise type(refusal)(
                f"{refusal}. A long table has one row per entry, and its values last or in {option('value_column')}. "
                f"If each column of numbers is a slice of the tensor instead, use {option('format', 'wide')}; "
                f"for a plain matrix, {option('format', 'matrix')}; and for an unfolded tensor, {option('shape')}"
            ) from refusal

    def _long(self, options: ReadOptions) -> Variable:
        if len(self.top.columns) > MAX_ORDER + 2 and not options.mode_columns:
            raise InputError(f"{len(self.top.columns)} columns are too many to be modes")
        if len(grid := self.as_long()) == 1 and len(self.top) > 2:
            raise InputError("only one of its rows of numbers has a full set of labels")
        return read_long(grid, options)

    def _wide(self, options: ReadOptions) -> Variable:
        return refold(read_wide(self.as_block(), options), options)

    def _most_of_it(self) -> Grid:
        try:
            return self.as_block()
        except InputError:  # the reading that is chosen says what is wrong
            return self.top

    def _has_axis_across(self, options: ReadOptions) -> bool:
        """Whether the header has a series that cannot be the names, or the first entry, of a long table."""
        columns = self.top.columns
        series = Series.of([column.name for column in columns])
        if series is None:
            return False
        across = [column.name for column in columns[series.start : series.stop]]
        if options.mode_columns and series.stop == len(columns) and (series.is_axis or len(across) > 2):
            names = {name.strip().casefold() for name in options.mode_columns.split(",")}
            if not any({c.name.casefold(), str(c.number)} & names for c in columns[series.start :]):
                return True
        is_entry = 2 * sum(column.name in column.sample for column in columns[:-1]) >= len(columns) - 1
        return series.pattern == "#" and series.start > 0 and not is_entry and not is_count(across)


def _has_recurring_labels(grid: Grid) -> bool:
    """Whether this is surely meant as a long table, so that its faults should be named as those of one."""
    columns = without_row_numbers(grid.columns, 3)
    while len(columns) > 3 and columns[-1].is_text and not columns[-2].recurs:
        columns = columns[:-1]
    return 2 < len(columns) <= _MOST_LIKELY_MODES and all(column.recurs for column in columns[:-1])


def _is_plainly_wide(grid: Grid, options: ReadOptions, is_sample: bool) -> bool:
    """Whether a table that is not long has only one other reading."""
    labelling, holding = split_columns(grid, options)
    if _is_three_way(labelling, holding):
        return True
    if _has_recurring_labels(grid):
        return False
    refuse_single_scans(grid.columns)
    return _has_series(labelling, holding) or (len(labelling) < 2 and (is_sample or _has_corner(labelling, holding)))


def _has_series(labelling: list[Column], holding: list[Column]) -> bool:
    """Whether the values stand under a series of names that the first entry of a long table could not be."""
    names = [column.name for column in holding]
    series = Series.of(names)
    if not series or 2 * (series.stop - series.start) <= len(names):
        return False
    is_named = bool(labelling) and not looks_numeric(labelling[0].name)
    return is_named or (series.is_axis and len(names) > 2 and not is_count(names))


def _has_corner(labelling: list[Column], holding: list[Column]) -> bool:
    """Whether there is a header with an empty corner, over labels that do not merely count the rows."""
    return bool(labelling and holding[0].name) and not (labelling[0].name or is_count(labelling[0].sample))


def _is_three_way(labelling: list[Column], holding: list[Column]) -> bool:
    """Whether two modes fill their grid, beside three or more columns that vary with both.

    After more modes, or if they are fewer, such columns may as well be a value with its error or its count.
    """
    if len(labelling) != 2 or not (tell_rows_apart(labelling) and fill_a_grid(labelling)):
        return False
    varying = (c for c in holding if not any(determines(mode, c) for mode in labelling))
    return len(list(islice(varying, 3))) == 3
