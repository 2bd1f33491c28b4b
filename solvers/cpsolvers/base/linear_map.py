"""A map's linearization at its fixed point as a problem of its own, on which any accelerator runs as it is."""

from dataclasses import dataclass
from typing import Self

from cpsolvers.arrays import EPS, Array, LinearMap, norm
from cpsolvers.lazy import lazy
from cpsolvers.point import BaseMap, Point, Work


class LinearPoint(Point):
    """An iterate's error x. With a Hessian H, f is x^T H x / 2; without, the residual stands in for the gradient."""

    def __init__(self, jacobian: LinearMap, hessian: LinearMap | None, x: Array) -> None:
        self._jacobian, self._hessian, self._x = jacobian, hessian, x
        self.has_slope = hessian is not None

    def at(self, x: Array) -> Self:
        return type(self)(self._jacobian, self._hessian, x)

    @property
    def x(self) -> Array:
        return self._x

    @lazy
    def image(self) -> Array:
        return self._jacobian(self._x)

    @lazy
    def gradient(self) -> Array:
        return self._x - self.image if self._hessian is None else self._hessian(self._x)

    @lazy
    def f(self) -> float:
        return 0.5 * float(self.gradient @ (self._x if self.has_slope else self.gradient))

    @property
    def f_noise(self) -> float:
        return EPS * float(self._x @ self._x) * self.has_slope

    @property
    def gradient_norm(self) -> float:
        return norm(self.gradient)

    @property
    def work(self) -> Work:
        return Work(0, 0.0)


@dataclass(frozen=True)
class LinearStep(BaseMap):
    """The Jacobian of a `LinearPoint`."""

    def __call__(self, point: LinearPoint) -> LinearPoint:
        return point.at(point.image)
