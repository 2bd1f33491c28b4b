"""How noisy the values of a map are, from rounding or from an inexact inner solver."""

from collections.abc import Callable
from math import comb

import numpy as np

from cpsolvers.arrays import Array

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
