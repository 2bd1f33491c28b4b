"""Numerical differentiation of a map, with the error of each product."""

from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpanalysis.maps.derivative import Derivative
from cpsolvers.engine import MapPoint, outward
from cptheory import ConvergenceError

ROUGH = 1e-3
"""A derivative with a larger error than this has met a kink or noise."""

# Steps, relative to the sizes of the unknowns.
_SHRINK = 8.0
_STEPS = 2.0**-5 / _SHRINK ** np.arange(14)
_POOR = 1e-5
# A change of slope below this is left to the error of the rate.
_SLIGHT = 1e-6
# Five points, in steps from x, with the weights of the fourth-order derivative. One side serves at a domain's edge.
_STENCILS = (
    (np.array([-2, -1, 0, 1, 2]) / 2, np.array([1, -8, 0, 8, -1]) / 6),
    (np.array([0, 1, 2, 3, 4]) / 2, np.array([-25, 48, -36, 16, -3]) / 6),
    (np.array([0, -1, -2, -3, -4]) / 2, np.array([25, -48, 36, -16, 3]) / 6),
)
# The second, third and fourth differences. A kink anywhere among the points shows in one of the last two.
_DIFFERENCES = np.array([[1, 0, -2, 0, 1], [-1, 2, 0, -2, 1], [1, -4, 6, -4, 1]])


class _Trial(NamedTuple):
    """A directional derivative at one step, in units of the unknowns' sizes."""

    step: float
    slope: NDArray
    errors: NDArray
    curvature: float
    noise: float
    """The part of the error that is due to q's rounding."""

    @property
    def error(self) -> float:
        return float(self.errors.max())


def _best(trials: list[_Trial | None]) -> _Trial:
    """The most accurate of those that no later one, with its shorter step, contradicts.

    If q has another slope very close to x*, a long step misses that slope and shows only a small error. But where an
    inner solver stops erratically, a short step can look smooth by chance. So a step counts only if q stays smooth
    below it.
    """
    made = [trial for trial in trials if trial]
    if not made:
        raise ConvergenceError("q is not finite on either side of its fixed point, so it cannot be differentiated")
    witnesses = [
        trial
        for index, trial in enumerate(made)
        if all(later.error <= _SHRINK * max(trial.error, later.noise) for later in made[index + 1 :])
    ]
    upheld = [
        trial
        for trial in made
        if all(
            np.abs(trial.slope - later.slope).max() <= 2 * (trial.error + later.error)
            for later in witnesses
            if later.step < trial.step
        )
    ]
    return min(upheld, key=lambda trial: trial.error)


class Differences(Derivative):
    """Each product checks that q is smooth across its own step, and shortens the step until it is."""

    def __init__(self, point: MapPoint) -> None:
        super().__init__(point.scale.sizes)
        self._q, self._x, self._image = point.problem, point.state, point.image
        self._noise = point.noise / self.sizes
        # Where q vanishes, its rounding error grows with the step, beyond the distance at which it was measured.
        self._growing_noise = np.where(np.abs(self._image) < 1e-3 * self.sizes, np.minimum(4e3 * self._noise, 1e-6), 0)
        probe = outward(self._x, np.ones_like(self._x))
        trials = [self._trial(probe, step) for step in _STEPS]
        self._usual = usual = _best(trials)
        self.step, self.curvature = usual.step, 4 * usual.curvature * (usual.error < ROUGH)
        """The usual step, and about the most that q'' may be if it exists, both relative to the unknowns' sizes."""
        level = [t for t in trials if t and max(30 * t.noise, usual.error / 2) < t.error <= 2 * usual.error]
        self.has_kink = usual.error > _SLIGHT and len(level) > 1
        """Whether the error stays level as the step shrinks. For a smooth q it falls until it meets the noise."""

    def product(self, direction: NDArray) -> tuple[NDArray, NDArray]:
        relative = direction / self.sizes
        length = float(np.abs(relative).max())
        if length == 0:
            return np.zeros_like(direction), np.zeros_like(direction)
        trials, is_smooth = list[_Trial | None](), self._usual.error < _POOR
        # If the usual step is poor, that may be for a kink which this direction does not meet.
        for step in _STEPS[self.step >= _STEPS] if is_smooth else _STEPS:
            trials.append(trial := self._trial(relative / length, step))
            if is_smooth and step == self.step and trial and trial.error > _POOR:
                # A direction that q hardly feels may need a longer step to get clear of an inner solver's noise.
                trials[:0] = [self._trial(relative / length, longer) for longer in _STEPS[step < _STEPS][-2:]]
            least = min((made.error for made in trials if made), default=inf)
            good_enough = 4 * max(min(self._usual.error, 1e-9), _SHRINK * self._noise.max() / step)
            is_past_best = is_smooth and least <= 4 * self._usual.error and trial is not None and trial.error > least
            if step <= self.step and (least <= good_enough or is_past_best):
                break
        best = _best(trials)
        return length * self.sizes * best.slope, length * self.sizes * best.errors

    def _trial(self, direction: NDArray, step: float) -> _Trial | None:
        stride = step * self.sizes * direction
        for offsets, weights in _STENCILS:
            with np.errstate(all="ignore"):
                values = np.array([self._q(self._x + offset * stride) if offset else self._image for offset in offsets])
                changes = (values - self._image) / (step * self.sizes)
            if np.isfinite(changes).all():
                second, third, fourth = np.abs(_DIFFERENCES @ changes)
                noise = self._noise / step + (self._q.precision + self._growing_noise) * np.abs(changes).max(axis=0)
                noise *= np.abs(weights).sum()
                return _Trial(step, weights @ changes, third + fourth + noise, float(second.max()) / step, noise.max())
        return None

    def exact_zeros(self) -> NDArray:
        """Those that even a huge step leaves at zero. A short one cannot tell them from entries lost in rounding."""
        zeros = self.entries[0] == 0
        strides = 1e6 * outward(self._x, self.sizes)
        with np.errstate(all="ignore"):
            for column in np.flatnonzero(zeros.any(axis=0)).tolist():
                zeros[:, column] &= self._q(self._x + np.eye(1, len(strides), column)[0] * strides) == self._image
        return zeros
