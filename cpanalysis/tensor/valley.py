"""Minima at which H has null vectors besides the scaling directions.

Such a point lies on a continuum of minima, or on the floor of a quartic valley. To tell them apart,
step along the null vectors and minimize f over the range of H. On a continuum no slope is left.
Along a quartic direction the slope goes as the cube of the step, and in a valley that is merely
flat, as the step.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.law import Law, LawKind, LawRun
from cpanalysis.engine.measurement import SAME_RATE
from cpanalysis.engine.regimes import FixedPoint, PowerLaw
from cpanalysis.engine.spectra import Curvature, Route, complement, dense_for
from cpanalysis.engine.spectra.thresholds import DENSE_UP_TO
from cpanalysis.engine.work import matrix_effort, spend, symmetric_effort
from cpanalysis.tensor.curvature import curvature_of, null_level
from cpanalysis.tensor.iteration import affordable_sweeps, objectives
from cpanalysis.tensor.linearization import Linearization, is_als, is_imputing_als
from cpsolvers import Method
from cpsolvers.engine import ModelPoint, slab_threads

# Beside x* a quartic direction is not quite null. Eigenvalues within this factor of the smallest
# are taken as null with it.
_NULL_CLUSTER = 100
# Without the matrix, null vectors are found one by one, and only so many.
_MOST_FOUND_SINGLY = 16

# The lengths of a probe. The first at whose ends Newton's method converges is taken.
_PROBE_LENGTHS = 0.04 / 4.0 ** np.arange(4)
_NEWTON_STEPS = 10
# So many random directions are probed. A slope that vanishes along all of them vanishes everywhere.
_DIRECTIONS = 3
# With more noise in its slope, as where large components cancel, any valley would look level.
_MOST_NOISE = 1e-10
# The terms of higher order shift the slope's power by less than this, over so short a probe.
_POWER_TOL = 0.25
# The slope on more quartic directions than this has too many coefficients to probe.
_MOST_QUARTIC = 3
# The flow along a quartic valley is followed from so many starts.
_FLOW_STARTS = 8

_NOT_FOLLOWED = Law(note="the point is degenerate, and the floor of its valley could not be followed")


def with_null_vectors(
    linear: Linearization, curvature: Curvature, route: Route
) -> tuple[Linearization, Curvature] | None:
    """The linearization with all the null vectors of H, and the curvature across them.

    None unless H is positive across them.
    """
    level = max(null_level(linear, curvature), _NULL_CLUSTER * abs(curvature.smallest))
    if dense_for(route, linear.size, DENSE_UP_TO):
        spend(symmetric_effort(linear.size) + matrix_effort(4 * linear.size**3))
        basis = complement(linear.null)
        values, vectors = np.linalg.eigh(basis.T @ linear.hessian.toarray() @ basis)
        if values[0] < -level or values[-1] <= level:
            return None
        linear = linear.with_flat(basis @ vectors[:, values <= level])
        return linear, curvature_of(linear, route)

    while abs(curvature.smallest) <= level and linear.flat.shape[1] < _MOST_FOUND_SINGLY:
        linear = linear.with_flat(np.column_stack([linear.flat, curvature.softest]))
        curvature = curvature_of(linear, route)
    return (linear, curvature) if curvature.smallest > level else None


class QuarticMinimum(PowerLaw):
    """f rises as the fourth power of the distance along a valley, and f - f* falls as C / k^2."""

    def __init__(self, fixed: FixedPoint, valley: "Valley", law: Law) -> None:
        super().__init__(fixed)
        self._valley = valley
        self._law = law

    @property
    def law(self) -> Law:
        return self._law

    def law_run(self) -> LawRun | None:
        if self.law.constant is None:
            return None
        start = self._valley.furthest_point()
        if start is None:
            return None
        lowest = self._valley.linear.point
        values = objectives(self.fixed.base_map, start, affordable_sweeps(lowest.problem))
        return LawRun(self.fixed.base, self.law, values - lowest.f)

    @property
    def verdict(self) -> str:
        constant = "C" if self.law.constant is None else f"{self.law.constant:.4g}"
        return (
            "x* is a quartic minimum: f rises only as the fourth power of the distance along a valley. "
            f"{self.fixed.base_map.title} has no linear rate here. "
            f"Its excess f - f* falls as {constant} / k^2 in k sweeps, "
            "so each further digit of the loadings needs a hundred times the sweeps so far."
        )


class Valley:
    """f along the null vectors `linear.flat`, minimized over the range of H."""

    def __init__(self, linear: Linearization) -> None:
        self.linear = linear
        self.dimension = linear.flat.shape[1]
        # A slope below this is rounding, or what is left of the gradient at x*.
        self._noise = 10 * (linear.point.gradient_norm + linear.point.f_noise)

    @slab_threads()
    def law(self, sweep: Method) -> Law | None:
        """A sweep's power law, or why it has none. None on a continuum, where its Jacobian decides."""
        if self._noise > _MOST_NOISE:
            return Law(note="the point is degenerate, and not known accurately enough to tell in which way")
        directions = _unit_rows(min(_DIRECTIONS, self.dimension), self.dimension)
        for length in _PROBE_LENGTHS:
            steps = length * np.multiply.outer([1, -1, 0.5, -0.5], directions)
            slopes = self._slopes(steps)
            if slopes is not None:
                break
        else:
            return _NOT_FOLLOWED

        if np.abs(slopes).max() <= self._noise:
            if self._is_level(steps[0, 0]):
                return None
            return Law(note="the point is degenerate, in a valley that is not level but too flat to follow")
        outward = np.vecdot(slopes, steps) / length
        if outward.min() < -self._noise:
            return Law(note="the point is degenerate and no minimum: f falls along a null vector of the Hessian")

        at_full_length = np.maximum(outward[:2].sum(axis=0), 1e-300)
        at_half_length = np.maximum(2 * outward[2:].sum(axis=0), 1e-300)
        powers = np.log2(at_full_length / at_half_length)
        if np.allclose(powers, 3, atol=_POWER_TOL):
            return self._quartic_law(sweep, length / 2)
        if np.allclose(powers, 1, atol=_POWER_TOL):
            return Law(note="the point is a proper minimum, in a valley so flat that rounding hides 1 - rho")
        return Law(note="the point is degenerate, and neither on a continuum of minima nor a quartic minimum")

    def floor_at(self, step: NDArray) -> ModelPoint | None:
        """The lowest point with these coordinates along the null vectors, if it is reached."""
        linear = self.linear
        null = linear.neutral
        x = linear.x + linear.flat @ step
        for _ in range(_NEWTON_STEPS):
            there = Linearization(linear.at(x), linear.active)
            there.null = null
            slope = linear.pack(there.point.slopes)
            across = np.linalg.norm(slope - null @ (null.T @ slope))
            if across <= self._noise / 10:
                return there.point
            if not across < 1:  # Newton's method has diverged
                break
            x = x - there.solve(slope)
        return None

    def furthest_point(self) -> ModelPoint | None:
        """A point on the floor, as far out as it can be followed."""
        direction = _unit_rows(1, self.dimension)[0]
        for length in _PROBE_LENGTHS:
            point = self.floor_at(2 * length * direction)
            if point is not None:
                return point
        return None

    def _slopes(self, steps: NDArray) -> NDArray | None:
        """The gradient along the floor at each of a stack of steps, if all of them are reached."""
        slopes = []
        for step in steps.reshape(-1, self.dimension):
            point = self.floor_at(step)
            if point is None:
                return None
            slopes.append(self.linear.pack(point.slopes) @ self.linear.flat)
        return np.reshape(slopes, steps.shape)

    def _is_level(self, step: NDArray) -> bool:
        """In a close fit, the residual shows a rise or a fall long after the slope has become noise."""
        here = self.linear.point
        there = self.floor_at(step)
        if there is None:
            return False
        problem = here.problem
        if not problem.data.loss.is_least_squares or problem.constraints.ridge:
            return True  # the residual does not measure f
        before = problem.data.residual_norm(here.factors)
        after = problem.data.residual_norm(there.factors)
        return abs(after - before) <= 1e-9 * before + 100 * self._noise

    def _quartic_law(self, sweep: Method, length: float) -> Law:
        """ALS follows m dy/dk = -slope(y), where m is M on the null space.

        With a cubic slope, f falls as C / k^2.
        """
        if self.dimension > _MOST_QUARTIC:
            return Law(note=f"the point is degenerate, with {self.dimension} null vectors of which some are quartic")
        slope = self._cubic_slope(length)
        if slope is None:
            return _NOT_FOLLOWED
        constants = _limits_of_flow(slope, self._mobility())
        if not np.isfinite(constants).all():
            return Law(note="the point is degenerate, and not quartic along all of its null vectors")
        if not self._moves_as_als(sweep):
            return Law(note="the minimum is quartic, and its law is derived for ALS alone")
        if not SAME_RATE.holds(constants.min(), constants.max()):
            return Law(LawKind.POWER, exponent=2.0, note="the constant depends on the start")
        return Law(LawKind.POWER, exponent=2.0, constant=float(np.median(constants)))

    def _moves_as_als(self, sweep: Method) -> bool:
        derivative = sweep.derivative(self.linear.blocks)
        if is_imputing_als(derivative):
            return self.linear.point.problem.data.is_uniform
        return is_als(derivative)

    def _cubic_slope(self, length: float) -> Callable[[NDArray], NDArray] | None:
        """The cubic term of the slope along the floor, fitted to probes of this length."""
        monomials = np.array(list(combinations_with_replacement(range(self.dimension), 3)))
        directions = _unit_rows(2 * len(monomials) - 1, self.dimension)
        lengths = np.linspace(-length, length, 6)
        slopes = self._slopes(np.multiply.outer(lengths, directions))
        if slopes is None:
            return None

        def terms(y: NDArray) -> NDArray:
            return y[:, monomials].prod(axis=2)

        cubic = np.polynomial.polynomial.polyfit(lengths, slopes.reshape(len(lengths), -1), 5)[3]
        weights = np.linalg.lstsq(terms(directions), cubic.reshape(directions.shape))[0]
        return lambda y: terms(y) @ weights

    def _mobility(self) -> NDArray:
        """The inverse of M on the null space, cut down to the directions of the valley."""
        linear = self.linear
        scalings = linear.neutral[:, : -self.dimension]
        null = np.hstack([linear.flat, scalings])
        return np.linalg.inv(null.T @ (linear.block_lower @ null))[: self.dimension, : self.dimension]


def _unit_rows(count: int, size: int) -> NDArray:
    rows = np.random.default_rng(0).standard_normal((count, size))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _limits_of_flow(slope: Callable[[NDArray], NDArray], mobility: NDArray) -> NDArray:
    """The limit of k^2 f from several starts of dy/dk = -mobility slope(y), or NaN if there is none."""
    from scipy.integrate import solve_ivp

    starts = _unit_rows(_FLOW_STARTS, len(mobility))

    def pace(_: float, scaled: NDArray) -> NDArray:
        """That of sqrt(k) y, against log(k)."""
        return scaled / 2 - (slope(scaled.reshape(starts.shape)) @ mobility.T).ravel()

    ends = solve_ivp(pace, (0, 40), starts.ravel(), "LSODA", [30, 40], rtol=1e-9, atol=1e-12).y.T
    if len(ends) < 2:
        return np.full(1, np.nan)
    earlier, later = (np.vecdot(end, slope(end)) / 4 for end in ends.reshape(2, *starts.shape))
    has_settled = (later > 0) & np.isclose(earlier, later, rtol=1e-2)
    return np.where(has_settled, later, np.nan)
