"""The iteration seam: what an accelerator may ask of an iterate, and what a method is."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from typing import Any, NamedTuple, Self

from cpsolvers.arrays import Array, LinearMap
from cpsolvers.requirements import Requirement


class Work(NamedTuple):
    """The effort spent on a problem so far."""

    passes: int
    """Passes over the tensor, or calls of a user's map."""
    evaluations: float
    """All the arithmetic, in units of one evaluation of the objective."""


class Point(ABC):
    """An iterate, as a flat real vector `x`. It is never changed, and evaluates things on first use."""

    has_slope: bool
    """Whether `gradient` is the derivative of `f`, as line searches need."""
    is_gradient_dear = False
    """Whether it takes work that a step of the base map does not."""
    shuns_repellers = False
    """Whether safeguards must keep a run away from fixed points that repel q, which no slope would reveal."""

    @property
    @abstractmethod
    def x(self) -> Array: ...

    @property
    @abstractmethod
    def f(self) -> float:
        """The objective."""

    @property
    def penalty(self) -> float:
        """The part of f that is due to a ridge."""
        return 0.0

    @property
    def misfit(self) -> float:
        return self.f - self.penalty

    @property
    @abstractmethod
    def f_noise(self) -> float:
        """A bound on the rounding error in `f`."""

    @property
    @abstractmethod
    def gradient(self) -> Array:
        """The vector that vanishes at a solution."""

    @property
    @abstractmethod
    def gradient_norm(self) -> float:
        """The measure that the tolerance bounds."""

    @property
    @abstractmethod
    def work(self) -> Work: ...

    @abstractmethod
    def at(self, x: Array) -> Self:
        """Another point of the same problem."""

    def extrapolated(self, earlier: Self, beta: float) -> Self:
        """The point at x + beta (x - earlier.x)."""
        return self.at(self.x + beta * (self.x - earlier.x))

    def rebalanced(self) -> "Point | None":
        """An equivalent point to restart from, if this one has drifted too far along the neutral directions."""
        return None

    def twin(self) -> Self:
        """This point again, for a method that returns to it on purpose rather than for want of a step."""
        return copy(self)

    def rise_from(self, other: "Point") -> float:
        """f here minus f there, accurate even where the two values agree to rounding.

        Close to a solution the trapezoid rule on the gradient takes over. It is exact for a quadratic, so
        restarts, line searches and trust regions keep working until the gradient itself is rounding error.
        """
        rise = self.f - other.f
        if not self.has_slope or not abs(rise) <= 30 * self.f_noise:
            return rise
        return float(self._mean_slope(other) @ (self.x - other.x))

    def objective_rise(self, other: Any) -> float:
        """The rise of an objective that is known although its slope is not. It is 0 if there is no such objective."""
        return 0.0

    def _mean_slope(self, other: "Point") -> Array:
        return (self.gradient + other.gradient) / 2


class Method(ABC):
    """Frozen settings that can step. Stopping, history and timing belong to the driver."""

    check_every = 1
    """The spacing of the iterates at which the gradient comes at little or no extra cost."""
    needs_gradient = True
    """If not, and the gradient takes a pass of its own, it is checked only now and then until `tol` is near."""
    cost = 2.0
    """The time of an iteration with its gradient, roughly, in sweeps."""

    @abstractmethod
    def iterates(self, start: Any) -> Iterator[Point]:
        """Generate the iterates of the method.

        Args:
            start: The point at which the method starts.

        Returns:
            The points after `start`. To repeat a point says that no step was found, and to end says that the method
            diverges.
        """

    @property
    def base_map(self) -> "BaseMap | None":
        """The map q, if the method is q itself or only ever calls it."""
        return getattr(self, "base", None)

    @property
    def requires(self) -> tuple[Requirement, ...]:
        """What the problem must be like. An accelerator requires what its base map does."""
        return base.requires if (base := getattr(self, "base", None)) else ()

    @property
    def is_interior(self) -> bool:
        """Whether its iterates stay positive, so that they approach a loading of zero but never reach it."""
        return bool((base := getattr(self, "base", None)) and base.is_interior)

    def unmet(self, problem: Any) -> Requirement | None:
        """Check whether the method can take a problem.

        Args:
            problem: The problem.

        Returns:
            The first requirement that it fails, or None.
        """
        return next((requirement for requirement in self.requires if not requirement.holds(problem)), None)

    def derivative(self, hessian: Any) -> LinearMap | None:
        """Differentiate a step at a minimum, for a method whose step is one fixed smooth map q.

        Args:
            hessian: The Hessian of the objective at the minimum.

        Returns:
            The product with the Jacobian q', or None if there is no formula for it. The step is then differentiated
            numerically.

        Raises:
            ValueError: If the method is not one fixed smooth map.
        """
        raise ValueError(
            f"{type(self).__name__} with these settings is not one fixed smooth map, so it has no Jacobian "
            "and no rate of its own; its factor can only be measured"
        )


class BaseMap(Method):
    """A fixed-point map q. Iterating it is a method, and every accelerator accepts it."""

    def __init_subclass__(cls) -> None:
        """A subclass that changes the step does not inherit the derivative of another step."""
        if {"__call__", "update", "equations"} & vars(cls).keys() and "derivative" not in vars(cls):
            cls.derivative = BaseMap.derivative  # type: ignore[method-assign]

    @property
    def base_map(self) -> "BaseMap":
        return self

    def derivative(self, hessian: Any) -> LinearMap | None:
        return None

    @abstractmethod
    def __call__(self, point: Any) -> Point:
        """q at a point."""

    def iterates(self, start: Point) -> Iterator[Point]:
        point = start
        while True:
            point = self(point)
            yield point
