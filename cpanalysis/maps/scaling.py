"""How noisy the values of a map are, from rounding or from an inexact inner solver.

An unknown whose limit is zero keeps the size of its start, unless that start was far outside the map's own scale.

How large each unknown of a map is: what tolerances and difference steps refer to.
"""

from collections.abc import Callable
from math import comb
from typing import NamedTuple, Self

import numpy as np

from cpsolvers.engine import Array, norm

Map = Callable[[Array], Array]

# Only unknowns above 1e13 round by more than this, so a taller ripple must be shown to come from such unknowns.
_TALL = 1e-2


def computes_in_single(q: Map, x: Array, image: Array) -> bool:
    """Whether the values of q are single-precision numbers, whatever their type."""
    if (image.astype(np.float32) != image).any():
        return False
    other = q(x + 0.01 * outward(x, np.maximum(np.abs(x), np.abs(image))))
    return bool((other != image).any() and (other.astype(np.float32) == other).all())


@np.errstate(all="ignore")
def noise_level(q: Map, x: Array, image: Array, sizes: Array, precision: float) -> Array:
    """How far rounding, or an inexact inner solver, moves each entry of q near x.

    It is the median of what high differences show at three places beside x, of which a kink spoils only one.
    """
    spacing = max(1e-5, 10 * precision)
    levels = np.sort([_roughness(_samples(q, x, sizes, offset * spacing, spacing)) for offset in (50, -70, 110)], 0)
    middle = np.where(np.isnan(levels[1]), levels[0], levels[1])  # one side may be outside the domain
    return np.fmax(2 * middle, precision * np.abs(image))


def noise_height(q: Map, x: Array, sizes: Array, offset: float, spacing: float, precision: float) -> Array:
    """That of each entry of q beside x, or 0 if it is no more than the rounding of the values themselves."""
    heights = _roughness(values := _samples(q, x, sizes, offset, spacing))
    return np.where(heights > 100 * precision * np.abs(values).max(axis=0), heights, 0)


def is_rounding(q: Map, x: Array, sizes: Array, asked: Array, precision: float) -> Array:
    """Which of these entries of q are noisy on the scale of `sizes`.

    From far away any fine detail of q looks like noise. But noise has one height whatever the spacing of the samples,
    and is no smooth curve on the scale of that height. If it is tall, it comes from other, larger unknowns.
    """
    heights = noise_height(q, x, sizes, 1e-6, 1e-9, precision)
    if not (rough := asked & (heights > 0)).any():
        return rough
    heights = np.maximum(heights, _roughness(_samples(q, x, sizes, 1e-6, 0.7e-9)))
    for spacing in (3e-8, 1.1e-7):  # a wave can hide from one spacing
        rough &= _roughness(_samples(q, x, sizes, 1e-6, spacing)) < 100 * heights
    if (tall := rough & (heights > _TALL)).any():
        rough &= ~tall | (_roughness(_samples(q, x, np.where(tall, 0, sizes), 1e-6, 1e-9)) > heights / 100)
    for width in (1, 30):  # the samples may have understated the height
        if rough.any():
            values = _samples(q, np.where(rough, 0, x), np.where(rough, width * heights, 0), 0.3, 0.05)
            bend = np.abs(np.diff(values, 2, axis=0)).max(axis=0)
            rough &= ~(bend > 100 * (_roughness(values) + precision * np.abs(values).max(axis=0)))
    return rough


def outward(x: Array, sizes: Array) -> Array:
    """A generic step, of half to all of each size, that leads away from zero, where domains tend to end."""
    return np.where(x < -1e-20 * sizes, -sizes, sizes) * np.random.default_rng(1).uniform(0.5, 1, x.size)


def _samples(q: Map, x: Array, sizes: Array, offset: float, spacing: float) -> Array:
    direction = outward(x, sizes)
    return np.array([q(x + (offset + k * spacing) * direction) for k in range(9)])


