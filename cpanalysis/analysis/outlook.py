"""The forecasts that a summary sets beside its runs: from starts like theirs, for the gradient, within a budget."""

import re
from collections.abc import Callable

from cpanalysis.analysis.forecast import Forecast, Forecaster
from cpanalysis.analysis.runs import DIGITS, unguarded
from cpsolvers import Method

# The most starts, the fewest that make a forecast, and the iterations that all of one method's starts may take.
_STARTS, _FEWEST, _ITERATIONS = 12, 5, 2000
# The products with q' and H that a start takes to prepare, and what they may cost in all, in units of effort.
_PRODUCTS, _EFFORT = 60, 1.5


class Outlook:
    """`steps_per_digit` is that of optimal sAA(1), which tells roughly how long a short window will take."""

    def __init__(
        self, forecaster: Forecaster, make: Callable[..., Method], product_effort: float, steps_per_digit: float
    ) -> None:
        self._forecaster, self._make, self._steps = forecaster, make, steps_per_digit
        self._starts = int(min(_STARTS, _EFFORT / (_PRODUCTS * product_effort)))
        self._known: dict[str, Forecast | None] = {}

    def __getitem__(self, name: str) -> Forecast | None:
        """None if it would cost too much."""
        if name not in self._known:
            self._known[name] = self._forecast(name)
        return self._known[name]

    def _forecast(self, name: str) -> Forecast | None:
        window = float(match[1]) if (match := re.match(r"(?:aa|ngmres)(\d+|inf)", name)) else 1
        expected = 10 + DIGITS * self._steps / max(window, 1)
        starts = int(min(self._starts, _ITERATIONS / expected))
        if starts < _FEWEST:
            return None
        options = unguarded(name)
        found = self._forecaster(
            name, self._make(name, **options), options, DIGITS, starts, "gradient", int(10 * expected)
        )
        return found if found.median is not None else None
