"""Squared extrapolation: SQUAREM (Varadhan and Roland, 2008)."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf
from typing import Any

from cpsolvers.accelerators.orthant import Orthant
from cpsolvers.arrays import norm
from cpsolvers.method import BaseMap, Method
from cpsolvers.point import Point

# The longest step grows by this factor when it is taken, and shrinks by it when it is refused.
_STRETCH = 4.0


@dataclass(frozen=True)
class Squarem(Method):
    """Squared extrapolation, which takes two plain steps, extrapolates from them, and ends with a third.
    The new iterate is q(x + 2 a r + a^2 v), where r and v are the first and second differences of x, q(x) and q(q(x)).
    The step length a is |r| / |v|, but at least 1. Each part of the error is thus multiplied by a square, so the method
    cannot converge to a point that q repels.

    Attributes:
        base: The map q.
        safeguard: Whether a step that does harm is replaced by q(q(x)).

    Example:
        >>> cpa.fit(cpa.gallery.random_cp((4, 4, 4), 1), 1, cpsolvers.Squarem(cpsolvers.Als())).status == "converged"
        True
    """

    base: BaseMap
    safeguard: bool = True

    @property
    def name(self) -> str:
        return f"squarem{self.base.suffix}"

    @property
    def overhead(self) -> float:
        return 3 * self.base.overhead + 15

    def studied_options(self, *, has_objective: bool) -> dict[str, Any]:
        """It keeps its safeguard, which also bounds the length of its steps."""
        return {}

    def iterates(self, start: Point) -> Iterator[Point]:
        orthant = Orthant(start.x) if self.safeguard and not start.has_slope else None
        point, squaring = start, Squaring(self.base, self.safeguard, orthant)
        while True:
            point = squaring(point, self.base(point))
            yield point


class Squaring:
    """One cycle of SQUAREM at a time, with the bound on its step length."""

    def __init__(self, base: BaseMap, safeguard: bool, orthant: Orthant | None) -> None:
        self._base, self._safeguard, self._orthant, self._longest = base, safeguard, orthant, 1.0

    def __call__(self, point: Point, plain: Point) -> Point:
        second = self._base(plain)
        r, v = plain.x - point.x, second.x - 2 * plain.x + point.x
        length = min(self._longest, max(1.0, norm(r) / (norm(v) or 1.0)) if v.any() else inf)
        proposal = point.x + length * (2 * r + length * v)
        leap = point.at(self._orthant.confined(proposal, second.x) if self._orthant else proposal)
        landed = self._base(leap)
        if self._safeguard and not _is_sound(point, leap, landed):
            self._longest = max(1.0, length / _STRETCH)
            return second
        if length == self._longest and r.any():
            self._longest *= _STRETCH
        return landed


def _is_sound(origin: Point, leap: Point, landed: Point) -> bool:
    """An objective must not rise. A mere residual may, as the method lives on that, but not beyond the size of x."""
    if origin.has_slope:
        return landed.rise_from(origin) <= 0
    if landed.objective_rise(origin) > 0:
        return False
    return landed.f < inf and norm(landed.x - leap.x) <= norm(origin.x) + norm(origin.gradient)