def _roughness(values: Array) -> Array:
    """The standard deviation of the noise in equally spaced values of a smooth function."""
    return np.abs(np.diff(values, 6, axis=0)).max(axis=0) / comb(12, 6) ** 0.5


# A zero has no size of its own, so only the user's units can suggest that a start is far. That is then tested.
_FAR_START = 10
# Sizes are lowered by this factor at a time. None stays above it, or a tolerance of 1e-12 could take 1e18 for zero.
_RUNG = 1e3
# The least share of its start that a size can become. From 1e30 it leaves fifteen digits below 1.
_SMALLEST_SHRINKAGE = 1e-45


def without_far_start(
    q: Map, x: Array, sizes: Array, own: Array, first: Array, vanishing: Array, precision: float
) -> Array:
    """The sizes, with those of the vanishing unknowns lowered while q still changes its slope well below them.

    `own` are the sizes that the unknowns have at x, and `first` those at the start.
    """
    least = np.maximum(own, np.minimum(_SMALLEST_SHRINKAGE * first, 1))
    large = vanishing & (sizes > _RUNG * least)
    is_far = large.any() and ((first[large] > _FAR_START).any() or _hides_detail(q, x, sizes, large, precision))
    longest = 1e-4  # over such a step, ordinary curvature changes the slope by 1e-4
    while is_far and (large := vanishing & (sizes > _RUNG * least)).any():
        changes = _slope_changes(q, x, sizes, large, precision, np.geomspace(longest, _SMALLEST_SHRINKAGE, 14))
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
    lengths = np.append(steps, min(_SMALLEST_SHRINKAGE, 1e-15 / sizes[asked].max()))[:, None]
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


# Unknowns within this many bits of the largest keep the user's units, in which a problem often has its best form.
_COMPARABLE = 7
# Beyond this binary exponent the squares of residuals would overflow or underflow.
_EXTREME = 300
# A size is revised once its unknown is this many times smaller.
_SHRUNK = 16
# No unknown is followed further below its first step than this, unless that would leave it a size above 1.
_DEEPEST = 1e-30
_MOST_GROUPS = 1000
# Below this share of its size an unknown can hide from a tolerance. It is awaited for so many steps at most.
_NEGLIGIBLE, _LONGEST_RETURN = 1e-7, 2000


class Scale(NamedTuple):
    """The size of each unknown, and the unit in which accelerators see it."""

    sizes: Array
    units: Array

    @classmethod
    def of(cls, sizes: Array) -> Self:
        """Units are powers of two, so that changing them is exact."""
        exponents = np.log2(sizes)
        top = exponents.max()
        common = round(top) if abs(top) > _EXTREME else 0
        return cls(sizes, 2.0 ** (common + np.minimum(0, np.ceil(exponents - top + _COMPARABLE))))


def own_sizes(q: Map, x: Array, image: Array, precision: float) -> Array:
    """Each unknown's modulus, or that of the terms which q adds up for it, if they cancel."""
    step, moduli = precision**0.4, np.maximum(np.abs(x), np.abs(image))
    felt = np.abs(q(x + step * outward(np.where(x == 0, image, x), moduli)) - image) / step
    return np.maximum(moduli, np.where(np.isfinite(felt), felt, 0))


def first_sizes(q: Map, x: Array, image: Array, precision: float) -> Array:
    """Sizes from the start and its image. An unknown that gives no sign of its size gets the largest.

    So does one that is all but zero, as in the tail of a Gaussian.
    """
    sizes = own_sizes(q, x, image, precision)
    largest = sizes.max() or 1.0
    return np.where(sizes > largest * np.where(x == 0, _DEEPEST, _DEEPEST**3), sizes, largest)


