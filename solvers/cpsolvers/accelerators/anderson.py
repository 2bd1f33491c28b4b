"""Acceleration with least-squares coefficients: AA(m) and NGMRES(m), for any window up to infinity."""

from collections.abc import Iterator
from dataclasses import dataclass

from cpsolvers.accelerators.safeguard import CURVATURE, Safeguard
from cpsolvers.accelerators.step_control import StepControl
from cpsolvers.accelerators.window import Window
from cpsolvers.line_search import require_curvature
from cpsolvers.point import BaseMap, Method, Point
from cpsolvers.settings import require


@dataclass(frozen=True)
class Anderson(Method):
    """AA(m), equations (1.5) and (1.7) of De Sterck and He.

    A refused step costs the window only its older half: emptied, it can refill and be refused in turn for ever,
    which is AA(1).
    """

    base: BaseMap
    window: float
    safeguard: bool = True
    curvature: float = CURVATURE

    def __post_init__(self) -> None:
        require(self.window >= 1, "the window of Anderson acceleration", "at least 1", self.window)
        require_curvature(self.curvature)

    @property
    def needs_gradient(self) -> bool:  # type: ignore[override]
        return self.safeguard

    def iterates(self, start: Point) -> Iterator[Point]:
        window, guard = Window(len(start.x), self.window), Safeguard(start, self.safeguard, self.curvature)
        # An eigenvalue mu of q' has the gain mu / (1 - mu), which is below -1 if mu is beyond 1.
        step = StepControl(self.base, start, guard, lambda: window.least_gain() < -1)
        point, earlier = start, None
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
    """NGMRES(m), equations (1.6) and (1.9) of De Sterck and He. A refused step empties the window."""

    base: BaseMap
    window: float
    safeguard: bool = True
    curvature: float = CURVATURE
    cost = 7.0

    def __post_init__(self) -> None:
        require(self.window >= 0, "the window of NGMRES", "at least 0", self.window)
        require_curvature(self.curvature)

    def iterates(self, start: Point) -> Iterator[Point]:
        window, guard = Window(len(start.x), self.window), Safeguard(start, self.safeguard, self.curvature)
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
