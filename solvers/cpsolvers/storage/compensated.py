"""Sums and products to about 32 digits, with each number held as the sum of two floats (Dekker, 1971).

They serve where NumPy's `longdouble` is too narrow: it has 19 digits on x86, and 16 on Apple silicon and Windows.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpsolvers.arrays import Array

_SPLITTER = 2.0**27 + 1  # cuts the 53 bits of a float into two halves whose products are exact


@dataclass(frozen=True)
class Pair:
    """A real or complex array, as its rounded values and what the rounding left over."""

    high: Array
    low: Array

    @classmethod
    def of(cls, values: Array) -> "Pair":
        return cls(values, np.zeros_like(values))

    def __getitem__(self, key: Any) -> "Pair":
        return Pair(self.high[key], self.low[key])

    def __add__(self, other: "Pair") -> "Pair":
        total = _exact_sum(self.high, other.high)
        return _exact_sum(total.high, total.low + self.low + other.low)

    def __neg__(self) -> "Pair":
        return Pair(-self.high, -self.low)

    def __mul__(self, other: "Pair") -> "Pair":
        if np.iscomplexobj(other.high):
            turned = Pair(1j * self.high, 1j * self.low)
            return self * Pair(other.high.real, other.low.real) + turned * Pair(other.high.imag, other.low.imag)
        (a, b), (c, d), product = _halves(self.high), _halves(other.high), self.high * other.high
        error = a * c - product + a * d + b * c + b * d
        return _exact_sum(product, error + self.high * other.low + self.low * other.high)

    def conj(self) -> "Pair":
        return Pair(self.high.conj(), self.low.conj())

    def sum(self) -> "Pair":
        """The sum over the first axis, taken pairwise."""
        rest, total = self, Pair.of(np.zeros_like(self.high[0]))
        while count := len(rest.high):
            if count % 2:
                total += rest[-1]
            rest = rest[: count // 2] + rest[count // 2 : count // 2 * 2]
        return total


def _exact_sum(first: Array, second: Array) -> Pair:
    total = first + second
    share = total - first
    return Pair(total, (first - (total - share)) + (second - share))


def _halves(values: Array) -> tuple[Array, Array]:
    scaled = _SPLITTER * values
    high = scaled - (scaled - values)
    return high, values - high
