"""Iterations that settle only up to a sign or a phase, as the power method does at a negative eigenvalue."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpsolvers.arrays import Array, norm
from cpsolvers.maps.layout import ArrayLayout
from cpsolvers.maps.noise import Map

# Alignment is worth having where it removes all but this share of a step.
_LEFT_OVER = 0.3
# What holds exactly for a symmetry of q must hold to this relative accuracy, which single precision can meet.
_EXACT = 1e-4

Axes = tuple[int, ...]


@dataclass(frozen=True)
class Alignment:
    """Turns a flat state towards another. In each array, the entries along its `axes` share one sign or phase."""

    arrays: list[ArrayLayout]
    axes: list[Axes | None]

    def __call__(self, x: Array, target: Array) -> Array:
        turned = map(_turned, _split(self.arrays, x), _split(self.arrays, target), self.axes)
        return np.concatenate([array.flatten(part, "q(x)") for array, part in zip(self.arrays, turned)])


def alignment_at(q: Map, layout: Any, x: Array, image: Array) -> Alignment | None:
    """The alignment under which the step from x nearly vanishes, if there is one and q has that symmetry.

    q must also normalize something that it turns, as an iteration for directions does. That sets it apart from an
    odd map that overshoots into a cycle between x and -x.
    """
    arrays = layout.arrays
    axes = list(map(_best_axes, _split(arrays, image), _split(arrays, x)))
    aligned = (found := Alignment(arrays, axes))(image, x)
    if not norm(aligned - x) < _LEFT_OVER * norm(image - x):
        return None
    following, from_half = q(image), q(x / 2)
    is_symmetry = norm(found(q(aligned), following) - following) <= _EXACT * norm(following)
    normalizes = any(
        along and own.size > 1 and abs(np.linalg.norm(other) / np.linalg.norm(own) - 1) <= _EXACT
        for along, own, other in zip(axes, _split(arrays, image), _split(arrays, from_half))
    )
    return found if is_symmetry and normalizes else None


def _best_axes(part: Array, target: Array) -> Axes | None:
    """None, or those of the whole array, of its columns or of its rows. A finer choice must be clearly better."""
    every, best, least = tuple(range(part.ndim)), None, np.linalg.norm(part - target)
    for axes in (every, every[:-1], every[1:]) if part.ndim > 1 else (every,):
        if (gap := np.linalg.norm(_turned(part, target, axes) - target)) < _LEFT_OVER * least:
            best, least = axes, gap
    return best


def _turned(part: Array, target: Array, axes: Axes | None) -> Array:
    if axes is None:
        return part
    overlap = (part.conj() * target).sum(axis=axes, keepdims=True)
    return part * np.where(overlap == 0, 1, np.sign(overlap))


def _split(arrays: list[ArrayLayout], x: Array) -> list[Array]:
    ends = np.cumsum([(1 + array.is_complex).sum() for array in arrays])[:-1]
    return [array.restore(piece) for array, piece in zip(arrays, np.split(x, ends))]
