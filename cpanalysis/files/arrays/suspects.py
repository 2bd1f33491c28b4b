"""Values and labels that are read as they stand, but are probably not what they seem."""

import calendar
import re
from collections.abc import Iterator, Sequence

import numpy as np

from cpanalysis.source import Caveat
from cpanalysis.wording import entries, option

_STAND_IN = re.compile(r"(-99|-?9{3,})(\.9+)?|-?1e\+[23]\d|9\.96921e\+36")  # the last is netCDF's own
_MONTHS = {name.lower(): str(number) for number, name in enumerate(calendar.month_abbr) if name}
_DATE = re.compile(r"(\d+)[-/., ]+(\d+)[-/., ]+(\d+)(?:[t ]00:00(?::00)?)?|(\d{4})(\d\d)(\d\d)")


def stand_ins(array: np.ndarray) -> Iterator[Caveat]:
    """A caveat for a value such as -9999, if it is over ten times any ordinary value of its sign."""
    for extreme in (np.fmin, np.fmax):
        rest, found = array.real, list[float]()
        while _STAND_IN.fullmatch(f"{(edge := extreme.reduce(rest, None, initial=0)):.7g}"):
            rest, found = rest[rest != edge], [*found, edge]
        for value in (value for value in found if abs(value) > 10 * abs(edge)):
            yield Caveat(
                f"{value:.7g} stands far from the other values, in {entries(int(np.sum(array == value)))}; if it "
                f"marks a missing value, make it NaN or, for a table, use {option('missing_value', f'{value:.7g}')}"
            )


def dates_spelled_twice(labels: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Pairs of labels that can be the same date, though written in different ways."""
    seen: dict[tuple[int, ...], tuple[str, str, list[int]]] = {}
    for label in labels:
        if date := _DATE.fullmatch(re.sub(r"[a-z]{3,}", lambda m: _MONTHS.get(m[0][:3], m[0]), label.lower())):
            numbers, form = [int(part) % 2000 for part in date.groups() if part], re.sub(r"\d\d?|[^\W\d]+", "#", label)
            other, other_form, other_numbers = seen.setdefault(tuple(sorted(numbers)), (label, form, numbers))
            if other != label and (form != other_form or numbers == other_numbers):
                yield other, label
