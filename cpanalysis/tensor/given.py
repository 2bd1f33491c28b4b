"""A model that the user gave: whether it was fitted under nonnegativity, and how far it is from x*."""

from dataclasses import dataclass

import numpy as np

from cpanalysis.tensor.curvature import STATIONARY
from cpsolvers import Status
from cpsolvers.engine import ModelPoint, Outcome

CONVERGED = 1e-5
"""A given model whose factors are this close to x*, relatively, counts as converged."""

# An entry below this share of its component's largest has been clipped, or is on its way to zero.
_CLIPPED = 1e-8
# If x and g are unrelated, the mean of (x g)^2 is the product of their mean squares. At a nonnegative
# minimum it is zero. Below this share, the model is on its way to one.
_COMPLEMENTARY = 0.3


@dataclass(frozen=True)
class GivenModel:
    """How the model that the user gave compares with the point that it was polished to."""

    relative_error: float
    gradient_norm: float
    distance: float
    """|x - x*| / |x*| for balanced factors."""
    converged: bool
    looks_nonnegative: bool = False
    """Whether it was taken as nonnegative for its looks alone."""


def distance_moved(start: ModelPoint, end: ModelPoint) -> float:
    """|x - x*| / |x*| for balanced factors, where the start is balanced already."""
    if end is start:
        return 0.0
    end = start.problem.balanced_point(end.blocks)
    return float(np.linalg.norm(end.x - start.x) / (np.linalg.norm(end.x) or 1.0))


def was_converged(distance: float, polished: Outcome) -> bool:
    """Whether polishing reached a stationary point, and hardly had to move for it."""
    if distance > CONVERGED or polished.status is Status.INTERRUPTED:
        return False
    return bool(polished.point.gradient_norm <= STATIONARY)


def nonnegative_modes(point: ModelPoint, *, is_a_fit: bool) -> tuple[int, ...]:
    """The modes of another tool's model that look constrained, which its file or object does not say.

    The point is one of the unconstrained problem. Positive factors alone suffice if the model `is_a_fit`.
    Otherwise they may be a mere start, and must also show zeros, or a gradient that is large where they are small.
    """
    structure = point.problem.structure
    if structure.is_complex or structure.shared_modes or not point.gradient_norm > STATIONARY:
        return ()
    modes = tuple(mode for mode, block in enumerate(point.blocks) if block.min() >= 0)
    clipped = tuple(mode for mode in modes if _has_zeros(point.blocks[mode]))
    if len(modes) < structure.order:
        return clipped
    products = np.mean((point.x * point.gradient) ** 2)
    is_complementary = products < _COMPLEMENTARY * np.mean(point.x**2) * np.mean(point.gradient**2)
    return modes if is_a_fit or clipped or is_complementary else ()


def _has_zeros(block: np.ndarray) -> bool:
    return bool((block.min(axis=1) < _CLIPPED * block.max(axis=1)).any())
