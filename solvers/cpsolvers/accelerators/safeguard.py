"""Globalization: what becomes of an extrapolated point before it is accepted."""

from collections import deque

from cpsolvers.arrays import Array
from cpsolvers.line_search import more_thuente
from cpsolvers.point import Point

# A map without an objective may let its residual rise, as long as it stays below this many earlier ones.
_MEMORY = 10


class Safeguard:
    """Chooses the next iterate from the plain step q(x) and a proposal. Switched off, it takes the proposal.

    With an objective it is a More-Thuente line search from q(x) towards the proposal (De Sterck 2012).
    Without one it is a non-monotone test on the residual.
    """

    def __init__(self, start: Point, enabled: bool) -> None:
        self._enabled = enabled
        self._recent = deque([start], maxlen=_MEMORY)

    def __call__(self, plain: Point, proposal: Array, origin: Point | None = None) -> Point | None:
        """The point to go on from, or None if the proposal is refused.

        Given the `origin` of the plain step, a proposal that gains at least half as much needs no search.
        """
        if not self._enabled:
            return plain.at(proposal)
        if plain.has_slope:
            point = plain.at(proposal)
            if origin is not None and point.rise_from(origin) < min(0.0, plain.rise_from(origin) / 2):
                return point
            point = more_thuente(plain, proposal - plain.x)[0]
            return None if point is plain else point
        point = plain.at(proposal)
        accepted = point.f < max(earlier.f for earlier in self._recent)
        self._recent.append(point if accepted else plain)
        return point if accepted else None
