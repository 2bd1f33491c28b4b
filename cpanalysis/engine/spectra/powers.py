"""How long a matrix that is far from normal takes to show its asymptotic factor."""

from dataclasses import dataclass
from math import ceil, log10

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.spectra.operator import Action
from cptheory import iterations_per_digit

DIGITS = 12


@dataclass(frozen=True)
class Transient:
    """The powers of q' take far longer to shrink an error than its spectral radius says, or that is unknown."""

    iterations: int
    """Until the error has fallen by 12 digits."""
    finished: bool
    """If not, it takes more than that."""
    asymptotic_iterations: int | None
    """What rho alone would give."""
    peak: float
    """The most that the error grows on the way."""

    @property
    def text(self) -> str:
        text = f"{DIGITS} digits take {'' if self.finished else 'more than '}{self.iterations} iterations"
        if self.asymptotic_iterations is None:
            text = f"By the powers of q', {text}"
        else:
            text = f"But q' is far from normal, so a transient comes first: {text}, not {self.asymptotic_iterations}"
        return text + (f", and the error first grows {self.peak:.2g}-fold." if self.peak >= 10 else ".")


def transient(apply: Action, error: NDArray, rho: float | None, weights: NDArray | float = 1.0) -> Transient | None:
    """The fate of one error, if rho is unknown or misses it by half. A slow map would take too long to try.

    The error counts as fallen once it has, with or without the `weights`: units alone can feign a transient.
    """
    limit = int(np.clip(3e7 / len(error), 1000, 20_000))
    expected = None if rho is None else max(1, ceil(DIGITS * iterations_per_digit(rho)))
    if not error.any() or (expected is not None and 2 * expected > limit):
        return None
    steps, scale, level, peak, error = 0, 0.0, 0.0, 0.0, error / np.linalg.norm(error)
    weights = weights / np.abs(error * weights).max()
    weights = weights / np.linalg.norm(error * weights)
    while level > -DIGITS and steps < limit:
        error = apply(error)
        growth = float(np.linalg.norm(error)) or 1e-300
        error, steps, scale = error / growth, steps + 1, scale + log10(growth)
        level = scale + log10(np.clip(np.linalg.norm(error * weights), 1e-300, 1))
        peak = max(peak, level)
    finished = level <= -DIGITS
    dominates = finished if expected is None else steps > 1.5 * expected + 10
    return Transient(steps, finished, expected, 10 ** min(peak, 300)) if dominates else None
