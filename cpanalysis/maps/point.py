"""The fixed point of a user's map, and its local iteration."""

from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.iteration.local import LocalIteration
from cpanalysis.iteration.runs import Neighbourhood
from cpanalysis.iteration.system import PreconditionedSystem
from cpanalysis.maps.derivative import Derivative, Weighted, best_weighted
from cpanalysis.maps.differences import ROUGH, Differences
from cpanalysis.maps.given import GivenDerivative, neutral_basis
from cpanalysis.maps.spectral_point import SpectralPoint
from cpanalysis.maps.spectrum import MapSpectrum
from cpanalysis.spectra import DENSE_UP_TO, Operator, Transient, from_matrix, without
from cpsolvers.engine import MapPoint, Scale, outward
from cptheory import ConvergenceError


class MapFixedPoint(SpectralPoint):
    """`found` is x*. The other arguments are those of `analyze_map`."""

    _accuracy = 0.0

    def __init__(self, found: MapPoint, jacobian: Any, jvp: Any, neutral: Any) -> None:
        self.found, self._jacobian, self._jvp, self._neutral = found, jacobian, jvp, neutral

    @cached_property
    def point(self) -> MapPoint:
        with np.errstate(all="ignore"):
            return self.found.in_own_units()

    @cached_property
    def differences(self) -> Differences:
        return Differences(self.point)

    @cached_property
    def derivative(self) -> Derivative:
        if self._jacobian is None and self._jvp is None:
            return self.differences
        given = GivenDerivative(self.point, self._jacobian, self._jvp)
        with suppress(ConvergenceError):
            given.check_against(self.differences)
        return given

    @cached_property
    def floor(self) -> float:
        """The residual that q's own rounding leaves."""
        return max(2 * self.found.gradient_norm, self.point.relative(self.point.noise), 2e-16)

    @cached_property
    def _linearized(self) -> "MapIteration":
        operator = best_weighted(self.derivative)
        return MapIteration(self, operator, neutral_basis(self.point, self._neutral, operator))

    @cached_property
    def jacobian(self) -> Operator | None:  # type: ignore[override]
        try:
            if self.found.x.size <= DENSE_UP_TO:
                return from_matrix(self.derivative.entries[0])
            return Weighted(self.derivative, np.ones_like(self.found.x))
        except ConvergenceError:
            return None

    @property
    def jacobian_error(self) -> float | None:
        with suppress(ConvergenceError):
            return self._linearized.spectrum.jacobian_error if self.derivative is self.differences else None
        return None

    @property
    def is_rough(self) -> bool:
        return (self.jacobian_error or 0.0) > ROUGH

    def _why_uncertain(self) -> str:
        rough = "q is not smooth at its fixed point, or is noisy; if it has a Jacobian, pass `jacobian` or `jvp`"
        return rough if self.is_rough else super()._why_uncertain()


class MapIteration(LocalIteration):
    """Its vectors are x / weights, in which the unknowns are comparable."""

    spectrum: MapSpectrum

    def __init__(self, fixed: MapFixedPoint, operator: Weighted, neutral: NDArray) -> None:
        point, curvature = fixed.point, 0.0
        with suppress(ConvergenceError):
            curvature = fixed.differences.curvature
        residual = float(((np.abs(point.state - point.image) + point.noise) / point.scale.sizes).max())
        super().__init__(MapSpectrum(operator, neutral, curvature * residual), operator)
        self._fixed, self._weights, self.neutral = fixed, operator.weights, neutral
        self.product_effort = self.product_effort if operator.is_assembled else None

    @cached_property
    def system(self) -> PreconditionedSystem:
        """In the user's units."""
        neutral = np.linalg.qr(self.neutral * self._weights[:, None])[0]
        return PreconditionedSystem(self._fixed.jacobian or self.jacobian, neutral, None)

    def transient(self, rho: float | None, error: NDArray | None = None, weights: Any = 1.0) -> Transient | None:
        """That of the error of x0, or else of a generic one."""
        found, weights, of = self._fixed.found, self._weights, super().transient
        own = (found.problem.start.state - found.state) / weights
        return None if self._fixed.is_rough else of(rho, own, weights) or of(rho, error, weights)

    def neighbourhood(self, seed: int | None) -> Neighbourhood:
        """Starts are far enough out to clear q's noise, and near enough to stay inside its kinks."""
        fixed, sizes, radius = self._fixed, self._fixed.point.scale.sizes, 1e-4
        point = fixed.point.rescaled(Scale(sizes, self._weights))
        with suppress(ConvergenceError):
            radius = min(radius, max(100 * fixed.differences.step, 1e-8))
        radius = float(np.clip(1e6 * fixed.floor, radius, 0.1) * np.linalg.norm(sizes / self._weights))
        at, slowest = partial(_inside, point), self.spectrum.leading.vector.real
        wait = fixed.transient.iterations if fixed.transient else 0
        return Neighbourhood(point.x, at, without(self.neutral), radius, fixed.floor, 5000, seed, slowest, None, wait)


def _inside(fixed: MapPoint, x: NDArray) -> MapPoint:
    """The start at x or, if that is beyond an edge of q's domain on which x* lies, one on the inner side."""
    with np.errstate(all="ignore"):
        if np.isfinite((start := fixed.at(x)).image).all():
            return start
    return fixed.at(fixed.x + outward(fixed.x, np.abs(x - fixed.x)))
