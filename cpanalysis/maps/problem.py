"""A user's own fixed-point map on NumPy arrays, as a problem and as a base map.

NGMRES and Nesterov's method as their papers define them for minimization: on the gradient of the objective.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, isfinite
from typing import Any, Self

import numpy as np

from cpanalysis.maps.scaling import (
    Scale,
    computes_in_single,
    final_sizes,
    first_sizes,
    noise_level,
    proportioned,
    steps_to_return,
)
from cpanalysis.maps.state import Alignment, ArrayLayout, alignment_at, layout_of
from cpsolvers import BaseMap, Method, Nesterov, Ngmres
from cpsolvers.engine import EPS, Array, Point, Work, configure, make_method, norm

# What functions raise outside their domain. LinAlgError is a ValueError, and PyTorch's is a RuntimeError.
_OUT_OF_DOMAIN = (ValueError, ArithmeticError, AssertionError, RuntimeError)
# An accelerator starts afresh when the units that it should use have drifted apart by this factor.
_DRIFT = 100


class MapProblem:
    """x = q(x) for states like `x0`, seen as flat real vectors. `objective` is a function that q lowers."""

    precision: float
    """The rounding unit of q's arithmetic, as far as its types and values show."""
    unrepeatable = 0.0
    """How far two values of q(x0) were apart, relative to their size, if by more than rounding."""
    gradient: Callable[[Any], Any] | None = None
    alignment: Alignment | None = None
    """If set, each value of q is given the signs or phases of its argument."""

    def __init__(self, q: Callable[[Any], Any], x0: Any, objective: Any = None, gradient: Any = None) -> None:
        for name, function in (("q", q), ("objective", objective), ("gradient", gradient)):
            if not callable(function) and (function is not None or name == "q"):
                raise ValueError(f"{name} must be a function of one array, not {type(function).__name__}")
        if gradient is not None and objective is None:
            raise ValueError("gradient is that of an objective, so give objective too")
        self.q, self.objective, self.gradient, self.calls = q, objective, gradient, 0
        self.last_error = ""
        """What q last raised."""
        x, image = self._first_step(x0)
        if not np.isfinite(image).all():
            where = np.argwhere(~np.isfinite(self.restore(image)))[0] if isinstance(self.layout, ArrayLayout) else None
            index = "" if where is None else f", first at index {tuple(map(int, where))}"
            raise ValueError(f"q(x0) has a non-finite value{index}")
        with np.errstate(all="ignore"):
            if self.precision == EPS and computes_in_single(self, x, image):
                self.precision = float(np.finfo(np.float32).eps)
            self(image)  # this moves on any state that q keeps for itself
            gap = np.abs(self(x) - image).max() / np.abs([x, image]).max()
            if gap > 1e3 * self.precision:  # a threaded sum may round differently from one call to the next
                self.unrepeatable = float(gap)
            self.start = MapPoint.of(self, x, image, Scale.of(first_sizes(self, x, image, self.precision)))

    def _first_step(self, x0: Any) -> tuple[Array, Array]:
        """x0 and q(x0). q gets doubles and stacked lists, unless it only works on x0's own types or on lists.

        If nothing works, the error of the first try reaches the caller.
        """
        failures = []
        for stack in (True, False) if isinstance(x0, list | tuple | dict) else (True,):
            for self._narrow in (False, True):
                try:
                    self.layout = layout_of(x0, stack=stack)
                    if not self._narrow or self.layout.precision(x0) > EPS:
                        return self._stepped(x0, stack)
                except (TypeError, AttributeError, IndexError, *_OUT_OF_DOMAIN) as error:
                    failures.append(error)
        raise failures[0]

    def _stepped(self, x0: Any, stack: bool) -> tuple[Array, Array]:
        if not np.isfinite(x := self.layout.flatten(x0, "x0")).all():
            raise ValueError("x0 has a non-finite entry")
        own_precision, state = self.layout.precision(x0) if self._narrow else EPS, self._called(x)
        if not _fits(self.layout, state):
            parts = state if isinstance(state, tuple) else ()
            if fitting := [k for k, part in enumerate(parts) if _fits(layout_of(x0, stack=stack, image=part), part)]:
                raise ValueError(
                    f"q returns {len(parts)} values, but must return only the next state, without the extra ones: "
                    f"use lambda x: q(x)[{fitting[0]}]"
                )
            # q may have filled in a part that x0 left open. The iteration then starts one step later.
            self.layout = layout_of(x0, stack=stack, image=state)
            state = self._called(x := self.layout.flatten(state, "q(x)"))
        image = self.layout.flatten(state, "q(x)")
        self.precision = max(self.layout.precision(state), own_precision)
        return x, image

    def _called(self, x: Array) -> Any:
        self.calls += 1
        return self.q(self.restore(x))

    def aligned(self, alignment: Alignment) -> Self:
        """The same problem, with each value of q given the signs or phases of its argument."""
        problem = copy(self)
        problem.alignment = alignment
        image = alignment(self.start.image, self.start.state)
        problem.start = MapPoint.of(problem, self.start.state, image, self.start.scale)
        return problem

    def restore(self, x: Array) -> Any:
        return self.layout.restore(x, self._narrow)

    def __call__(self, x: Array) -> Array:
        """q, with NaN outside its domain."""
        if np.isfinite(x).all():
            try:
                image = self.layout.flatten(self._called(x), "q(x)")
                return image if self.alignment is None else self.alignment(image, x)
            except _OUT_OF_DOMAIN as error:
                self.last_error = f"{type(error).__name__}: {error}"
        return np.full_like(x, np.nan)


