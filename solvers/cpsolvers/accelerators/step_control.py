"""Step control for a least-squares accelerator on a map that has no gradient to say which way is downhill.

Such a method seeks a zero of the residual, and a saddle or a point in another basin suits it as well as any.
"""

from collections.abc import Callable

from cpsolvers.accelerators.orthant import Orthant
from cpsolvers.accelerators.safeguard import Safeguard
from cpsolvers.accelerators.squarem import Squaring
from cpsolvers.arrays import Array, norm
from cpsolvers.method import BaseMap
from cpsolvers.point import Point

# After this many plain steps away from a repelling point, squared extrapolation speeds the escape.
_PATIENCE = 2


class StepControl:
    """The safeguard and, for such a map, two more rules.

    A correction is dropped while `aims_at_repeller`. Otherwise it is limited to a number of plain steps, which
    doubles with each success and halves with each failure, and to the map's orthant.
    """

    def __init__(self, base: BaseMap, start: Point, guard: Safeguard, aims_at_repeller: Callable[[], bool]) -> None:
        self._guard, self._orthant = guard, Orthant(start.x)
        self._squaring = Squaring(base, True, self._orthant)
        self._limits_steps = guard.enabled and start.shuns_repellers
        self._aims_at_repeller, self._repelled, self._reach = aims_at_repeller, 0, 1.0

    def __call__(self, point: Point, plain: Point, correction: Array) -> Point | None:
        """The point to go on from, or None for `plain`, which is q at `point`."""
        if not self._limits_steps:
            return self._guard(plain, plain.x + correction)
        self._repelled = self._repelled + 1 if self._aims_at_repeller() else 0
        if self._repelled:
            leapt = self._squaring(point, plain) if self._repelled > _PATIENCE else None
            self._guard.remember(leapt or plain)
            return leapt
        steps = norm(correction) / (norm(plain.x - point.x) or 1.0)
        proposal = plain.x + correction * min(1.0, self._reach / (steps or 1.0))
        accepted = self._guard(plain, self._orthant.confined(proposal, plain.x))
        if accepted is None:
            self._reach = max(1.0, min(steps, self._reach) / 2)
        elif steps > self._reach:
            self._reach *= 2
        return accepted
