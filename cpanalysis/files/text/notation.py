"""Numbers as people and programs spell them: decimal commas, grouped digits, complex values, NA."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from cpanalysis.file_errors import InputError
from cpanalysis.files.text import engine
from cpanalysis.wording import excerpt, option

MISSING_MARKS = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null"})

_OTHER = {".": ",", ",": "."}
_SPACING = "[ '\u00a0\u2009\u2019\u202f]"
_SIGN = "[-+\u2212]?"
_TYPESET = str.maketrans("\u2212\uff0d\uff0b\uff0e", "--+.")
_ORDINARY = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?")


def _line(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"^{_SIGN}{pattern}$", re.MULTILINE)


def _grouped(separator: str, fraction: str) -> str:
    return rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+{fraction}"


# For each mark: a whole number that it might be grouping, such as 1,234; a number in which it must be
# the decimal mark, such as 0,234 or 1,25; and one that has the other mark as well, such as 1.234,5.
_THOUSANDS = {mark: _line(_grouped(f"[{mark}]", "")) for mark in _OTHER}
_FRACTION = {
    mark: _line(rf"(?![1-9]\d{{0,2}}[{mark}]\d{{3}}$)(?:\d|{_SPACING})*[{mark}](?:\d[^\n.,]*)?") for mark in _OTHER
}
_BOTH = {mark: _line(_grouped(f"[{other}]", rf"[{mark}]\d*")) for mark, other in _OTHER.items()}
_SPACED = {mark: _line(_grouped(_SPACING, rf"(?:[{mark}]\d*)?")) for mark in _OTHER}


@dataclass(frozen=True)
class Notation:
    """The decimal mark, and whether the other mark is known to group thousands."""

    decimal: str = "."
    grouped: bool = False

    @classmethod
    def infer(cls, cells: Sequence[str], given: str | None = None, doubt_point: bool = False) -> "Notation":
        """The notation that the cells show. Where they show none, 1,234 is refused as ambiguous.

        So is 1.234 with `doubt_point`, which is for tables with semicolons, the sign of a comma locale.
        """
        if given:
            return cls(given, grouped=True)
        text = "\n".join(cells)
        if "," not in text and not doubt_point:
            return cls()
        marks = [mark for mark in _OTHER if mark in text]
        for evidence, grouped in ((_BOTH if len(marks) == 2 else None, True), (_FRACTION, False)):
            for mark in marks:
                if evidence and evidence[mark].search(text):
                    return cls(mark, grouped)
        for mark in marks:
            if doubtful := _THOUSANDS[mark].search(text):
                raise InputError(
                    f"{doubtful[0]!r} could be a fraction or a whole number with grouped thousands; name "
                    f"the decimal mark with {option('decimal', ',')} or {option('decimal', '.')}"
                )
        return cls()

    def number(self, cell: str) -> float | complex | None:
        """The cell's value, or None if it is not a number in this notation."""
        if _OTHER[self.decimal] in cell:
            is_grouped = _BOTH[self.decimal].match(cell) or _THOUSANDS[_OTHER[self.decimal]].match(cell)
            if not (self.grouped and is_grouped):
                return None
            cell = cell.replace(_OTHER[self.decimal], "")
        if "_" in cell:  # Python would read 1_0 as 10
            return None
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            bare = re.sub(_SPACING, "", cell) if _SPACED[self.decimal].match(cell) else cell
            return _unusual_number(bare.replace(",", "."))

    def values(self, column: Any, where: Callable[[int], str], advice: str = "") -> np.ndarray:
        """Arrow text as float64 or complex128, with NaN for a missing mark; `where` names a cell's place."""
        if (plain := engine.floats(column, self.decimal, MISSING_MARKS)) is not None:
            return plain
        cells = [cell.strip() for cell in column.to_pylist()]
        values = [math.nan if is_missing(cell) else self.number(cell) for cell in cells]
        if None in values:
            position = values.index(None)
            cell = cells[position]
            if Notation(_OTHER[self.decimal], grouped=True).number(cell) is not None:
                advice = f" with the decimal mark {self.decimal!r}; use one mark throughout"
                advice += "" if self.grouped else f", or name it with {option('decimal')}"
            raise InputError(f"{where(position)}: the text {excerpt(cell)!r} is not a number{advice}")
        return np.array(values)


@lru_cache(maxsize=4096)
def looks_numeric(cell: str) -> bool:
    """Whether the cell is a number in either notation."""
    return bool(_ORDINARY.fullmatch(cell)) or rough_value(cell) is not None


@lru_cache(maxsize=4096)
def rough_value(cell: str) -> float | None:
    """The real part of a cell in whichever notation fits it: good for judging a layout, but not for data."""
    for notation in (Notation("."), Notation(",", grouped=True), Notation(".", grouped=True)):
        if (number := notation.number(cell)) is not None:
            return number.real
    return None


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_MARKS


def _unusual_number(cell: str) -> float | complex | None:
    """A typeset minus, full-width signs, Fortran's 1D-3, or a complex number from Python, MATLAB, R or Julia."""
    cell = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", cell.translate(_TYPESET))
    with suppress(ValueError):
        return float(cell)
    cell = re.sub(r"\s*([-+])\s*", r"\1", cell)
    cell = re.sub(r"(?<=[\d.])im?(?=\)?$)", "j", cell)
    with suppress(ValueError):
        # Python would also take a bare j, which names a column, and (5), which an accountant means as -5.
        return complex(cell) if re.search(r"[\d.][jJ]", cell) else None
    return None
