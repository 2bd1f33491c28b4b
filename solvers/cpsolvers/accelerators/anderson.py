"""Acceleration with least-squares coefficients: AA(m) and NGMRES(m), for any window up to infinity."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf
from typing import Any

from cpsolvers.accelerators.safeguard import CURVATURE, Safeguard, StepControl
from cpsolvers.accelerators.window import Window
from cpsolvers.line_search import SEARCH_OVERHEAD, require_curvature
from cpsolvers.method import BaseMap, Method
from cpsolvers.point import Point
from cpsolvers.requirements import require

# The pairs that an unlimited window is taken to hold, since the old ones go as they become dependent.
_USUAL_WINDOW = 30


@dataclass(frozen=True)
class Anderson(Method):
    """Anderson acceleration, AA(m), which combines the last steps so as to make the residual x - q(x) least.
    When the safeguard refuses a step, only the older half of the window is forgotten. A window that was emptied could
    refill and be refused in turn for ever, which would make the method AA(1).

    Attributes:
        base: The map q.
        window: The number m of earlier steps that are kept. It may be infinite.
        safeguard: Whether a step must pass a line search.
        curvature: The constant in the curvature condition of that search.

    Example:
        >>> method = cpsolvers.Anderson(cpsolvers.Als(), window=5)
        >>> cpa.fit(cpa.gallery.random_cp((4, 4, 4), 1), 1, method).status == "converged"
        True

    References:
        De Sterck and He, arXiv:2007.01996, equations (1.5) and (1.7).
    """

    base: BaseMap
    window: float
    safeguard: bool = True
    curvature: float = CURVATURE

    def __post_init__(self) -> None:
        require(self.window >= 1, "the window of Anderson acceleration", "at least 1", self.window)
        require_curvature(self.curvature)

    @property
    def needs_gradient(self) -> bool:
        return self.safeguard

    @property
    def name(self) -> str:
        return f"aa{self.window:.0f}{self.base.suffix}"

    @property
    def words(self) -> str:
        return f"Anderson, {_window_in_words(self.window)}"

    @property
    def overhead(self) -> float:
        return _overhead(self.base, self.window, self.safeguard)

    def iterates(self, start: Point) -> Iterator[Point]:
        window = Window(len(start.x), self.window)
        guard = Safeguard(start, self.safeguard, self.curvature)
        # An eigenvalue mu of q' has the gain mu / (1 - mu), which is below -1 if mu is beyond 1.
        step = StepControl(self.base, start, guard, lambda: window.least_gain() < -1)
        point = start
        earlier = None
        while True:
            plain = self.base(point)
            residual = point.x - plain.x
            if earlier is not None:
                window.push(residual - earlier[0], plain.x - earlier[1])
            earlier = residual, plain.x
            accepted = step(point, plain, window.correction(residual)) if len(window) else None
            if accepted is None:
                window.forget_older_half()
            point = accepted or plain
            yield point


@dataclass(frozen=True)
class Ngmres(Method):
    """Nonlinear GMRES, NGMRES(m), which combines a plain step with the last iterates so as to make the gradient least.

    Attributes:
        base: The map q.
        window: The number m of earlier iterates that are kept. It may be infinite.
        safeguard: Whether a step must pass a line search. A step that is refused empties the window.
        curvature: The constant in the curvature condition of that search.

    Example:
        >>> method = cpsolvers.Ngmres(cpsolvers.Als(), window=5)
        >>> cpa.fit(cpa.gallery.random_cp((4, 4, 4), 1), 1, method).status == "converged"
        True

    References:
        De Sterck and He, arXiv:2007.01996, equations (1.6) and (1.9).
    """

    base: BaseMap
    window: float
    safeguard: bool = True
    curvature: float = CURVATURE
    cost = 7.0

    def __post_init__(self) -> None:
        require(self.window >= 0, "the window of NGMRES", "at least 0", self.window)
        require_curvature(self.curvature)

    @property
    def name(self) -> str:
        return f"ngmres{self.window:.0f}{self.base.suffix}"

    @property
    def words(self) -> str:
        return f"NGMRES, {_window_in_words(self.window)}"

    @property
    def overhead(self) -> float:
        """The newest pair is fitted into the window twice: on trial, and then for good."""
        return _overhead(self.base, 2 * self.window, self.safeguard)

    @property
    def reference(self) -> str:
        return "sngmres1" if self.window == 1 else "saa1"

    def studied_options(self, *, has_objective: bool) -> dict[str, Any]:
        # On a gradient it keeps its safeguard, or it can stagnate.
        own = {} if has_objective else {"safeguard": False}
        return self._studied_base(has_objective=has_objective) | own

    def iterates(self, start: Point) -> Iterator[Point]:
        window = Window(len(start.x), self.window)
        guard = Safeguard(start, self.safeguard, self.curvature)
        step = StepControl(self.base, start, guard, lambda: window.least_gain() < 0)  # the gain is 1 / (1 - mu)
        point = start
        while True:
            gradient = point.gradient
            plain = self.base(point)
            newest = plain.gradient - gradient, plain.x - point.x
            accepted = step(point, plain, window.correction(plain.gradient, newest))
            if accepted is None:
                window.clear()
            else:
                window.push(accepted.gradient - gradient, accepted.x - point.x)
            point = accepted or plain
            yield point


def _window_in_words(window: float) -> str:
    return "unlimited window" if window == inf else f"window {window:.0f}"


def _overhead(base: BaseMap, window: float, safeguard: bool) -> float:
    """The differences and the step, about one operation for each pair in the window, and any line search."""
    search = SEARCH_OVERHEAD if safeguard else 0.0
    return base.overhead + 15 + min(window, _USUAL_WINDOW) + search
