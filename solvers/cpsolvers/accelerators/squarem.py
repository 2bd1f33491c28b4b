"""Squared extrapolation: SQUAREM (Varadhan and Roland, 2008)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from cpsolvers.accelerators.safeguard import Orthant, Squaring
from cpsolvers.method import BaseMap, Method
from cpsolvers.point import Point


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
        # It keeps its safeguard, which also bounds the length of its steps.
        return self._studied_base(has_objective=has_objective)

    def iterates(self, start: Point) -> Iterator[Point]:
        orthant = Orthant(start.x) if self.safeguard and not start.has_slope else None
        squaring = Squaring(self.base, self.safeguard, orthant)
        point = start
        while True:
            point = squaring(point, self.base(point))
            yield point
