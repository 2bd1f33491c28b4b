"""The regime at a kink, where some loadings are zero on one side of x* and free on the other.

Near x* the sweep is piecewise linear: it minimizes the quadratic model of f block by block, with
those loadings kept nonnegative. That map has no eigenvalues, but power iteration on it shows the
rate from each start.
"""

from dataclasses import replace
from math import exp, inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.law import Law, LawKind
from cpanalysis.engine.measurement import SAME_RATE, Margin, mean_fall
from cpanalysis.engine.regimes import FixedPoint, Kink
from cpanalysis.engine.runs import Neighbourhood
from cpanalysis.engine.spectra import Action, without
from cpanalysis.tensor.components import about_minimum
from cpanalysis.tensor.curvature import gradient_floor
from cpanalysis.tensor.iteration import affordable_sweeps
from cpanalysis.tensor.linearization import Linearization
from cpanalysis.wording import supported, sweeps
from cpsolvers import Method
from cpsolvers.engine import Equations, NonnegativeEquations, Splitting, Sweep, scaled, slab_threads

KINK_BUDGET = 2.0
"""The effort after which no further side of a kink is tried, once the fewest have been."""
_FEWEST_SIDES = 4
_MOST_SIDES = 16

# Power iteration doubles in length, from the fewest sweeps, until the rate has settled.
_FEWEST_SWEEPS = 20
_MOST_SWEEPS = 5000
_SETTLED = Margin(1 + 2e-4)
# Beside an error of norm 1, a loading or a multiplier of this size is as good as infinite.
_FAR = 1e4
# A sweep that shrinks an error to this has ended it: what is left is the rounding of such loadings.
_ANNIHILATED = 1e-9

# Real runs start this close, relatively, so that no other loading meets or leaves zero.
_RADIUS = 1e-6
# Their starts have this much of a random direction, which keeps them on the slowest side.
_SCATTER = 1e-2


class _Sides(NamedTuple):
    law: Law
    slowest: NDArray | None = None
    """The error that dies away slowest, on all the entries."""


class TensorKink(Kink):
    """A minimum at which the entries `weak` have the value zero and the multiplier zero."""

    def __init__(self, fixed: FixedPoint, linear: Linearization, weak: NDArray) -> None:
        super().__init__(fixed)
        self._linear = linear
        self._weak = weak
        self._known: dict[Method, _Sides] = {}

    def law_of(self, method: Method) -> Law:
        return self._sides(method).law

    def slowest_side(self, method: Method, seed: int | None) -> Neighbourhood | None:
        slowest = self._sides(method).slowest
        if slowest is None:
            return None
        point = self._linear.point
        moving = self._linear.active.free | self._weak

        def beside(error: NDArray) -> NDArray:
            return slowest + _SCATTER * moving * error / np.linalg.norm(error)

        radius = _RADIUS * float(np.linalg.norm(point.x))
        max_iter = 2 * affordable_sweeps(point.problem)
        return Neighbourhood(point.x, point.at, beside, radius, gradient_floor(point), max_iter, seed)

    @property
    def verdict(self) -> str:
        law = self.law
        if law.kind is LawKind.UNKNOWN:
            return f"No rate: {law.note}."
        return (
            f"{about_minimum(law.dimension)} It is a kink: at {int(self._weak.sum())} of the loadings, "
            "both the value and the slope of f are zero. "
            f"{self.fixed.base_map.title} converges to it {_speeds(law)}."
        )

    def _sides(self, method: Method) -> _Sides:
        if not isinstance(method, Sweep):
            return _Sides(Law(note="at a kink only a plain sweep has one"))
        if method not in self._known:
            self._known[method] = self._try_sides(method)
        return self._known[method]

    @slab_threads()
    def _try_sides(self, sweep: Sweep) -> _Sides:
        """Power iteration from random errors. Its seed is fixed, as the law belongs to the point."""
        linear = self._linear
        splitting = sweep.derivative(linear.interior.blocks)
        if splitting is None or sweep.is_interior:
            return _Sides(Law(note=f"the point is a kink, near which {sweep.title.lower()} is not piecewise linear"))
        step = linear.counted(_piecewise_linear(linear, self._weak, sweep, splitting))
        budget = scaled(KINK_BUDGET)

        rng = np.random.default_rng(0)
        ends: list[_End] = []
        spent = 0.0
        while len(ends) < _FEWEST_SIDES or (len(ends) < _MOST_SIDES and spent < budget):
            error = rng.standard_normal(len(self._weak))
            feasible = np.where(self._weak, np.abs(error), error * linear.active.free)
            end = _power_iteration(step, feasible)
            if end is None:
                return _Sides(Law(note="the point is a kink, from some sides of which no linear rate shows"))
            ends.append(end)
            spent += end.sweeps * linear.product_effort

        fastest = min(ends, key=lambda end: end.rate)
        slowest = max(ends, key=lambda end: end.rate)
        dimension = linear.flat.shape[1]
        if not slowest.rate:
            return _Sides(Law(LawKind.SUPERLINEAR, dimension=dimension), slowest.error)
        return _Sides(Law(LawKind.LINEAR, (fastest.rate, slowest.rate), dimension=dimension), slowest.error)


def _piecewise_linear(linear: Linearization, weak: NDArray, sweep: Sweep, splitting: Splitting) -> Action:
    """The sweep on errors of any size.

    The real block update serves, if the positive loadings and multipliers are put so far from zero
    that they stay positive.
    """
    active = linear.active
    loadings = linear.structure.unpack(_FAR * (active.free & ~weak))
    multipliers = linear.structure.unpack(_FAR * (~active.free & ~weak))
    project = without(active.embed(linear.null.T).T)

    def rule(mode: int, equations: Equations, block: NDArray) -> NDArray:
        if mode not in linear.point.problem.constraints.nonnegative:
            return sweep.update(mode, equations, block)
        gram, rhs = equations
        pressure = multipliers[mode] * linear.point.stiffness(mode).max()
        shifted = NonnegativeEquations(gram, rhs + gram.apply(loadings[mode]) - pressure)
        return sweep.update(mode, shifted, block + loadings[mode]) - loadings[mode]

    swept = replace(splitting, rule=rule)
    return lambda error: project(swept(error))


class _End(NamedTuple):
    """Where power iteration ended."""

    rate: float
    error: NDArray
    sweeps: int


def _power_iteration(step: Action, error: NDArray) -> _End | None:
    """None if the rate does not settle below 1."""
    error = error / np.linalg.norm(error)
    logarithms = [0.0]
    fall = inf
    while True:
        done = len(logarithms) - 1
        for count in range(done, max(_FEWEST_SWEEPS, 2 * done)):
            image = step(error)
            size = np.linalg.norm(image)
            if size < _ANNIHILATED:
                return _End(0.0, error, count)
            error = image / size
            logarithms.append(logarithms[-1] + np.log(size))
        earlier = fall
        fall = mean_fall(logarithms)
        if _SETTLED.holds(earlier, fall) or len(logarithms) > _MOST_SWEEPS:
            break
    if fall > 0 and SAME_RATE.holds(earlier, fall):
        return _End(exp(-fall), error, len(logarithms) - 1)
    return None


def _speeds(law: Law) -> str:
    if law.rho_range is None:
        return "superlinearly"
    low, high = (supported(rho, None, 4) for rho in law.rho_range)
    if law.rho is not None:
        return f"with factor {high} from every side that was tried: {sweeps(law.rho)} sweeps per digit"
    pace = " to ".join(map(sweeps, law.rho_range))
    return f"with a factor from {low} to {high}, depending on the side from which it comes: {pace} sweeps per digit"
