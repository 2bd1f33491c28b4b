"""How large each unknown of a map is. Tolerances and difference steps refer to these sizes.

An unknown first takes its size from the start. Near the fixed point it is measured against itself, unless its limit is
zero. Such a *vanishing* unknown keeps the size of its start, unless that start was far outside the map's own scale.
"""

from typing import NamedTuple, Self

import numpy as np

from cpanalysis.maps.noise import ROUNDING_MARGIN, Map, is_rounding, noise_height, outward
from cpsolvers.engine import Array, norm

# Unknowns within this many bits of the largest keep the user's units, in which a problem often has its best form.
_COMPARABLE_BITS = 7
# Beyond this binary exponent the squares of residuals would overflow or underflow.
_SAFE_EXPONENT = 300


class Scale(NamedTuple):
    """The size of each unknown, and the unit in which accelerators see it."""

    sizes: Array
    units: Array

    @classmethod
    def of(cls, sizes: Array) -> Self:
        """Units are powers of two, so that changing them is exact."""
        exponents = np.log2(sizes)
        top = exponents.max()
        common = round(top) if abs(top) > _SAFE_EXPONENT else 0
        own = np.minimum(0, np.ceil(exponents - top + _COMPARABLE_BITS))
        return cls(sizes, 2.0 ** (common + own))


# A size is revised once its unknown is this many times smaller.
_SHRUNK = 16
# An unknown with a limit other than zero is followed down to this share of its first size, or to 1 if that is less.
_LEAST_SHARE_OF_START = 1e-30
# At the start, an unknown below this share of the largest gives no sign of its size. One that is exactly zero shows
# its size only through its first step, and is doubted sooner.
_SIZELESS_AT_ZERO = 1e-30
_SIZELESS = _SIZELESS_AT_ZERO**3
# An unknown is still moving if a step changes it by this share of itself.
_MOVING = 1e-6
# An unknown below this share of its earlier size may be only the rounding error of larger terms.
_MAY_BE_ROUNDING = 1e-6


def first_sizes(q: Map, x: Array, image: Array, precision: float) -> Array:
    """Sizes from the start and its image. An unknown that gives no sign of its size gets the largest.

    So does one that is all but zero, as in the tail of a Gaussian.
    """
    sizes = _own_sizes(q, x, image, precision)
    largest = sizes.max() or 1.0
    least = largest * np.where(x == 0, _SIZELESS_AT_ZERO, _SIZELESS)
    return np.where(sizes > least, sizes, largest)


def final_sizes(q: Map, x: Array, image: Array, sizes: Array, first: Array, precision: float) -> tuple[Array, Array]:
    """Sizes near a fixed point, and which unknowns vanish there. `first` are the sizes at the start.

    An unknown that has shrunk is measured against itself from here on, unless its limit is zero, to which it can
    only come close in terms of its earlier size.
    """
    own = _own_sizes(q, x, image, precision)
    shrunk = own < sizes / _SHRUNK
    vanishing = _tend_to_zero(q, x, image, own, shrunk, precision)
    doubtful = ~vanishing & (own < _MAY_BE_ROUNDING * sizes)
    if doubtful.any():
        vanishing |= is_rounding(q, x, sizes, doubtful, precision)

    least = np.minimum(_LEAST_SHARE_OF_START * first, 1)
    sizes = np.where(shrunk & ~vanishing, np.maximum(own, least), np.maximum(sizes, own))
    return _without_far_start(q, x, sizes, own, first, vanishing, precision), vanishing


def _own_sizes(q: Map, x: Array, image: Array, precision: float) -> Array:
    """Each unknown's modulus, or that of the terms which q adds up for it, if they cancel."""
    moduli = np.maximum(np.abs(x), np.abs(image))
    step = precision**0.4
    direction = outward(np.where(x == 0, image, x), moduli)
    terms = np.abs(q(x + step * direction) - image) / step
    return np.maximum(moduli, np.where(np.isfinite(terms), terms, 0))