def _fits(layout: Any, state: Any) -> bool:
    with suppress(ValueError):
        layout.flatten(state, "q(x)")
        return True
    return False


class MapPoint(Point):
    """An iterate of a map, in units that make its unknowns comparable.

    The residual x - q(x) stands in for the gradient, and half its square for f.
    """

    has_slope = False
    f_noise = 0.0
    shuns_repellers = True
    """Whether safeguards keep runs from here away from fixed points that repel q."""

    def __init__(self, problem: MapProblem, x: Array, scale: Scale) -> None:
        self.problem, self._x, self.scale = problem, x, scale

    @classmethod
    def of(cls, problem: MapProblem, state: Array, image: Array, scale: Scale) -> Self:
        """The point at a flat state in the user's units, whose image is known."""
        point = cls(problem, state / scale.units, scale)
        point.__dict__.update(state=state, image=image)
        return point

    def at(self, x: Array) -> Self:
        return type(self)(self.problem, x, self.scale)

    def rescaled(self, scale: Scale) -> Self:
        return self.of(self.problem, self.state, self.image, scale)

    @property
    def x(self) -> Array:
        return self._x

    @cached_property
    def state(self) -> Array:
        """x in the user's units."""
        return self._x * self.scale.units

    @cached_property
    def image(self) -> Array:
        """q(x) in the user's units."""
        return self.problem(self.state)

    @cached_property
    def gradient(self) -> Array:
        return (self.state - self.image) / self.scale.units

    @cached_property
    def f(self) -> float:
        return 0.5 * float(self.gradient @ self.gradient)

    @cached_property
    def gradient_norm(self) -> float:
        """The root mean square of x - q(x), with each unknown relative to its own size."""
        return self.relative(self.state - self.image)

    def relative(self, change: Array) -> float:
        return norm(change / np.maximum(self.scale.sizes, np.abs(self.state))) / change.size**0.5

    @cached_property
    def objective(self) -> float:
        """The user's, which is infinite outside its domain."""
        function = self.problem.objective
        try:
            value = 0.0 if function is None else float(function(self.problem.restore(self.state)))
        except _OUT_OF_DOMAIN:
            return inf
        return value if isfinite(value) else inf

    @cached_property
    def feasible_objective(self) -> float:
        """The same, or that of q(x) if it is higher. Beyond a constraint that q enforces, a low value is no gain."""
        if self.problem.objective is None:
            return 0.0
        return max(self.objective, self.at(self.image / self.scale.units).objective)

    def objective_rise(self, other: Any) -> float:
        """The rise of the user's objective, or 0 if there is none or rounding hides it."""
        rise = self.feasible_objective - other.feasible_objective
        rounding = 100 * self.problem.precision * min(abs(self.objective), abs(other.objective))
        return rise if abs(rise) > rounding else 0.0

    def rise_from(self, other: Any) -> float:
        return (self.objective_rise(other) if isfinite(self.f) else 0.0) or self.f - other.f

    def rebalanced(self) -> Self | None:
        sizes = np.maximum(self.scale.sizes, np.abs(self.state))
        if not (sizes > _DRIFT * self.scale.sizes).any():
            return None
        scale = Scale.of(sizes)
        change = scale.units / self.scale.units
        return self.rescaled(scale) if change.max() > _DRIFT * change.min() else None

    def up_to_signs(self) -> Self | None:
        """This point on the map without its changes of sign or phase, if that is most of what q still does here."""
        if self.problem.alignment or not (
            found := alignment_at(self.problem, self.problem.layout, self.state, self.image)
        ):
            return None
        problem = self.problem.aligned(found)
        return self.of(problem, self.state, found(self.image, self.state), self.scale)

    def resized(self) -> Self:
        """This point with the sizes that its unknowns turn out to have, if it is about the fixed point."""
        return self.rescaled(Scale.of(self._final_sizes()[0]))

    def steps_to_leave(self) -> int:
        """The plain steps that lead away from here, if this point only seems fixed since an unknown is nearly zero."""
        return steps_to_return(self.problem, self.state, self.image, self.scale.sizes) if self.shuns_repellers else 0

    def in_own_units(self) -> Self:
        """The same with each unknown in units of its size, as derivatives need."""
        sizes = proportioned(self.problem, self.state, self.image, *self._final_sizes())
        return self.rescaled(Scale(sizes, sizes))

    def _final_sizes(self) -> tuple[Array, Array]:
        problem, first = self.problem, self.problem.start.scale.sizes
        return final_sizes(problem, self.state, self.image, self.scale.sizes, first, problem.precision)

    @cached_property
    def noise(self) -> Array:
        """That of each entry of q, in the user's units."""
        sizes = np.maximum(self.scale.sizes, np.abs(self.state))
        return noise_level(self.problem, self.state, self.image, sizes, self.problem.precision)

    @property
    def work(self) -> Work:
        return Work(self.problem.calls, self.problem.calls)


class RootPoint(MapPoint):
    """An iterate from which any fixed point will do."""

    shuns_repellers = False


@dataclass(frozen=True)
class UserMap(BaseMap):
    """The map of a `MapProblem`."""

    def __call__(self, point: MapPoint) -> MapPoint:
        return point.at(point.image / point.scale.units)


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


_FOR_MAPS = (
    r"plain|(saa|sngmresr?)\d+|(aa|ngmres)(\d+|inf)|squarem|nesterov(?:-(r[fgxn]))?(?:-(s[ng1]))?(?:-d(\d+))?(-e)?"
)


def make_map_method(name: str, /, **options: Any) -> Method:
    """The accelerator of this name for a user's own map."""
    if not re.fullmatch(_FOR_MAPS, str(name).lower()):
        raise ValueError(
            f"method {name!r} does not apply to a general map; use plain, aaM, ngmresM (M a window, or inf), "
            "squarem, nesterov, saaM, sngmresM or sngmresrM"
        )
    head, dash, rest = name.lower().partition("-")
    method: Any = None if head == "plain" else make_method(f"{head}-als{dash}{rest}")
    return configure(replace(method, base=UserMap()) if method else UserMap(), name, options)
