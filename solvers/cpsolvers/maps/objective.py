"""NGMRES and Nesterov's method as their papers define them for minimization: on the gradient of the objective."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np

from cpsolvers.accelerators.anderson import Ngmres
from cpsolvers.accelerators.momentum import Nesterov
from cpsolvers.arrays import Array, norm
from cpsolvers.base.user_map import MapPoint, MapProblem
from cpsolvers.maps.sizes import Scale
from cpsolvers.point import Method, Point

# A gradient by differences takes two values of the objective per unknown, which is too dear above this many.
_DIFFERENCES_UP_TO = 100
# If the gradient has fallen this much less than the residual, it does not vanish at x*, or is lost in rounding.
_LAG = 100


class ObjectivePoint(MapPoint):
    """An iterate of a map, with the user's objective for f."""

    has_slope, shuns_repellers = True, False

    @cached_property
    def f(self) -> float:
        return self.objective

    @property
    def f_noise(self) -> float:  # type: ignore[override]
        return 4 * self.problem.precision * abs(self.f) if self.f < inf else 0.0

    def rise_from(self, other: Point) -> float:
        return Point.rise_from(self, other)

    @property
    def _steps(self) -> Array:
        """Those of central differences, which balance truncation against rounding."""
        return self.problem.precision ** (1 / 3) * np.maximum(self.scale.sizes / self.scale.units, np.abs(self.x))

    @property
    def is_resolved(self) -> bool:
        """Whether the gradient has two digits or more, as one by differences does not close to a minimum."""
        return self.problem.gradient is not None or self.gradient_norm > 100 * self.f_noise * norm(1 / self._steps)

    @cached_property
    def gradient(self) -> Array:
        problem, units = self.problem, self.scale.units
        if self.f == inf:
            return np.full_like(self.x, np.nan)
        if problem.gradient is not None:
            return problem.layout.flatten(problem.gradient(problem.restore(self.state)), "gradient(x)") * units
        rises = [self.at(self.x + step).f - self.at(self.x - step).f for step in np.diag(self._steps)]
        return rises / (2 * self._steps)

    @cached_property
    def gradient_norm(self) -> float:
        return norm(self.gradient)


def has_gradient(problem: MapProblem) -> bool:
    """Whether the objective's gradient was given, or can be had by differences."""
    return problem.objective is not None and (bool(problem.gradient) or problem.start.x.size <= _DIFFERENCES_UP_TO)


def on_objective(method: Method, problem: MapProblem) -> Method:
    """The method as it runs on this map. Only NGMRES and Nesterov's method make use of a gradient."""
    return _OnGradient(method) if isinstance(method, Ngmres | Nesterov) and has_gradient(problem) else method


@dataclass(frozen=True)
class _OnGradient(Method):
    """The residual takes the gradient's place once that stops falling with it, as it does at a constrained minimum."""

    method: Method

    def iterates(self, start: MapPoint) -> Iterator[Point]:
        problem, point, least = start.problem, start, inf
        first = ObjectivePoint.of(problem, start.state, start.image, Scale.of(start.scale.sizes))
        for iterate in self.method.iterates(first):
            assert isinstance(iterate, ObjectivePoint)
            if not iterate.feasible_objective <= iterate.f + 100 * iterate.f_noise < inf:
                break  # the step has crossed a constraint, or left the domain
            yield (point := start.of(problem, iterate.state, iterate.image, start.scale))
            ratio = iterate.gradient_norm / (point.gradient_norm or inf)
            if not (iterate.is_resolved and ratio < _LAG * (least := min(least, ratio))):
                break
        yield from self.method.iterates(point)
