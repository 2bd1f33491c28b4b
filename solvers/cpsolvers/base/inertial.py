"""Extrapolation between the block updates of a sweep (Ang, Cohen, Hien and Gillis 2020)."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from math import sqrt
from typing import Any

from cpsolvers.arrays import Array, LinearMap
from cpsolvers.base.sweeps import Als, Relaxed, Sweep, checked_modes, require_block_rule, settled
from cpsolvers.data.equations import Equations
from cpsolvers.method import Method
from cpsolvers.model.curvature import Hessian
from cpsolvers.model.problem import ModelPoint
from cpsolvers.requirements import LEAST_SQUARES, positive_integer, require


@dataclass(frozen=True)
class Her(Method):
    """Heuristic extrapolation with restarts: each factor is extrapolated as soon as a sweep has updated it.
    After a sweep that lowers the objective, the coefficient beta grows, up to a cap that grows too. After one that
    raises it, the extrapolation is dropped, the cap falls to beta, and beta shrinks.

    Attributes:
        base: The sweep.
        beta: The first coefficient.
        growth: The factor by which beta grows, which the paper calls gamma.
        cap_growth: The factor by which the cap grows, gamma-bar.
        shrink: The factor by which beta is divided, eta.
        ceiling: The largest value of the cap.
        adaptive: If this is false, beta is fixed and nothing restarts. That is over-relaxation with omega = 1 + beta.

    Example:
        >>> cpa.fit(cpa.gallery.random_cp((4, 4, 4), 1), 1, cpsolvers.Her(cpsolvers.Hals())).status == "converged"
        True

    References:
        Ang, Cohen, Hien and Gillis, doi:10.1109/ICASSP40776.2020.9053849, Algorithm 2.
    """

    base: Sweep = field(default_factory=Als)
    beta: float = 0.5
    growth: float = 1.05
    cap_growth: float = 1.01
    shrink: float = 1.5
    ceiling: float = 1.0
    adaptive: bool = True
    check_every = 2
    cost = 1.0
    base_map = None
    tunable = ("beta",)
    least_omega = 1.0

    def __post_init__(self) -> None:
        require(0 <= self.beta < 1, "beta", "at least 0 and below 1", self.beta)
        steps = (self.shrink, self.growth, self.cap_growth)
        require(steps[0] >= steps[1] >= steps[2] >= 1, "(shrink, growth, cap_growth)", "falling, and 1 or more", steps)
        require_block_rule(self.base)

    @property
    def name(self) -> str:
        return ("her" if self.adaptive else "sher") + self.base.suffix

    @property
    def words(self) -> str:
        return "block extrapolation with restarts" if self.adaptive else "fixed block extrapolation"

    @property
    def relaxes(self) -> Sweep | None:
        return None if self.adaptive else self.base

    def relaxation_options(self, omega: float) -> dict[str, Any]:
        return {"beta": omega - 1}

    @property
    def rated_options(self) -> dict[str, Any]:
        return {"beta": self.beta}

    def iterates(self, start: ModelPoint) -> Iterator[ModelPoint]:
        point = start
        previous = None
        modes = checked_modes(self.base, start.problem)
        beta = self.beta if len(modes) > 1 else 0.0  # a single block has no others to run ahead of
        cap = self.ceiling
        plain = list(start.blocks)
        last = modes[-1]

        def update(mode: int, equations: Equations, block: Array) -> Array:
            plain[mode] = self.base.update(mode, equations, block)
            return equations.feasible(plain[mode] + beta * (plain[mode] - block))

        while True:
            point = point.sweep(update, self.base.equations(point), modes)
            if self.adaptive:
                paired = point.with_block(last, plain[last])  # its value needs no further pass
                if previous is not None and not paired.rise_from(previous) <= 0:
                    point, beta, cap = point.problem.point(list(plain)), beta / self.shrink, beta
                else:
                    beta = min(cap, beta * self.growth)
                    cap = min(self.ceiling, cap * self.cap_growth)
                previous = paired
            point = settled(self.base, point)
            yield point

    def derivative(self, hessian: Hessian) -> LinearMap | None:
        return super().derivative(hessian) if self.adaptive else Relaxed(self.base, 1 + self.beta).derivative(hessian)


@dataclass(frozen=True)
class Ibpg(Method):
    """Inertial block proximal gradient, with `cycles` steps on each block: Algorithm 1 of Ang et al."""

    cycles: int = 10
    name = "ibpg"
    check_every = 2
    requires = (LEAST_SQUARES,)

    def __post_init__(self) -> None:
        positive_integer(self.cycles, "cycles")

    @property
    def overhead(self) -> float:
        return 8.0 * self.cycles

    def iterates(self, start: ModelPoint) -> Iterator[ModelPoint]:
        point = start
        t = 1.0
        momentum = 0.0
        previous = list(start.blocks)
        lipschitz = [0.0] * len(start.blocks)

        def update(mode: int, equations: Equations, block: Array) -> Array:
            gram, rhs = equations
            earlier = lipschitz[mode]
            lipschitz[mode] = gram.norm or 1.0
            weight = min(momentum, 0.99 * sqrt(earlier / lipschitz[mode]))
            for _ in range(self.cycles):
                inertia = weight * (block - previous[mode])
                gradient = gram.apply(block + inertia) - rhs
                previous[mode] = block
                block = equations.feasible(block + 1.01 * inertia - gradient / lipschitz[mode])
            return block

        while True:
            t, earlier_t = (1 + sqrt(1 + 4 * t * t)) / 2, t
            momentum = (earlier_t - 1) / t
            point = point.sweep(update).settled()
            yield point