def _tend_to_zero(q: Map, x: Array, image: Array, own: Array, shrunk: Array, precision: float) -> Array:
    """Which of the unknowns that have shrunk are still moving, or would move on from half way, and stay at zero."""
    rounding = ROUNDING_MARGIN * precision
    vanishing = shrunk & (np.abs(x - image) >= max(_MOVING, rounding) * own)
    at_rest = shrunk & ~vanishing
    if at_rest.any():
        from_half = q(np.where(shrunk, x / 2, x))
        vanishing |= at_rest & (np.abs(from_half) < (1 - rounding) * np.abs(x) / 2)
    if vanishing.any():
        leaves_zero = np.abs(q(np.where(shrunk, 0, x))) > 0
        vanishing &= ~leaves_zero | (own == 0)
    if shrunk.all() and vanishing.any() and _has_collapsed(q, x, image, precision):
        vanishing &= own == 0
    return vanishing


def _has_collapsed(q: Map, x: Array, image: Array, precision: float) -> bool:
    """Whether x is tiny only because an accelerator has shrunk the state of a map that has no scale, like Sinkhorn's.

    Such a map is not linear at zero, and its own steps settle where they are instead of going on towards it.
    """
    if not (np.abs(image) > np.abs(x)).any():
        return False
    other = x * _generic_shares(x)
    nonlinearity = norm(q(x + other) - q(other) - image)
    if nonlinearity <= precision**0.25 * norm(x):
        return False
    later = image
    for _ in range(10):
        earlier, later = later, q(later)
    settles = norm(later - earlier) * norm(x) < 0.3 * norm(image - x) * norm(later)
    return settles and norm(later) > norm(x) / 10


def _generic_shares(x: Array) -> Array:
    """A number between 0.5 and 1 for each unknown."""
    return outward(np.ones_like(x), np.ones_like(x))


# A zero has no size of its own, so only the user's units can suggest that a start is far. That is then tested.
_FAR_START = 10
# Sizes are lowered by this factor at a time. None stays above it, or a tolerance of 1e-12 could take 1e18 for zero.
_LOWERING = 1e3
# The least share of its start to which the size of a vanishing unknown is lowered. From 1e30 it leaves fifteen digits
# below 1. It is also the shortest step over which slopes are compared.
_LEAST_SHARE_OF_FAR_START = 1e-45
# Over a step of this share of a fitting size, ordinary curvature changes the slope by the same share.
_LONG_STEP = 1e-4
# So a slope that changes by this much shows a scale well below the size.
_OTHER_SLOPE = 1e-3
# Differences take no shorter step than this. Below it, even a slight change of slope is detail that they would miss.
_SHORTEST_DIFFERENCE = 5e-14
_SLIGHTLY_OTHER_SLOPE = 1e-10


def _without_far_start(
    q: Map, x: Array, sizes: Array, own: Array, first: Array, vanishing: Array, precision: float
) -> Array:
    """The sizes, with those of the vanishing unknowns lowered while q still changes its slope well below them.

    `own` are the sizes that the unknowns have at x, and `first` those at the start.
    """
    least = np.maximum(own, np.minimum(_LEAST_SHARE_OF_FAR_START * first, 1))
    large = vanishing & (sizes > _LOWERING * least)
    if not large.any():
        return sizes
    if not ((first[large] > _FAR_START).any() or _hides_detail(q, x, sizes, large, precision)):
        return sizes

    longest_step = _LONG_STEP
    while large.any():
        steps = np.geomspace(longest_step, _LEAST_SHARE_OF_FAR_START, 14)
        changes_slope = (_slope_changes(q, x, sizes, large, precision, steps) > _OTHER_SLOPE).any(axis=0)
        too_large = changes_slope | (large & (sizes > _LOWERING))
        if not too_large.any():
            break
        # They are lowered together, since unknowns that move each other must stay in proportion.
        lowered = vanishing & ~is_rounding(q, x, sizes, vanishing, precision)
        if not (too_large & lowered).any():
            break
        sizes = np.where(lowered, np.maximum(sizes / _LOWERING, least), sizes)
        large = vanishing & (sizes > _LOWERING * least)
        longest_step = 1e-2  # Once the start has proved far, less evidence is needed.
    return sizes


def _hides_detail(q: Map, x: Array, sizes: Array, asked: Array, precision: float) -> bool:
    """Whether q has detail around zero that differences would miss: below their shortest step, or taken for noise."""
    steps = np.array([_LONG_STEP, _SHORTEST_DIFFERENCE])
    over_long, over_short = _slope_changes(q, x, sizes, asked, precision, steps)
    if (over_short > _SLIGHTLY_OTHER_SLOPE).any():
        return True
    differs = over_long > _OTHER_SLOPE
    if not differs.any():
        return False
    return bool(noise_height(q, x, sizes, _LONG_STEP, 1e-6, precision)[differs].any())