def final_sizes(q: Map, x: Array, image: Array, sizes: Array, first: Array, precision: float) -> tuple[Array, Array]:
    """Sizes near a fixed point, and which unknowns vanish there.

    An unknown that has shrunk is measured against itself from now on, unless its limit is zero, to which it can
    only come close in terms of its earlier size.
    """
    own = own_sizes(q, x, image, precision)
    shrunk = own < sizes / _SHRUNK
    vanishing = shrunk & (np.abs(x - image) >= max(1e-6, 100 * precision) * own)  # it is still moving
    if (slow := shrunk & ~vanishing).any():  # or would move on from half of where it is
        vanishing |= slow & (np.abs(q(np.where(shrunk, x / 2, x))) < (1 - 100 * precision) * np.abs(x) / 2)
    if vanishing.any():
        vanishing &= ~(np.abs(q(np.where(shrunk, 0, x))) > 0) | (own == 0)
    if shrunk.all() and vanishing.any() and _has_collapsed(q, x, image, precision):
        vanishing &= own == 0
    if (doubtful := ~vanishing & (own < 1e-6 * sizes)).any():  # or is it the rounding error of larger terms?
        vanishing |= is_rounding(q, x, sizes, doubtful, precision)
    sizes = np.where(shrunk & ~vanishing, np.maximum(own, np.minimum(_DEEPEST * first, 1)), np.maximum(sizes, own))
    return without_far_start(q, x, sizes, own, first, vanishing, precision), vanishing


def _has_collapsed(q: Map, x: Array, image: Array, precision: float) -> bool:
    """Whether x is tiny only because an accelerator has shrunk the state of a map that has no scale, like Sinkhorn's.

    Such a map is not linear at zero, and its own steps settle where they are instead of going on towards it.
    """
    other = x * outward(np.ones_like(x), np.ones_like(x))
    if not (np.abs(image) > np.abs(x)).any() or norm(q(x + other) - q(other) - image) <= precision**0.25 * norm(x):
        return False
    later = image
    for _ in range(10):
        earlier, later = later, q(later)
    return norm(later - earlier) * norm(x) < 0.3 * norm(image - x) * norm(later) and norm(later) > norm(x) / 10


def steps_to_return(q: Map, x: Array, image: Array, sizes: Array) -> int:
    """The steps until an unknown that is all but zero matters again, if q multiplies it by more than 1. Otherwise 0.

    Multiplicative updates can bring an unknown down to 1e-100, settle in all the others, and then bring it back.
    """
    factors = np.where(np.abs(x) < _NEGLIGIBLE * sizes, image / np.where(x == 0, np.inf, x), 0)
    steps = np.where(factors > 1, np.log(1e3 * _NEGLIGIBLE * sizes / np.abs(x)) / np.log(np.abs(factors)), np.inf)
    if not (grows := steps < _LONGEST_RETURN).any():
        return 0
    weights = 1 + grows * outward(np.ones_like(x), np.ones_like(x))
    grows &= np.abs(q(weights * x) - weights * image) <= 1e-6 * np.abs(image)  # it is not fed by other unknowns
    return int(steps[grows].min()) + 1 if grows.any() else 0


def proportioned(q: Map, x: Array, image: Array, sizes: Array, vanishing: Array) -> Array:
    """Sizes at which the vanishing unknowns, which have none of their own, move the others in proportion.

    Those that move them too much are found by bisection.
    """
    given, sizes = sizes, sizes.copy()

    def response(movers: Array, moved: Array) -> float:
        nudged = x.copy()
        nudged[movers] += 1e-3 * outward(np.zeros(len(movers)), sizes[movers])
        return 1e3 * float(np.nan_to_num(np.abs(q(nudged) - image) / sizes)[moved].max())

    groups = [np.flatnonzero(vanishing)] if 0 < vanishing.sum() < vanishing.size else []
    while groups:
        excess = response(group := groups.pop(), ~vanishing)
        if excess > 10 and len(group) > max(1, vanishing.sum() / _MOST_GROUPS):
            groups += np.array_split(group, 2)
        elif excess > 10 and sizes[group].min() > 1e-200:
            sizes[group] /= min(excess, 1e6)
            groups.append(group)
    # Along a decaying tail each moves the next, and then all take the least size.
    if (lowered := sizes < given).any() and response(np.flatnonzero(vanishing), lowered) > 1e3:
        sizes[vanishing] = sizes[vanishing].min()
    return sizes
