"""Globalization: what becomes of an extrapolated point before it is accepted."""

from collections import deque
from math import isfinite

from cpsolvers.arrays import Array
from cpsolvers.line_search import more_thuente
from cpsolvers.point import Point

# A map without an objective may let its residual rise, as long as it stays below this many earlier ones.
_MEMORY = 10

CURVATURE = 0.9
"""The default of the line search. A nearly exact one, such as 1e-2, overrides the accelerator's own coefficients."""


class Safeguard:
    """Chooses the next iterate from the plain step q(x) and a proposal. Switched off, it takes the proposal.

    With a gradient it is a More-Thuente line search from q(x) towards the proposal (De Sterck 2012). Without one,
    a map's objective must fall; where it has none, or rounding hides its change, the residual decides.
    """

    def __init__(self, start: Point, enabled: bool, curvature: float = CURVATURE) -> None:
        self.enabled, self._curvature = enabled, curvature
        self._recent = deque([start], maxlen=_MEMORY)

    def __call__(self, plain: Point, proposal: Array, origin: Point | None = None) -> Point | None:
        """The point to go on from, or None if the proposal is refused.

        Given the `origin` of the plain step, a proposal that gains at least half as much needs no search.
        """
        point = plain.at(proposal)
        if not self.enabled:
            return point
        if plain.has_slope:
            if origin is not None and point.rise_from(origin) < min(0.0, plain.rise_from(origin) / 2):
                return point
            point = more_thuente(plain, proposal - plain.x, curvature=self._curvature)[0]
            return None if point is plain else point
        accepted = self._is_progress(point)
        self.remember(point if accepted else plain)
        return point if accepted else None

    def remember(self, iterate: Point) -> None:
        self._recent.append(iterate)

    def _is_progress(self, point: Point) -> bool:
        if rise := point.objective_rise(self._recent[-1]):
            return rise < 0 and isfinite(point.f)
        return point.f < max(earlier.f for earlier in self._recent)
