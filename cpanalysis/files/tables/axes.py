"""The signs by which a row or a column shows that it holds the labels of an axis, and not data."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cpanalysis.files.text.notation import looks_numeric, rough_value

_DIGITS = re.compile(r"\d+(?:[.,]\d+)?")


def _steps(cells: Sequence[str]) -> np.ndarray:
    return np.diff(np.array([rough_value(cell) for cell in cells], float).clip(-1e300, 1e300))


def is_monotonic(cells: Sequence[str]) -> bool:
    steps = _steps(cells)
    return len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())


def is_even(cells: Sequence[str]) -> bool:
    """Whether there are at least three numbers, in nearly equal steps."""
    steps = _steps(cells)
    return len(steps) > 1 and bool(np.ptp(steps) < 0.15 * abs(steps[0]))


def _are_whole(cells: Sequence[str]) -> bool:
    return all((rough_value(cell) or 0) % 1 == 0 for cell in cells)


def stands_out(edge: Sequence[str], neighbour: Sequence[str]) -> bool:
    """Whether the first row or column of a block of numbers is regular in a way that the next is not."""
    return is_monotonic(edge) and any(test(edge) and not test(neighbour) for test in (is_even, _are_whole))


def is_count(cells: Sequence[str]) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..., as pandas numbers the columns that have no name."""
    return any(list(cells) == list(map(str, range(base, base + len(cells)))) for base in (0, 1))


@dataclass(frozen=True)
class Series:
    """The span of a header whose names are numbers, or differ only in their numbers, as ex250 and ex255 do."""

    start: int
    stop: int
    pattern: str

    @classmethod
    def of(cls, names: Sequence[str]) -> "Series | None":
        patterns = ["#" if looks_numeric(name) else _DIGITS.sub("#", name) for name in names]
        counts = Counter(pattern for pattern in reversed(patterns) if "#" in pattern)
        pattern, count = (counts.most_common(1) or [("", 0)])[0]
        if count < 2:
            return None
        return cls(patterns.index(pattern), len(names) - patterns[::-1].index(pattern), pattern)

    @property
    def is_numeric(self) -> bool:
        return self.pattern == "#"
