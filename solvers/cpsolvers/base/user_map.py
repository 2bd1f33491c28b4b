"""A user's own fixed-point map on NumPy arrays, as a problem and as a base map."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from cpsolvers.arrays import Array, norm
from cpsolvers.point import BaseMap, Point, Work


class MapProblem:
    """x = q(x) for real or complex arrays of the shape of `x0`, seen as flat real vectors."""

    def __init__(self, q: Callable[[Array], Any], x0: Any) -> None:
        if not callable(q):
            raise ValueError(f"q must be a function of one array, not {type(q).__name__}")
        start = np.asarray(x0)
        if start.dtype.kind not in "biufc" or start.size == 0:
            raise ValueError("x0 must be a non-empty array of numbers")
        if not np.isfinite(start).all():
            raise ValueError("x0 has a non-finite entry")
        self.q, self.shape, self.calls = q, start.shape, 0
        self.dtype = np.dtype(np.complex128 if start.dtype.kind == "c" else np.float64)
        self.start = MapPoint(self, self.flatten(start, "x0"))
        if not np.isfinite(self.start.image).all():
            index = tuple(map(int, np.argwhere(~np.isfinite(self.restore(self.start.image)))[0]))
            raise ValueError(f"q(x0) has a non-finite value, first at index {index}")

    def flatten(self, array: Any, name: str) -> Array:
        """A fresh flat real copy of an array of the problem's shape."""
        array = np.asarray(array)
        if array.dtype.kind not in "biufc":
            raise ValueError(f"{name} must be an array of numbers, not of {array.dtype}")
        if array.shape != self.shape:
            raise ValueError(f"{name} has shape {array.shape}, but x0 has shape {self.shape}")
        if array.dtype.kind == "c" and self.dtype.kind != "c":
            raise ValueError(f"{name} is complex but x0 is real; start from a complex x0")
        return np.array(array, self.dtype, order="C").reshape(-1).view(np.float64)

    def restore(self, x: Array) -> Array:
        """A fresh array of the user's shape and type, so that a q that works in place does no harm."""
        return np.array(x, np.float64).view(self.dtype).reshape(self.shape)

    def __call__(self, x: Array) -> Array:
        if not np.isfinite(x).all():
            return np.full_like(x, np.nan)
        self.calls += 1
        try:
            return self.flatten(self.q(self.restore(x)), "q(x)")
        except (OverflowError, FloatingPointError):
            return np.full_like(x, np.inf)


class MapPoint(Point):
    """An iterate of a map. The residual x - q(x) stands in for the gradient, and half its square for f."""

    has_slope = False
    f_noise = 0.0

    def __init__(self, problem: MapProblem, x: Array) -> None:
        self.problem, self._x = problem, x

    def at(self, x: Array) -> Self:
        return type(self)(self.problem, x)

    @property
    def x(self) -> Array:
        return self._x

    @cached_property
    def image(self) -> Array:
        return self.problem(self._x)

    @cached_property
    def gradient(self) -> Array:
        return self._x - self.image

    @cached_property
    def f(self) -> float:
        return 0.5 * float(self.gradient @ self.gradient)

    @property
    def gradient_norm(self) -> float:
        """|x - q(x)|, relative to the larger of |x| and the length of the very first step."""
        return norm(self.gradient) / (max(norm(self._x), norm(self.problem.start.gradient)) or 1.0)

    @property
    def work(self) -> Work:
        return Work(self.problem.calls, self.problem.calls)


@dataclass(frozen=True)
class UserMap(BaseMap):
    """The map of a `MapProblem`."""

    def __call__(self, point: MapPoint) -> MapPoint:
        return point.at(point.image)
