"""Weights, variances and scalings are positive, and past zero a map may have other fixed points or no meaning."""

import numpy as np

from cpsolvers.arrays import Array


class Orthant:
    """The signs that a map has never changed, which an extrapolation then may not change either."""

    def __init__(self, start: Array) -> None:
        self._signs = np.sign(start)

    def confined(self, proposal: Array, plain: Array) -> Array:
        """Such an unknown gets a tenth of its value after the `plain` step, at least. The map itself may cross zero."""
        self._signs = self._signs * (self._signs * plain > 0)
        return np.where(self._signs * (proposal - plain / 10) < 0, plain / 10, proposal)
