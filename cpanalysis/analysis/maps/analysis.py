"""`analyze_map`: the whole analysis for any fixed-point map that is smooth at its fixed point."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.analysis.advice import Advice
from cpanalysis.analysis.forecast import Forecaster
from cpanalysis.analysis.maps.given import (
    GivenDerivative,
    as_jacobian,
    is_function,
    listed_directions,
    neutral_basis,
)
from cpanalysis.analysis.maps.locate import fixed_point
from cpanalysis.analysis.on_demand import OnDemand
from cpanalysis.analysis.outlook import Outlook
from cpanalysis.analysis.runs import FORECASTS, NONSTATIONARY, MeasuredRun, Testbed
from cpanalysis.analysis.spectral import SpectralAnalysis, as_count
from cpanalysis.fitting.seeds import generator
from cpanalysis.linear.derivative import Derivative, Weighted, best_weighted
from cpanalysis.linear.differences import ROUGH, Differences
from cpanalysis.linear.krylov import start_vector
from cpanalysis.linear.map_spectrum import MapSpectrum
from cpanalysis.linear.operator import Operator, from_matrix, quotient, without
from cpanalysis.linear.spectrum import DENSE_UP_TO
from cpanalysis.linear.transient import Transient, transient
from cpsolvers.engine import MapPoint, MapProblem, Scale, make_map_method, outward
from cptheory import ConvergenceError, measure_rate


class MapAnalysis(SpectralAnalysis):
    """The analysis of a map at the fixed point `x`, which is kept whatever becomes of the parts that follow."""

    _accuracy = 0.0

    def __init__(self, point: MapPoint, jacobian: Any, jvp: Any, neutral: Any, seed: int | None) -> None:
        self._found, self._jacobian, self._jvp, self._neutral, self._seed = point, jacobian, jvp, neutral, seed
        self.x = point.problem.restore(point.state)
        self.residual = point.gradient_norm
        """The root mean square of x - q(x), with each unknown relative to its own size."""

    @cached_property
    def _point(self) -> MapPoint:
        with np.errstate(all="ignore"):
            return self._found.in_own_units()

    @cached_property
    def _differences(self) -> Differences:
        return Differences(self._point)

    @cached_property
    def _derivative(self) -> Derivative:
        if self._jacobian is None and self._jvp is None:
            return self._differences
        given = GivenDerivative(self._point, self._jacobian, self._jvp)
        with suppress(ConvergenceError):
            given.check_against(self._differences)
        return given

    @cached_property
    def _operator(self) -> Weighted:
        return best_weighted(self._derivative)

    @cached_property
    def _directions(self) -> NDArray:
        return neutral_basis(self._point, self._neutral, self._operator)

    @cached_property
    def _floor(self) -> float:
        """The residual that q's own rounding leaves."""
        return max(2 * self.residual, self._point.relative(self._point.noise), 2e-16)

    @cached_property
    def _given(self) -> MapSpectrum:  # type: ignore[override]
        point, curvature = self._point, 0.0
        with suppress(ConvergenceError):
            curvature = self._differences.curvature
        residual = float(((np.abs(point.state - point.image) + point.noise) / point.scale.sizes).max())
        return MapSpectrum(self._operator, self._directions, curvature * residual)

    @cached_property
    def jacobian(self) -> Operator | None:  # type: ignore[override]
        """q' in the user's units, on interleaved real and imaginary parts if complex; None if q has none."""
        try:
            if self._found.x.size <= DENSE_UP_TO:
                return from_matrix(self._derivative.entries[0])
            return Weighted(self._derivative, np.ones_like(self._found.x))
        except ConvergenceError:
            return None

    @property
    def jacobian_error(self) -> float | None:
        """The error of a numerical Jacobian's products, relative to the sizes of the unknowns. Otherwise None."""
        if self._jacobian is not None or self._jvp is not None:
            return None
        _ = self.point  # which makes the products
        return self._operator.error if "_operator" in self.__dict__ else None

    @property
    def _is_rough(self) -> bool:
        return isinstance(self._derivative, Differences) and self._operator.error > ROUGH

    def _why_uncertain(self) -> str:
        rough = "q is not smooth at its fixed point, or is noisy; if it has a Jacobian, pass `jacobian` or `jvp`"
        return rough if self._is_rough else super()._why_uncertain()

    def _transient(self) -> Transient | None:
        """That of the error of x0, or else of a generic one."""
        if self._is_rough:
            return None
        operator, found = self._operator, self._found
        apply, project = quotient(operator, self._directions), without(self._directions)
        errors = (found.problem.start.state - found.state) / operator.weights, start_vector(found.x.size)
        return next(filter(None, (transient(apply, project(e), self.rho, operator.weights) for e in errors)), None)

    @cached_property
    def _testbed(self) -> Testbed:
        """Starts are far enough out to clear q's noise, and near enough to stay inside its kinks."""
        weights, sizes = self._operator.weights, self._point.scale.sizes
        point = self._point.rescaled(Scale(sizes, weights))
        reach = 1e-4
        with suppress(ConvergenceError):
            reach = min(reach, max(100 * self._differences.step, 1e-8))
        reach = float(np.clip(1e6 * self._floor, reach, 0.1) * np.linalg.norm(sizes / weights))
        at, slowest = partial(_inside, point), self._given.leading.vector.real
        return Testbed(point.x, at, without(self._directions), reach, self._floor, 5000, self._seed, slowest)

    @property
    def _linearization(self) -> tuple[Operator, NDArray]:
        return self._operator, self._directions

    @cached_property
    def _outlook(self) -> Outlook | None:
        """Only where products use the assembled Jacobian, so that a forecast takes no evaluation of q."""
        if not self.rates or not self._operator.is_assembled:
            return None
        forecaster = Forecaster(self._operator.apply, None, lambda k: self._testbed.direction(k, FORECASTS))
        return Outlook(forecaster, make_map_method, 1e-5, self.rates["saa1"].iterations_per_digit or 0)

    @cached_property
    def runs(self) -> Mapping[str, MeasuredRun]:
        return OnDemand([*self.rates, *dict(NONSTATIONARY)] if self.rates else [], self._run)

    def _run(self, name: str) -> MeasuredRun:
        options: dict[str, Any] = {} if name in (self.base, "nesterov") else {"safeguard": False}
        if name not in self.rates:
            reference = self.rates[dict(NONSTATIONARY)[name]]
            return self._testbed.nonstationary(make_map_method(name, **options), reference, options)
        rate, testbed = self.rates[name], self._testbed
        options |= rate.options
        if self.transient is not None and rate.rho is not None:  # the run must outlast it
            history = testbed.run(make_map_method(name, **options), 0, 2 * self.transient.iterations)
            estimate = measure_rate(history.gradient_norm, floor=testbed.floor, multiplicity=rate.multiplicity)
            return MeasuredRun(rate.rho, estimate.rho, history, options, note=estimate.note)
        if self._floor > 1e-10:  # with so few digits, none can be spared for errors that may pile up
            testbed = replace(testbed, floor=testbed.floor / max(1.0, rate.iterations_per_digit or 1.0))
        return testbed.stationary(lambda: make_map_method(name, **options), rate, options)

    def advice(self, tol: float = 1e-10) -> Advice | None:
        """The methods of `runs`, by the time that they take to reach `tol`, or the floor of q's arithmetic."""
        floor = float(f"{30 * self._floor:.0e}") if self.rates and tol > 0 else tol
        return super().advice(max(tol, min(floor, 0.1)))

    def _own_fields(self) -> dict[str, Any]:
        own = {"unknowns": self._found.x.size, "residual": self.residual, "jacobian_error": self.jacobian_error}
        return super()._own_fields() | own


