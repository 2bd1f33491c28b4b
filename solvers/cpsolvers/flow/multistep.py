"""Long steps along a run, by backward differences in the logarithm of the sweep count.

A step to sweep k finds the point there for which the polynomial p through it and the latest nodes obeys the
iteration: p(k + 1) = q(p(k)). Newton's method solves that with the resolvent. It starts from the polynomial through the
nodes alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cpsolvers.arrays import Array
from cpsolvers.flow.field import Field
from cpsolvers.flow.path import lagrange_weights, swept

MOST_ORDER = 4
"""Backward differences of a higher order are unstable for the complex eigenvalues of a sweep."""
# Newton's method usually takes two iterations and one Jacobian. Beyond these limits a shorter step is cheaper.
_MOST_ITERATIONS = 7
_MOST_JACOBIANS = 3
# An iteration that shrinks the correction by less than this factor calls for a new Jacobian.
_CONTRACTION = 0.4
# Newton's method ends when what is left is below this share of the error allowed to a step.
_NEWTON_SHARE = 0.3
# A correction of this size is no longer a correction.
_LOST = 0.5
# The relative errors of the solves: for the first correction, for the later ones, and for the estimate of the error.
_FIRST_TOL = 0.03
_LATER_TOL = 0.2
_ERROR_TOL = 0.2


@dataclass(frozen=True)
class Node:
    """A point of the path, from which polynomials are made."""

    count: int
    y: Array
    """Its coordinates."""
    velocity: Array
    """Their change in one sweep."""
    error: Array
    """The estimate of by how much they differ from those of the real run, besides being early or late."""
    values: Array
    """The objective and the relative error."""

    def without_past(self, restarted: Array, y: Array) -> "Node":
        """This node as if the restarted entries had always been as they are in y."""
        kept = ~restarted
        return Node(self.count, np.where(kept, self.y, y), self.velocity * kept, self.error * kept, self.values)


def predicted(nodes: Sequence[Node], count: float) -> Array:
    """The coordinates at a sweep count, on the polynomial through these nodes."""
    return _combined(lagrange_weights([node.count for node in nodes], count), [node.y for node in nodes])


def error_share(nodes: Sequence[Node], count: int) -> float:
    """The local error of a step, as a share of its distance from what these nodes predict."""
    spans = np.log(count / np.array([node.count for node in nodes]))
    return float(1 / (spans[0] * np.sum(1 / spans[1:])))


def _combined(weights: Array, vectors: Sequence[Array]) -> Array:
    """A sum whose weights add up to 1, formed from differences so that a constant entry stays exactly as it is."""
    last = vectors[-1]
    return last + sum(weight * (vector - last) for weight, vector in zip(weights[:-1], vectors[:-1]))


class Step:
    """One step from these nodes to a sweep count. Its order is one less than their number."""

    def __init__(self, field: Field, nodes: Sequence[Node], count: int) -> None:
        self._field = field
        self._nodes = nodes
        self._count = count
        weights = lagrange_weights([*(node.count for node in nodes[1:]), count], count + 1)[:-1]
        self._c = -1 / weights.sum()
        self._weights = weights / weights.sum()

    def solved(self, settling: int, tolerance: float) -> Array | None:
        """The new coordinates, or None if Newton's method fails.

        The prediction ends with some real sweeps. They find the active bounds, and take it to the floor of its
        valley, away from which the Hessian's small eigenvalues are quite different.
        """
        field = self._field
        guess = field.clipped(predicted(self._nodes, self._count - settling))
        y = field.coordinates(swept(field.sweep, field.point(guess), settling).x)
        past = _combined(self._weights, [node.y for node in self._nodes[1:]])
        self._past = np.where(field.restarted(guess, y), y, past)
        size = field.ruler(y)
        previous = np.inf
        jacobians = 0
        is_stale = True
        for iteration in range(_MOST_ITERATIONS):
            change, image = field.change(y)
            if not np.isfinite(change).all():
                return None
            if is_stale:
                jacobians += 1
                resolvent = field.resolvent(y, image, self._c) if jacobians <= _MOST_JACOBIANS else None
                if resolvent is None:
                    return None
                self._resolvent = resolvent
            correction = self._resolvent(
                self._past - y + self._c * change, _LATER_TOL if iteration else _FIRST_TOL, False
            )
            corrected = field.clipped(y + correction)
            length = size(corrected - y)
            if length <= _NEWTON_SHARE * tolerance:
                return corrected
            if not is_stale and not length < previous:
                is_stale = True
                continue
            if not length < _LOST:
                return None
            is_stale = length > _CONTRACTION * previous and not is_stale
            y = corrected
            previous = length
        return None

    def velocity(self, y: Array) -> Array:
        return (y - self._past) / self._c

    def error(self, y: Array) -> Array:
        """The error of the new node: what the linearized step makes of those before it, and its own."""
        nodes = self._nodes
        own = error_share(nodes, self._count) * (y - self._field.clipped(predicted(nodes, self._count)))
        return self._resolvent(own + _combined(self._weights, [node.error for node in nodes[1:]]), _ERROR_TOL, True)
