"""All that follows from the linearization at one point of a tensor's problem."""

from functools import cached_property, partial
from typing import Any

from cpanalysis.linear.linearization import Linearization
from cpanalysis.linear.method_rates import TensorRates
from cpanalysis.linear.spectrum import OperatorSpectrum, Route
from cpanalysis.linear.verdict import Curvature, PointKind, classify
from cpsolvers import Als
from cpsolvers.engine import ModelPoint


class LocalModel:
    """The operators at a point, its kind and, at a minimum, the rates. Each is computed on first use."""

    def __init__(self, point: ModelPoint, route: Route = "auto", *, diverged: bool = False) -> None:
        self.point, self.route, self._diverged = point, route, diverged
        self.linear = Linearization(point)

    def __reduce__(self) -> tuple[Any, ...]:
        """Operators hold closures, so they are built again after unpickling."""
        return partial(LocalModel, diverged=self._diverged), (self.point, self.route)

    @cached_property
    def _classified(self) -> tuple[PointKind, Curvature | None]:
        return (PointKind.DEGENERATE, None) if self._diverged else classify(self.linear, self.route)

    @property
    def kind(self) -> PointKind:
        return self._classified[0]

    @property
    def curvature(self) -> Curvature | None:
        return self._classified[1]

    @property
    def condition_number(self) -> float | None:
        curvature = self.curvature
        return curvature.largest / curvature.smallest if curvature and self.kind is PointKind.MINIMUM else None

    @cached_property
    def rates(self) -> TensorRates | None:
        curvature = self.curvature
        return TensorRates(self.linear, curvature, self.route) if curvature and self.kind is PointKind.MINIMUM else None

    @property
    def spectrum(self) -> OperatorSpectrum | None:
        """That of ALS."""
        return None if self.rates is None else self.rates.spectrum(Als())
