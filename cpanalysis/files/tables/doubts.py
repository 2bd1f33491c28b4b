"""Rows and columns of numbers that may not be data. Each is named, with the option that settles it."""

import re
from collections.abc import Iterator

import numpy as np

from cpanalysis.file_errors import InputError
from cpanalysis.files.options import ReadOptions, names_in
from cpanalysis.files.tables.axes import Series, are_whole, is_count, is_even, is_filler, is_monotonic
from cpanalysis.files.tables.grid import Column, spell
from cpanalysis.files.tables.modes import SUMMARY, determines, fill_a_grid
from cpanalysis.files.text.notation import looks_numeric
from cpanalysis.source import Caveat
from cpanalysis.wording import option

_STATISTIC = re.compile(rf"(?<![a-z])({SUMMARY.pattern}|all|avg|median|sd|std(ev)?)(?![a-z])", re.IGNORECASE)
_ROUNDING = 0.01  # a total may be that far from the sum of its parts, as each was rounded for display


def _doubt(name: str, sign: str) -> InputError:
    return InputError(
        f"{sign}, so it may not be data; use {option('leave_out', name)} or, if it is data, {option('keep', name)}"
    )


def not_data(labelling: list[Column], holding: list[Column], table: np.ndarray, options: ReadOptions) -> str | None:
    """The name of a row or column that is a total, a statistic or a covariate. One that merely may be is refused.

    `table` has a row for each column of values.
    """
    kept, names = names_in(options.keep), [column.name for column in holding]
    rows = [(column.spellings, column.codes, table.T) for column in labelling]
    for labels, codes, lines in [(names, np.arange(len(names)), table), *rows]:
        named = [n for n, label in enumerate(labels) if _STATISTIC.search(label)]
        for n in (n for n in named if labels[n] not in kept):
            is_off_scale = _STATISTIC.fullmatch(labels[n]) and (labels is names or looks_numeric(labels[0]))
            if (is_off_scale and _is_scale(labels)) or _follows(lines[codes == n], lines[~np.isin(codes, named)]):
                return labels[n]
            if labels is not names and n not in codes[:-1] and SUMMARY.fullmatch(labels[n]):
                raise _doubt(labels[n], f"the last row is called {labels[n]!r}")
    for column in _covariates(labelling, holding, kept):
        if _is_scale(names) or options.mode_columns:
            return column.name
        if column.distinct > 1:
            raise _doubt(column.name, f"the column {column} changes with one mode alone")
    return None


def _is_scale(labels: list[str]) -> bool:
    return bool((series := Series.of(labels)) and series.is_axis)


def _follows(own: np.ndarray, others: np.ndarray) -> bool:
    """Whether some lines have the sum or the mean of the others, wherever nothing is missing."""
    if (is_whole := ~np.isnan(np.vstack([own, others])).any(0)).sum() > 1:
        own, others = own[:, is_whole], others[:, is_whole]
    sums, counts = np.nansum(others, 0), np.maximum(1, np.count_nonzero(~np.isnan(others), 0))
    found = np.nansum(own, 0)
    slack = _ROUNDING * np.abs(found).max()
    return len(others) > 1 and any(np.abs(found - x).max() <= slack for x in (sums, len(own) * sums / counts))


def _covariates(labelling: list[Column], holding: list[Column], kept: list[str]) -> list[Column]:
    """The named columns outside any series that, unlike most, change with one of several modes alone, as age does."""
    series = Series.of(names := [column.name for column in holding])
    outside = holding[: series.start] + holding[series.stop :] if series else holding
    named = [column for column in outside if column.name[:1].isalpha() and column.name not in kept]
    found = [column for column in named if any(m.recurs and determines(m, column) for m in labelling)]
    if _is_scale(names):
        return found
    # A column that is mostly one value, as a rare species is mostly 0, depends on one mode by mere chance.
    return [c for c in found if 2 * len(found) < len(holding) and 3 * np.bincount(c.codes).max() <= 2 * len(c.cells)]


def label_caveats(labelling: list[Column], holding: list[Column], options: ReadOptions) -> Iterator[Caveat]:
    """Numbers that were taken for labels though they look like values, and the reverse."""
    names, top, first = [c.name for c in holding], [c.sample[0] for c in holding], holding[0].sample
    kept = names_in(options.keep)
    if options.header is None and _look_measured(names):
        yield Caveat(f"the header looks like values; if it holds values, use {option('header', False)}")
    if options.header is None and labelling and not any(names) and is_monotonic(top):
        yield Caveat(f"the first row was read as values; if it is a header, use {option('header', True)}")
    if not labelling and any(names) and len(holding) > 2 and is_count(top):
        yield Caveat("the first row was read as values; if it only numbers the columns, remove it")
    if len(labelling) == 1 and len(holding) > 2:
        for row in (0, -1):  # a row that numbers the columns, or a setting such as "Slit, 5"
            label, *cells = (spell(column.cells[row].as_py()) for column in (*labelling, *holding))
            is_odd = is_count(cells) or (cells[0] and not any(cells[1:]))
            if is_odd and label not in kept and (label[:1].isalpha() or is_filler(label)):
                yield Caveat(f"the row {label!r} was kept; if it is not data, use {option('leave_out', label)}")
    if options.mode_columns or options.row_labels is not None:
        return
    is_bare = not labelling or (not labelling[0].name and is_count(labelling[0].sample))
    # Five measurements are monotonic by chance once in 60 times, and fewer too often.
    is_axis = is_even(first) or (len(first) > 4 and is_monotonic(first) and not is_monotonic(holding[1].sample))
    if is_bare and is_axis and names[0][:1].isalpha() and names[0] not in kept:
        yield Caveat(f"{holding[0]} was read as values; if it holds labels, use {option('mode_columns', names[0])}")
    for last in (column for column in labelling[-1:] if column.name and column.has_values):
        if last.distinct == 1 or (not last.recurs and _look_measured(last.sample)):
            yield Caveat(f"{last} was read as labels; if it holds values, use {option('keep', last.name)}")


def matrix_caveats(labelling: list[Column]) -> Iterator[Caveat]:
    """A matrix with many zeros passes for a long table, because the cells of its columns recur as labels do."""
    if not fill_a_grid(labelling) and (odd := next((c for c in labelling if _look_measured(c.sample)), None)):
        yield Caveat(f"{odd} was read as labels; if the table is a matrix of values, use {option('format', 'matrix')}")


def _look_measured(cells: list[str]) -> bool:
    return all(map(looks_numeric, cells)) and not (are_whole(cells) or is_monotonic(cells))
