"""A real run, held against a power law."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.iteration.law import Law

# The share of a run that is left out, while the errors that fall linearly die away.
_TRANSIENT = 0.5


@dataclass(frozen=True, eq=False)
class LawRun:
    """The errors of a run from close to the limit, in the measure that `law` is about."""

    method: str
    law: Law = field(repr=False)
    errors: NDArray = field(repr=False)

    @property
    def iterations(self) -> int:
        return len(self.errors) - 1

    @property
    def _settled(self) -> int:
        return int(_TRANSIENT * self.iterations)

    @property
    def ages(self) -> NDArray:
        """The k of the law at each iterate."""
        return self.law.age(self.errors[self._settled]) + np.arange(len(self.errors)) - self._settled

    @property
    def ratio(self) -> float:
        """The iterations that the law forecasts for the second half of the run, over those that it took."""
        forecast = self.law.age(self.errors[-1]) - self.law.age(self.errors[self._settled])
        return forecast / (self.iterations - self._settled)

    @property
    def contradicts(self) -> bool:
        """Whether these differ by a third, as for a linear rate."""
        return not 0.75 <= self.ratio <= 1 / 0.75

    def to_dict(self) -> dict[str, Any]:
        ends = {"first_error": float(self.errors[0]), "last_error": float(self.errors[-1])}
        return {name: getattr(self, name) for name in ("method", "iterations", "ratio", "contradicts")} | ends
