"""Nonlinear CG and L-BFGS, plain or nonlinearly preconditioned by a base map.

With a base map q, the step x - q(x) takes the place of P g wherever the linearly preconditioned method has it:
the transformation preconditioning of Mitchell et al. (2020), Section 3.3.2.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np
from scipy.linalg import lapack

from cpsolvers.arrays import EPS, Array, norm
from cpsolvers.line_search import SEARCH_OVERHEAD, more_thuente, require_curvature
from cpsolvers.method import BaseMap, Method
from cpsolvers.point import Point
from cpsolvers.requirements import NO_BOUNDS, Requirement, positive_integer, require_count


def _preconditioned(base: BaseMap | None, point: Point) -> tuple[Array, Point]:
    """The preconditioned gradient, and the point to fall back on when a search fails."""
    gradient = point.gradient
    if base is None:
        return gradient, point
    plain = base(point)
    return point.x - plain.x, plain


@dataclass(frozen=True)
class _Preconditioned(Method):
    """Without a base map, nothing keeps the steps within bounds."""

    base: BaseMap | None = None
    needs_objective = True

    @property
    def _suffix(self) -> str:
        return self.base.suffix if self.base else ""

    @property
    def requires(self) -> tuple[Requirement, ...]:
        return self.base.requires if self.base else (NO_BOUNDS,)


@dataclass(frozen=True)
class Ncg(_Preconditioned):
    """Nonlinear conjugate gradients, Polak-Ribiere with restarts, with a More-Thuente line search.

    It also restarts at every `period`-th step, unless that is 0. By default it is 20 with a base map, and 0 without.
    """

    period: int | None = None
    curvature: float = 1e-2

    def __post_init__(self) -> None:
        require_count(self.period or 0, "period")
        require_curvature(self.curvature)

    @property
    def name(self) -> str:
        return f"ncg{self._suffix}"

    @property
    def overhead(self) -> float:
        return 10 + SEARCH_OVERHEAD

    def iterates(self, start: Point) -> Iterator[Point]:
        point = start
        step = 1.0
        period = 20 * (self.base is not None) if self.period is None else self.period
        earlier: tuple[Array, float, Array] | None = None
        for k in count():
            gradient = point.gradient
            (steepest, fallback) = _preconditioned(self.base, point)
            product = float(gradient @ steepest)
            direction = -steepest
            if earlier is not None and not (period and k % period == 0):
                # A sweep is not a symmetric preconditioner, so this differs from g . (Pg - Pg_old), and does better.
                beta = max(0.0, float(steepest @ (gradient - earlier[0])) / earlier[1])
                if gradient @ (direction + beta * earlier[2]) < 0:
                    direction = direction + beta * earlier[2]
            point, step = more_thuente(point, direction, step or 1.0, self.curvature)
            if not step:
                point = fallback if earlier is None else fallback.twin()
            earlier = (gradient, product, direction) if step and product > 0 else None
            yield point


class SecantPairs:
    """The memory of L-BFGS, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

    def __init__(self, memory: int) -> None:
        self._pairs: deque[tuple[Array, Array, Array]] = deque(maxlen=memory)

    def __len__(self) -> int:
        return len(self._pairs)

    def clear(self) -> None:
        self._pairs.clear()

    def push(self, step: Array, change: Array, preconditioned_change: Array) -> None:
        """Keep a step and the change of gradient along it, if they show positive curvature."""
        if step @ change > EPS * norm(step) * norm(change) and change @ preconditioned_change > 0:
            self._pairs.append((step, change, preconditioned_change))

    def _stacked(self) -> tuple[Array, Array, Array, float]:
        s, y, py = map(np.array, zip(*self._pairs))
        return s, y, py, float(s[-1] @ y[-1]) / float(y[-1] @ py[-1])

    def solve(self, gradient: Array, preconditioned: Array) -> Array:
        """The inverse of the Hessian approximation, times the gradient."""
        if not self._pairs:
            return preconditioned
        s, y, py, gamma = self._stacked()
        overlap = s @ y.T
        first = lapack.dtrtrs(overlap, s @ gradient)[0]
        rest = gamma * (preconditioned - first @ py)
        return rest + lapack.dtrtrs(overlap, overlap.diagonal() * first - y @ rest, trans=1)[0] @ s

    def apply(self, vector: Array) -> Array:
        """The Hessian approximation of the plain method, times a vector."""
        if not self._pairs:
            return vector
        s, y, _, gamma = self._stacked()
        lengths = np.linalg.norm(s, axis=1, keepdims=True)
        s = s / lengths
        y = y / lengths
        overlap = s @ y.T
        columns = np.vstack([s / gamma, y])
        lower = np.tril(overlap, -1)
        middle = np.block([[s @ s.T / gamma, lower], [lower.T, -np.diag(overlap.diagonal())]])
        return vector / gamma - np.linalg.lstsq(middle, columns @ vector)[0] @ columns


@dataclass(frozen=True)
class Lbfgs(_Preconditioned):
    """Limited-memory BFGS with a More-Thuente line search."""

    memory: int = 10
    curvature: float = 0.9

    def __post_init__(self) -> None:
        require_curvature(self.curvature)
        positive_integer(self.memory, "memory")

    @property
    def name(self) -> str:
        return f"lbfgs{self._suffix}"

    @property
    def overhead(self) -> float:
        return 20 + 3 * self.memory + SEARCH_OVERHEAD

    def iterates(self, start: Point) -> Iterator[Point]:
        point = start
        pairs = SecantPairs(self.memory)
        earlier: tuple[Point, Array] | None = None
        while True:
            steepest, fallback = _preconditioned(self.base, point)
            if earlier is not None:
                pairs.push(point.x - earlier[0].x, point.gradient - earlier[0].gradient, steepest - earlier[1])
            earlier = point, steepest
            point, step = more_thuente(point, -pairs.solve(point.gradient, steepest), curvature=self.curvature)
            if not step:
                point = fallback.twin() if len(pairs) else fallback
                pairs.clear()
            yield point