def _inside(fixed: MapPoint, x: NDArray) -> MapPoint:
    """The start at x or, if that is beyond an edge of q's domain on which x* lies, one on the inner side."""
    with np.errstate(all="ignore"):
        if np.isfinite((start := fixed.at(x)).image).all():
            return start
    return fixed.at(fixed.x + outward(fixed.x, np.abs(x - fixed.x)))


def analyze_map(
    q: Callable[[Any], Any],
    x0: Any,
    *,
    jacobian: Any = None,
    jvp: Callable[[Any, Any], Any] | None = None,
    neutral: Any = 0,
    max_iter: int = 10_000,
    seed: int | None = 0,
) -> MapAnalysis:
    """Find the fixed point of q from x0. Rates and runs follow on first use.

    Args:
        q: Takes a state like `x0` to another: an array, or a tuple, list or dict of arrays.
        jacobian: q' on the flattened state, or a function of x that gives it. By default, finite differences.
        jvp: In place of `jacobian`, a function (x, v) -> q'(x) v.
        neutral: Directions along which the fixed points form a continuum: their number, the states themselves,
            or a function of x* that gives them.
        max_iter: Limits each attempt at the fixed point.
        seed: Seeds the starts of the measured runs.
    """
    generator(seed)
    problem = MapProblem(q, x0)
    _check_early(problem, jacobian, jvp, neutral)
    with np.errstate(all="ignore"):
        return MapAnalysis(fixed_point(problem.start, max_iter), jacobian, jvp, neutral, seed)


def _check_early(problem: MapProblem, jacobian: Any, jvp: Any, neutral: Any) -> None:
    """Refuse what can be seen to be wrong before any work is done."""
    if jacobian is not None and jvp is not None:
        raise ValueError("give either jacobian or jvp, not both")
    if jvp is not None and not callable(jvp):
        raise ValueError(f"jvp must be a function of x and v, not {type(jvp).__name__}")
    if jacobian is not None and not is_function(jacobian):
        as_jacobian(problem, jacobian)
    if isinstance(neutral, Integral):
        as_count(neutral, problem.start.x.size)
    elif not callable(neutral):
        listed_directions(problem, neutral)
