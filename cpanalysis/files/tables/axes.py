"""The signs by which a row or a column shows that it holds the labels of an axis, and not data."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cpanalysis.files.text.notation import is_missing, looks_numeric, rough_value

_DIGITS = re.compile(r"\d+(?:[.,]\d+)?")


def _numbers(cells: Sequence[str]) -> np.ndarray:
    return np.array([rough_value(cell) for cell in cells], float).clip(-1e300, 1e300)


def is_monotonic(cells: Sequence[str]) -> bool:
    steps = np.diff(_numbers(cells))
    return len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())


def is_even(cells: Sequence[str]) -> bool:
    """Whether there are at least three numbers, in nearly equal steps."""
    steps = np.diff(_numbers(cells))
    return len(steps) > 1 and bool(np.ptp(steps) < 0.15 * abs(steps[0]))


def are_whole(cells: Sequence[str]) -> bool:
    return not (_numbers(cells) % 1 > 0).any()


def lie_apart(cells: Sequence[str], others: Sequence[str]) -> bool:
    """Whether all of these numbers are more than twice any of the others."""
    return bool(_numbers(cells).min() > 2 * np.nanmax(np.abs(_numbers(others)), initial=0))


def is_filler(corner: str) -> bool:
    """Whether this is what fills the corner of a matrix that holds its own axes, and must be all numbers."""
    return rough_value(corner) == 0 or is_missing(corner)


def stands_out(edge: Sequence[str], neighbour: Sequence[str]) -> bool:
    """Whether the first row or column of a block of numbers is regular in a way that the next is not."""
    return is_monotonic(edge) and any(test(edge) and not test(neighbour) for test in (is_even, are_whole))


def is_count(cells: Sequence[str]) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..., as pandas numbers the columns that have no name."""
    return any(list(cells) == list(map(str, range(base, base + len(cells)))) for base in (0, 1))


@dataclass(frozen=True)
class Series:
    """The span of a header whose names are numbers, or differ only in their numbers, as ex250 and ex255 do.

    Attributes:
        pattern: The names, with # for their numbers.
        is_axis: Whether the names are a scale, so that a column outside the span cannot be one of its kind.
            Beside S1, S2 and S3 there may well be a blank.
    """

    start: int
    stop: int
    pattern: str
    is_axis: bool

    @classmethod
    def of(cls, names: Sequence[str]) -> "Series | None":
        patterns = ["#" if looks_numeric(name) else _DIGITS.sub("#", name) for name in names]
        counts = Counter(pattern for pattern in reversed(patterns) if "#" in pattern)
        pattern, count = (counts.most_common(1) or [("", 0)])[0]
        if count < 2:
            return None
        start, stop = patterns.index(pattern), len(names) - patterns[::-1].index(pattern)
        numbers = [_DIGITS.findall(name)[-1:] for name, own in zip(names, patterns) if own == pattern]
        scale = ["".join(digits).lstrip("0") or "0" for digits in numbers]
        is_scale = count > max(2, 3 * (len(names) - stop)) and is_monotonic(scale) and not is_count(scale)
        return cls(start, stop, pattern, pattern == "#" or is_scale)
