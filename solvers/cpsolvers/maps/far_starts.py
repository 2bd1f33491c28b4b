"""An unknown whose limit is zero keeps the size of its start, unless that start was far outside the map's own scale."""

import numpy as np

from cpsolvers.arrays import Array
from cpsolvers.maps.noise import Map, is_rounding, noise_height, outward

# A zero has no size of its own, so only the user's units can suggest that a start is far. That is then tested.
_FAR_START = 10
# Sizes are lowered by this factor at a time. None stays above it, or a tolerance of 1e-12 could take 1e18 for zero.
_RUNG = 1e3
# The least share of its start that a size can become. From 1e30 it leaves fifteen digits below 1.
_DEEPEST = 1e-45


def without_far_start(
    q: Map, x: Array, sizes: Array, own: Array, first: Array, vanishing: Array, precision: float
) -> Array:
    """The sizes, with those of the vanishing unknowns lowered while q still changes its slope well below them.

    `own` are the sizes that the unknowns have at x, and `first` those at the start.
    """
    least = np.maximum(own, np.minimum(_DEEPEST * first, 1))
    large = vanishing & (sizes > _RUNG * least)
    is_far = large.any() and ((first[large] > _FAR_START).any() or _hides_detail(q, x, sizes, large, precision))
    longest = 1e-4  # over such a step, ordinary curvature changes the slope by 1e-4
    while is_far and (large := vanishing & (sizes > _RUNG * least)).any():
        changes = _slope_changes(q, x, sizes, large, precision, np.geomspace(longest, _DEEPEST, 14))
        stale = (changes > 1e-3).any(axis=0) | (large & (sizes > _RUNG))
        # They are lowered together, since unknowns that move each other must stay in proportion.
        lowered = vanishing & ~is_rounding(q, x, sizes, vanishing, precision) if stale.any() else stale
        if not (stale & lowered).any():
            break
        sizes, longest = np.where(lowered, np.maximum(sizes / _RUNG, least), sizes), 1e-2
    return sizes


def _slope_changes(q: Map, x: Array, sizes: Array, asked: Array, precision: float, steps: Array) -> Array:
    """How far the slopes of these entries of q, over steps from zero, are from that over the shortest."""
    origin, direction = np.where(asked, 0, x), asked * outward(np.zeros_like(x), sizes)
    lengths = np.append(steps, min(_DEEPEST, 1e-15 / sizes[asked].max()))[:, None]
    image, images = q(origin), np.array([q(origin + length * direction) for length in lengths])
    slopes = (images - image) / (lengths * sizes)
    underflow = 1e-30 if precision > 1e-10 else 1e-290  # with some digits to spare, in single and in double precision
    is_resolved = asked & (lengths * sizes > 1e6 * precision * np.abs(image) + underflow)
    innermost = np.take_along_axis(slopes, np.maximum(is_resolved.sum(axis=0) - 1, 0)[None], 0)
    changes = np.abs(slopes - innermost) / np.maximum(1, np.abs(innermost)) - 100 * precision
    return np.where(is_resolved, changes, 0)[:-1]


def _hides_detail(q: Map, x: Array, sizes: Array, asked: Array, precision: float) -> bool:
    """Whether q has detail around zero that differences would miss: below their shortest step, or taken for noise."""
    outer, inner = _slope_changes(q, x, sizes, asked, precision, np.array([1e-4, 5e-14]))
    if (inner > 1e-10).any() or not (differs := outer > 1e-3).any():
        return bool((inner > 1e-10).any())
    return bool(noise_height(q, x, sizes, 1e-4, 1e-6, precision)[differs].any())
