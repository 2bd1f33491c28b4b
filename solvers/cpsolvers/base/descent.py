"""Steepest descent as a base map."""

from dataclasses import dataclass
from math import inf

from cpsolvers.arrays import LinearMap
from cpsolvers.line_search import SEARCH_OVERHEAD, more_thuente
from cpsolvers.method import BaseMap, Method
from cpsolvers.model.curvature import Hessian
from cpsolvers.model.problem import ModelPoint
from cpsolvers.requirements import require


@dataclass(frozen=True)
class SteepestDescent(BaseMap):
    """Steepest descent, which steps along the negative gradient.

    Attributes:
        alpha: A fixed step length, in the tensor's own units. By default each step comes from a More-Thuente line
            search.

    Example:
        >>> cpa.fit(cpa.gallery.random_cp((4, 4, 4), 1), 1, cpsolvers.SteepestDescent(), max_iter=3).iterations
        3

    References:
        De Sterck and He, arXiv:2007.01996, Section 2.
    """

    alpha: float | None = None
    name = "sd"
    words = "steepest descent"
    tunable = ("alpha",)
    is_gradient_step = True

    def __post_init__(self) -> None:
        require(self.alpha is None or 0 < self.alpha < inf, "alpha", "a positive step length", self.alpha)

    @property
    def overhead(self) -> float:
        return SEARCH_OVERHEAD if self.alpha is None else 3.0

    def __call__(self, point: ModelPoint) -> ModelPoint:
        if self.alpha is None:
            return more_thuente(point, -point.gradient)[0].settled()
        return point.at(point.x - self.alpha * point.problem.curvature_unit * point.gradient).settled()

    def derivative(self, hessian: Hessian) -> LinearMap | None:
        if self.alpha is None:
            return Method.derivative(self, hessian)
        step = self.alpha * hessian.point.problem.curvature_unit
        return lambda x: hessian.balancing(x - step * hessian.apply(x))
