"""Dogleg trust regions around Gauss-Newton and L-BFGS models (Sorber, Van Barel and De Lathauwer 2013)."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import sqrt

from cpsolvers.accelerators.quasi_newton import SecantPairs
from cpsolvers.arrays import EPS, Array, norm
from cpsolvers.method import Method
from cpsolvers.model.problem import ModelPoint
from cpsolvers.requirements import NO_BOUNDS, positive_integer
from cpsolvers.second_order.damped import GaussNewtonSteps
from cpsolvers.second_order.models import QuadraticModel, predicted_rise

# The first radius, as a share of |x|.
_FIRST_RADIUS = 0.3


@dataclass(frozen=True)
class GaussNewtonDogleg(GaussNewtonSteps, Method):
    """Undamped Gauss-Newton in a dogleg trust region."""

    @property
    def name(self) -> str:
        return "gn-dl-exact" if self.exact else "gn-dl"

    def iterates(self, start: ModelPoint) -> Iterator[ModelPoint]:
        point, radius = start, _FIRST_RADIUS * norm(start.x)
        while True:
            point, radius = _trust_region_step(point, self.model(point), radius)
            yield point


@dataclass(frozen=True)
class LbfgsDogleg(Method):
    """Limited-memory BFGS in a dogleg trust region."""

    memory: int = 10
    requires = (NO_BOUNDS,)
    name = "lbfgs-dl"

    def __post_init__(self) -> None:
        positive_integer(self.memory, "memory")

    @property
    def overhead(self) -> float:
        return 60.0 + 9 * self.memory

    def iterates(self, start: ModelPoint) -> Iterator[ModelPoint]:
        point, radius, pairs = start, _FIRST_RADIUS * norm(start.x), SecantPairs(self.memory)
        while True:
            previous = point
            point, radius = _trust_region_step(point, _SecantModel(point, pairs), radius)
            change = point.gradient - previous.gradient
            pairs.push(point.x - previous.x, change, change)
            yield point


class _SecantModel:
    def __init__(self, point: ModelPoint, pairs: SecantPairs) -> None:
        self._gradient, self._pairs = point.gradient, pairs
        self.apply = pairs.apply

    def step(self, damping: float) -> Array:
        return -self._pairs.solve(self._gradient, self._gradient)


def _trust_region_step(point: ModelPoint, model: QuadraticModel, radius: float) -> tuple[ModelPoint, float]:
    """Shrink the region until a step lowers f; return the new point and the next radius."""
    gradient = point.gradient
    curvature = float(gradient @ model.apply(gradient))
    if not curvature > 0:
        return point, radius
    newton, cauchy = model.step(0.0), -float(gradient @ gradient) / curvature * gradient
    trial_radius = radius
    while trial_radius > EPS * norm(point.x):
        step = _dogleg(cauchy, newton, trial_radius)
        trial, predicted = point.at(point.x + step), predicted_rise(model, point, step)
        gain = trial.rise_from(point) / predicted if predicted < 0 else -1.0
        if not gain >= 0.25:
            trial_radius = min(trial_radius, norm(step)) / 4
        elif gain > 0.75:
            trial_radius = max(trial_radius, 2 * norm(step))
        if gain > 0:
            return trial, trial_radius
    return point, radius


def _dogleg(cauchy: Array, newton: Array, radius: float) -> Array:
    """Where the path from 0 through `cauchy` to `newton` leaves the region, or its end."""
    if norm(newton) <= radius:
        return newton
    if norm(cauchy) >= radius:
        return cauchy * (radius / norm(cauchy))
    leg = newton - cauchy
    a, b, c = float(leg @ leg), float(cauchy @ leg), float(cauchy @ cauchy) - radius**2
    return cauchy + (sqrt(b * b - a * c) - b) / a * leg
