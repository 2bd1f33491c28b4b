"""The layouts in which instruments export scans, and which would pass for a matrix."""

import re
from collections.abc import Sequence
from dataclasses import replace

from cpanalysis.file_errors import InputError
from cpanalysis.files.tables.axes import is_even, is_monotonic
from cpanalysis.files.tables.grid import Column, Grid
from cpanalysis.files.text.notation import looks_numeric
from cpanalysis.wording import option

_REMEDY = "export it as a matrix, or as a long table with one row per entry"


def refuse_single_scans(columns: Sequence[Column]) -> None:
    if len(columns) == 2 and not any(column.is_text for column in columns):
        is_single = is_monotonic(list(filter(looks_numeric, columns[0].sample)))
        layout = "a single scan" if is_single else "scans stacked one under another"
        raise InputError(f"this looks like {layout} in two columns, not a matrix; {_REMEDY}")


def are_pairs(columns: Sequence[Column]) -> bool:
    """Whether every other column is an axis, under the same heading as the first, with a scan's values beside it."""
    stems = [re.sub(r"[\d.]+", "", column.name) for column in columns]
    is_named = len(set(stems[::2])) == 1 and stems[0] != stems[1]
    if len(columns) < 4 or len(columns) % 2 or (not is_named and any(column.name for column in columns)):
        return False
    axes = [list(filter(looks_numeric, column.sample)) for column in columns]
    are_axes = all(is_monotonic(axis) and (axis == axes[0] or is_even(axis)) for axis in axes[::2])
    return are_axes and (is_named or not any(map(is_even, axes[1::2])))


def unpaired(grid: Grid, titles: list[str]) -> Grid:
    """The axis once, and the scans under their names. Of names such as s1_EX_250, the last number is the label."""
    axes, scans = grid.columns[::2], grid.columns[1::2]
    if not all(axis.cells.cast("string").equals(axes[0].cells.cast("string")) for axis in axes):
        raise InputError(
            f"this has a pair of columns for each scan, but their axes differ; {_REMEDY}. "
            f"If it is a matrix after all, use {option('format', 'matrix')}"
        )
    above = ["".join(titles[axis.number - 1 : axis.number + 1]) for axis in axes]
    choices = [scan.name for scan in scans], [axis.name for axis in axes], above
    names = next((names for names in choices if all(names) and len(set(names)) == len(names)), [""] * len(scans))
    ends = [re.sub(r".*?(\d+(?:[.,]\d+)?)\D*$", r"\1", name) for name in names]
    names = ends if len(set(ends)) == len(ends) and all(map(looks_numeric, ends)) else names
    columns = [replace(scan, number=n, name=name) for n, (scan, name) in enumerate(zip(scans, names), 2)]
    return replace(grid, columns=[axes[0], *columns], notes=(*grid.notes, "each pair of columns is a scan"))
