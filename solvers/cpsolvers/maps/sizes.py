"""How large each unknown of a map is, and how noisy its value: what tolerances and difference steps refer to."""

from collections.abc import Callable
from math import comb
from typing import NamedTuple, Self

import numpy as np

from cpsolvers.arrays import Array

Map = Callable[[Array], Array]

# Unknowns within this many bits of the largest keep the user's units, in which a problem often has its best form.
_COMPARABLE = 7
# Beyond this binary exponent the squares of residuals would overflow or underflow.
_EXTREME = 300
# A size is revised once its unknown is this many times smaller.
_SHRUNK = 16
# No unknown is followed further below its first step than this, unless that would leave it a size above 1.
_DEEPEST = 1e-30
# A vanishing unknown whose size is this far above 1 is checked for a far start, and its size lowered by this factor.
_FAR = 1e3
_MOST_GROUPS = 1000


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
    if (doubtful := ~vanishing & (own < 1e-6 * sizes)).any():  # or is it the rounding error of larger terms?
        vanishing |= _is_rounding(q, x, sizes, doubtful, precision)
    sizes = np.where(shrunk & ~vanishing, np.maximum(own, np.minimum(_DEEPEST * first, 1)), np.maximum(sizes, own))
    while (stale := _outgrown(q, x, sizes, vanishing & (sizes > _FAR * np.maximum(own, 1)), precision)).any():
        sizes = np.where(stale, sizes / _FAR, sizes)
    return sizes, vanishing


def _outgrown(q: Map, x: Array, sizes: Array, large: Array, precision: float) -> Array:
    """Which of these vanishing unknowns owe their size to a far start: q still changes its slope well below it."""
    if not large.any():
        return large
    origin, direction = np.where(large, 0, x), large * outward(np.zeros_like(x), sizes)
    image, steps = q(origin), 1e-6 * _FAR ** -np.arange(2 + np.log(sizes[large].max()) // np.log(_FAR))
    slopes = [(q(origin + step * direction) - image) / (step * sizes) for step in steps]
    differs = large & (np.ptp(slopes, axis=0) > max(1e-4, 100 * precision))  # curvature alone gives 1e-6
    return differs & ~_is_rounding(q, x, sizes, differs, precision) if differs.any() else differs


def _is_rounding(q: Map, x: Array, sizes: Array, asked: Array, precision: float) -> Array:
    """Which of these entries of q are noisy on the scale of `sizes`.

    From far enough away a smooth wave looks like noise too. But on about the scale of its own height it is a curve.
    """
    values = _samples(q, x, sizes, 1e-6, 1e-9)
    heights = _roughness(values)
    rough = asked & (heights > 100 * precision * np.abs(values).max(axis=0))
    for width in (1, 30, 1000):  # the samples may have understated the height
        if rough.any():
            values = _samples(q, np.where(rough, 0, x), np.where(rough, width * heights, 0), 0.3, 0.05)
            bend = np.abs(np.diff(values, 2, axis=0)).max(axis=0)
            rough &= ~(bend > 100 * (_roughness(values) + precision * np.abs(values).max(axis=0)))
    return rough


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


def outward(x: Array, sizes: Array) -> Array:
    """A generic step, of half to all of each size, that leads away from zero, where domains tend to end."""
    return np.where(x < -1e-20 * sizes, -sizes, sizes) * np.random.default_rng(1).uniform(0.5, 1, x.size)


def _samples(q: Map, x: Array, sizes: Array, offset: float, spacing: float) -> Array:
    direction = outward(x, sizes)
    return np.array([q(x + (offset + k * spacing) * direction) for k in range(9)])


def _roughness(values: Array) -> Array:
    """The standard deviation of the noise in equally spaced values of a smooth function."""
    return np.abs(np.diff(values, 6, axis=0)).max(axis=0) / comb(12, 6) ** 0.5
