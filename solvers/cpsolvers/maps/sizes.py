"""How large each unknown of a map is: what tolerances and difference steps refer to."""

from typing import NamedTuple, Self

import numpy as np

from cpsolvers.arrays import Array, norm
from cpsolvers.maps.far_starts import without_far_start
from cpsolvers.maps.noise import Map, is_rounding, outward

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