def _slope_changes(q: Map, x: Array, sizes: Array, asked: Array, precision: float, steps: Array) -> Array:
    """How far the slopes of the `asked` entries of q, over steps from zero, are from that over the shortest."""
    origin = np.where(asked, 0, x)
    direction = asked * outward(np.zeros_like(x), sizes)
    shortest = min(_LEAST_SHARE_OF_FAR_START, 1e-15 / sizes[asked].max())
    lengths = np.append(steps, shortest)[:, None]
    image = q(origin)
    images = np.array([q(origin + length * direction) for length in lengths])
    slopes = (images - image) / (lengths * sizes)

    # A slope is resolved if it has six digits, and its step is some way above underflow in q's own precision.
    underflow = 1e-30 if precision > 1e-10 else 1e-290
    is_resolved = asked & (lengths * sizes > 1e6 * precision * np.abs(image) + underflow)
    last_resolved = np.maximum(is_resolved.sum(axis=0) - 1, 0)
    innermost = np.take_along_axis(slopes, last_resolved[None], 0)
    changes = np.abs(slopes - innermost) / np.maximum(1, np.abs(innermost)) - ROUNDING_MARGIN * precision
    return np.where(is_resolved, changes, 0)[:-1]


# A vanishing unknown is out of proportion if a change in it moves another by this many times as much.
_OUT_OF_PROPORTION = 10
# The search for such unknowns tells no more than so many groups of them apart.
_MOST_GROUPS = 1000
# Their sizes are lowered by at most this factor at a time, and only while they stay far above underflow.
_MOST_LOWERING = 1e6
_LEAST_SIZE = 1e-200


def proportioned(q: Map, x: Array, image: Array, sizes: Array, vanishing: Array) -> Array:
    """Sizes at which the vanishing unknowns, which have none of their own, move the others in proportion.

    Those that move them too much are found by bisection.
    """
    given = sizes
    sizes = sizes.copy()

    def response(movers: Array, moved: Array) -> float:
        nudged = x.copy()
        nudged[movers] += 1e-3 * outward(np.zeros(len(movers)), sizes[movers])
        return 1e3 * float(np.nan_to_num(np.abs(q(nudged) - image) / sizes)[moved].max())

    groups = [np.flatnonzero(vanishing)] if 0 < vanishing.sum() < vanishing.size else []
    smallest_group = max(1, vanishing.sum() / _MOST_GROUPS)
    while groups:
        group = groups.pop()
        excess = response(group, ~vanishing)
        if excess <= _OUT_OF_PROPORTION:
            continue
        if len(group) > smallest_group:
            groups += np.array_split(group, 2)
        elif sizes[group].min() > _LEAST_SIZE:
            sizes[group] /= min(excess, _MOST_LOWERING)
            groups.append(group)

    # Along a decaying tail each moves the next, and then all take the least size.
    lowered = sizes < given
    if lowered.any() and response(np.flatnonzero(vanishing), lowered) > _LOWERING:
        sizes[vanishing] = sizes[vanishing].min()
    return sizes


# Below this share of its size an unknown can hide from a tolerance.
_NEGLIGIBLE = 1e-7
# If it grows, it is awaited for so many steps at most.
_LONGEST_RETURN = 2000


def steps_to_return(q: Map, x: Array, image: Array, sizes: Array) -> int:
    """The steps until an unknown that is all but zero matters again, if q multiplies it by more than 1. Otherwise 0.

    Multiplicative updates can bring an unknown down to 1e-100, settle in all the others, and then bring it back.
    """
    is_negligible = np.abs(x) < _NEGLIGIBLE * sizes
    factors = np.where(is_negligible, image / np.where(x == 0, np.inf, x), 0)
    noticeable = 1e3 * _NEGLIGIBLE * sizes
    steps = np.where(factors > 1, np.log(noticeable / np.abs(x)) / np.log(np.abs(factors)), np.inf)
    grows = steps < _LONGEST_RETURN
    if not grows.any():
        return 0
    # It must grow in proportion to itself, and not be fed by other unknowns.
    weights = 1 + grows * _generic_shares(x)
    grows &= np.abs(q(weights * x) - weights * image) <= 1e-6 * np.abs(image)
    return int(steps[grows].min()) + 1 if grows.any() else 0
