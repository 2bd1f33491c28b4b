"""Minima at which H has null vectors besides the scaling directions: a continuum, or the floor of a quartic valley.

To tell them apart, step along the null vectors and minimize f over the range of H. On a continuum no slope is left.
Along a quartic direction the slope goes as the cube of the step, and in a valley that is merely flat, as the step.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.law import Law, LawKind
from cpanalysis.engine.spectra import Curvature, Route, complement, dense_for
from cpanalysis.engine.spectra.thresholds import DENSE_UP_TO
from cpanalysis.tensor.curvature import curvature, null_level
from cpanalysis.tensor.linearization import Linearization
from cpsolvers.engine import ModelPoint, slab_threads

# The longest step of a probe. It is quartered until Newton's method converges at its end.
_STEP, _ATTEMPTS, _NEWTON_STEPS = 0.04, 4, 10
_DIRECTIONS = 3
# With more noise in its slope, as where large components cancel, any valley would look level.
_MOST_NOISE = 1e-10
# Without the matrix, null vectors are found one by one, and only so many.
_MOST_FOUND_SINGLY = 16
# The slope on more quartic directions than this has too many coefficients to probe.
_MOST_QUARTIC = 3

_NOT_FOLLOWED = Law(note="the point is degenerate, and the floor of its valley could not be followed")
_TOO_FLAT = Law(note="the point is degenerate, in a valley that is not level but too flat to follow")


class Flat(NamedTuple):
    """`linear` counts the further null vectors as neutral, and `curvature` is that across all of them."""

    linear: Linearization
    curvature: Curvature


def null_space(linear: Linearization, found: Curvature, route: Route) -> Flat | None:
    """The point with all its null vectors, or None unless H is positive across them."""
    level = max(null_level(linear, found), 100 * abs(found.smallest))  # a quartic direction is not quite null here
    if dense_for(route, linear.size, DENSE_UP_TO):
        basis = complement(linear.null)
        values, vectors = np.linalg.eigh(basis.T @ linear.hessian.toarray() @ basis)
        linear = Linearization(linear.point, linear.active, basis @ vectors[:, values <= level])
        return Flat(linear, curvature(linear, route)) if values[0] >= -level and values[-1] > level else None
    while abs(found.smallest) <= level and linear.flat.shape[1] < _MOST_FOUND_SINGLY:
        linear = Linearization(linear.point, linear.active, np.column_stack([linear.flat, found.softest]))
        found = curvature(linear, route)
    return Flat(linear, found) if found.smallest > level else None


class Valley:
    """f along the further null vectors, minimized over the range of H."""

    def __init__(self, linear: Linearization) -> None:
        self._linear, self.dimension = linear, linear.flat.shape[1]
        # A slope below this is rounding, or what is left of the gradient at x*.
        self._noise = 10 * (linear.point.gradient_norm + linear.point.f_noise)

    def floor_at(self, step: NDArray) -> ModelPoint | None:
        """The lowest point that has these coordinates along the null vectors, or None if it was not reached."""
        linear = self._linear
        x, null = linear.x + linear.flat @ step, linear.neutral
        for _ in range(_NEWTON_STEPS):
            there = Linearization(linear.at(x), linear.active)
            there.null = null
            slope = linear.active.restrict(linear.structure.pack(there.point.slopes))
            if (left := np.linalg.norm(slope - null @ (null.T @ slope))) <= self._noise / 10:
                return there.point
            if not left < 1:
                break
            x = x - there.solve(slope)
        return None

    def start(self) -> ModelPoint | None:
        """A point on the floor, as far out as it can be followed."""
        steps = np.multiply.outer(2 * _STEP / 4.0 ** np.arange(_ATTEMPTS), _unit_rows(1, self.dimension)[0])
        return next(filter(None, map(self.floor_at, steps)), None)

    def _slopes(self, steps: NDArray) -> NDArray | None:
        linear, slopes = self._linear, []
        for step in steps:
            if (point := self.floor_at(step)) is None:
                return None
            slopes.append(linear.active.restrict(linear.structure.pack(point.slopes)) @ linear.flat)
        return np.array(slopes)

    @slab_threads()
    def law(self) -> Law | None:
        """None on a continuum, where the law is that of the Jacobian."""
        if self._noise > _MOST_NOISE:
            return Law(note="the point is degenerate, and not known accurately enough to tell in which way")
        directions = _unit_rows(min(_DIRECTIONS, self.dimension), self.dimension)
        for length in _STEP / 4.0 ** np.arange(_ATTEMPTS):
            steps = length * np.multiply.outer([1, -1, 0.5, -0.5], directions)
            if (slopes := self._slopes(steps.reshape(-1, self.dimension))) is not None:
                break
        else:
            return _NOT_FOLLOWED
        if np.abs(slopes).max() <= self._noise:
            return None if self._is_level(steps[0, 0]) else _TOO_FLAT
        outward = np.vecdot(slopes.reshape(steps.shape), steps) / length
        powers = np.log2(np.maximum(outward[:2].sum(axis=0), 1e-300) / np.maximum(2 * outward[2:].sum(axis=0), 1e-300))
        if outward.min() < -self._noise:
            return Law(note="the point is degenerate and no minimum: f falls along a null vector of the Hessian")
        if np.allclose(powers, 3, atol=0.25):
            return self._quartic_law(length / 2)
        if np.allclose(powers, 1, atol=0.25):
            return Law(note="the point is a proper minimum, in a valley so flat that rounding hides 1 - rho")
        return Law(note="the point is degenerate, and neither on a continuum of minima nor a quartic minimum")

    def _is_level(self, step: NDArray) -> bool:
        """Where the fit is close, the relative error shows a rise or a fall long after the slope has become noise."""
        here, there = self._linear.point, self.floor_at(step)
        if there is None or here.problem.data.loss != "squares" or here.problem.constraints.ridge:
            return there is not None
        before, after = (point.problem.data.residual_norm(point.factors) for point in (here, there))
        return abs(after - before) <= 1e-9 * before + 100 * self._noise

    def _quartic_law(self, length: float) -> Law:
        """ALS follows m dy/dk = -slope(y), where m is M on the null space. With a cubic slope, f falls as C / k^2."""
        linear, size = self._linear, self.dimension
        if size > _MOST_QUARTIC:
            return Law(note=f"the point is degenerate, with {size} null vectors of which some are quartic")
        powers = np.array(list(combinations_with_replacement(range(size), 3)))
        directions = _unit_rows(2 * len(powers) - 1, size)
        lengths = np.linspace(-length, length, 6)
        if (slopes := self._slopes(np.multiply.outer(lengths, directions).reshape(-1, size))) is None:
            return _NOT_FOLLOWED
        cubic = np.polynomial.polynomial.polyfit(lengths, slopes.reshape(len(lengths), -1), 5)[3]
        weights = np.linalg.lstsq(directions[:, powers].prod(axis=2), cubic.reshape(directions.shape))[0]
        null = np.hstack([linear.flat, linear.neutral[:, : linear.neutral.shape[1] - size]])
        mobility = np.linalg.inv(null.T @ (linear.block_lower @ null))[:size, :size]
        constants = _limits_of_flow(lambda y: y[:, powers].prod(axis=2) @ weights, mobility)
        if not np.isfinite(constants).all():
            return Law(note="the point is degenerate, and not quartic along all of its null vectors")
        if constants.max() > 1.02 * constants.min():
            return Law(LawKind.POWER, exponent=2.0, note="the constant depends on the start")
        return Law(LawKind.POWER, exponent=2.0, constant=float(np.median(constants)))


def _unit_rows(count: int, size: int) -> NDArray:
    rows = np.random.default_rng(0).standard_normal((count, size))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _limits_of_flow(slope: Callable[[NDArray], NDArray], mobility: NDArray) -> NDArray:
    """k^2 f in the end, from several starts of dy/dk = -mobility slope(y). NaN where it has not settled."""
    from scipy.integrate import solve_ivp

    starts = _unit_rows(8, len(mobility))

    def pace(_: float, scaled: NDArray) -> NDArray:
        """That of sqrt(k) y, against log(k)."""
        return scaled / 2 - (slope(scaled.reshape(starts.shape)) @ mobility.T).ravel()

    ends = solve_ivp(pace, (0, 40), starts.ravel(), "LSODA", [30, 40], rtol=1e-9, atol=1e-12).y.T
    if len(ends) < 2:
        return np.full(1, np.nan)
    earlier, later = (np.vecdot(end, slope(end)) / 4 for end in ends.reshape(2, *starts.shape))
    return np.where((later > 0) & np.isclose(earlier, later, rtol=1e-2), later, np.nan)
