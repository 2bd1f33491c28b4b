"""How noisy the values of a map are, from rounding or from an inexact inner solver.

Noise is read from high differences of equally spaced values of q, in which a smooth function leaves nothing.
Offsets and spacings are shares of the sizes of the unknowns.
"""

from collections.abc import Callable
from math import comb

import numpy as np

from cpsolvers.engine import Array

Map = Callable[[Array], Array]

ROUNDING_MARGIN = 100
"""A change is more than rounding if it exceeds so many units of q's precision, which allows for long sums."""

# Noise is read from the differences of this order, of so many samples.
_ORDER = 6
_SAMPLES = 9
# The level of noise is sampled at this spacing, over which a smooth function has no sixth difference to speak of.
_LEVEL_SPACING = 1e-5
# It is sampled at these places, in spacings from x. They are on both sides, and too far apart to share a kink.
_LEVEL_PLACES = (50, -70, 110)
# Rounding is told from fine detail at this offset and spacing, and then at wider spacings, since a wave can hide
# from one.
_FINE_OFFSET = 1e-6
_FINE_SPACING = 1e-9
_WIDER_SPACINGS = (3e-8, 1.1e-7)
# Two estimates of one noise, each from a few samples, stay within this factor.
_SAME_HEIGHT = 100
# Only unknowns above 1e13 round by more than this, so a taller ripple must be shown to come from such unknowns.
_TALL_RIPPLE = 1e-2
# An unknown that is negative by less than this share of its size counts as zero.
_ZERO = 1e-20


@np.errstate(all="ignore")
def noise_level(q: Map, x: Array, image: Array, sizes: Array, precision: float) -> Array:
    """How far rounding, or an inexact inner solver, moves each entry of q near x.

    It is the median of what high differences show at three places beside x, of which a kink spoils only one.
    """
    spacing = max(_LEVEL_SPACING, 10 * precision)
    levels = [_roughness(_samples(q, x, sizes, place * spacing, spacing)) for place in _LEVEL_PLACES]
    least, median, _ = np.sort(levels, axis=0)
    typical = np.where(np.isnan(median), least, median)  # One side may be outside the domain.
    return np.fmax(2 * typical, precision * np.abs(image))


def noise_height(q: Map, x: Array, sizes: Array, offset: float, spacing: float, precision: float) -> Array:
    """The noise of each entry of q beside x, or 0 if it is no more than the rounding of the values themselves."""
    values = _samples(q, x, sizes, offset, spacing)
    heights = _roughness(values)
    rounding = ROUNDING_MARGIN * precision * np.abs(values).max(axis=0)
    return np.where(heights > rounding, heights, 0)


def is_rounding(q: Map, x: Array, sizes: Array, asked: Array, precision: float) -> Array:
    """Which of the `asked` entries of q are noisy on the scale of `sizes`.

    From far away any fine detail of q looks like noise. But noise has one height whatever the spacing of the samples,
    and is no smooth curve on the scale of that height. If it is tall, it comes from other, larger unknowns.
    """

    def roughness(moves: Array, spacing: float) -> Array:
        return _roughness(_samples(q, x, moves, _FINE_OFFSET, spacing))

    heights = noise_height(q, x, sizes, _FINE_OFFSET, _FINE_SPACING, precision)
    noisy = asked & (heights > 0)
    if not noisy.any():
        return noisy

    heights = np.maximum(heights, roughness(sizes, 0.7 * _FINE_SPACING))
    for spacing in _WIDER_SPACINGS:
        noisy &= roughness(sizes, spacing) < _SAME_HEIGHT * heights

    tall = noisy & (heights > _TALL_RIPPLE)
    if tall.any():
        from_others = roughness(np.where(tall, 0, sizes), _FINE_SPACING)
        noisy &= ~tall | (from_others > heights / _SAME_HEIGHT)

    for width in (1, 30):  # The samples may have understated the height.
        if noisy.any():
            noisy &= ~_is_curved(q, np.where(noisy, 0, x), np.where(noisy, width * heights, 0), precision)
    return noisy


def computes_in_single(q: Map, x: Array, image: Array) -> bool:
    """Whether the values of q are single-precision numbers, whatever their type."""
    if (image.astype(np.float32) != image).any():
        return False
    other = q(x + 0.01 * outward(x, np.maximum(np.abs(x), np.abs(image))))
    return bool((other != image).any() and (other.astype(np.float32) == other).all())


def outward(x: Array, sizes: Array) -> Array:
    """A generic step, of half to all of each size, that leads away from zero, where domains tend to end."""
    shares = np.random.default_rng(1).uniform(0.5, 1, x.size)
    return np.where(x < -_ZERO * sizes, -sizes, sizes) * shares


def _is_curved(q: Map, x: Array, widths: Array, precision: float) -> Array:
    """Which entries of q bend smoothly within these widths of x, by far more than they are noisy."""
    values = _samples(q, x, widths, offset=0.3, spacing=0.05)
    bend = np.abs(np.diff(values, 2, axis=0)).max(axis=0)
    noise = _roughness(values) + precision * np.abs(values).max(axis=0)
    return bend > _SAME_HEIGHT * noise


def _samples(q: Map, x: Array, sizes: Array, offset: float, spacing: float) -> Array:
    direction = outward(x, sizes)
    return np.array([q(x + (offset + k * spacing) * direction) for k in range(_SAMPLES)])


def _roughness(values: Array) -> Array:
    """The standard deviation of the noise in equally spaced values of a smooth function."""
    gain = comb(2 * _ORDER, _ORDER) ** 0.5  # A difference of this order magnifies independent errors so much.
    return np.abs(np.diff(values, _ORDER, axis=0)).max(axis=0) / gain
