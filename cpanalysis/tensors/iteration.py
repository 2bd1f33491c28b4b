"""A base map at a minimum of a tensor's problem, as a local iteration."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cpanalysis.iteration.advice import REFIT
from cpanalysis.iteration.local import LocalIteration
from cpanalysis.iteration.runs import Neighbourhood
from cpanalysis.iteration.system import PreconditionedSystem
from cpanalysis.spectra import OperatorSpectrum, Route, without
from cpanalysis.spectra.thresholds import FACTORIZE_UP_TO
from cpanalysis.tensors.als_spectrum import AlsSpectrum
from cpanalysis.tensors.als_system import AlsSystem
from cpanalysis.tensors.linearization import Linearization, is_als
from cpanalysis.tensors.perturbation import Perturbation
from cpsolvers import Method
from cpsolvers.engine import InteriorLinearPoint, LinearPoint, ModelPoint

# A measured run may use about this many flops, within 300 to 5000 iterations.
_RUN_FLOPS = 3e10
# Beside a zero f is not homogeneous in the error, so a forecast needs a distance. Any small one gives the same.
_FORECAST_DISTANCE = 1e-6


class TensorIteration(LocalIteration):
    def __init__(self, method: Method, perturbation: Perturbation, route: Route) -> None:
        linear = perturbation.linear
        self._method, self._route, points = method, route, [linear, *perturbation.neighbours]
        if linear.active.masks and (method.is_interior or method.derivative(linear.blocks) is None):
            points = [each.interior for each in points]
        self.linear = linear = points[0]
        self._curvature = perturbation.curvature
        self._is_als = is_als(method.derivative(linear.blocks))
        spectrum, *others = (self._spectrum_at(at, perturbation) for at in points)
        spectrum.neighbours = others
        super().__init__(spectrum, spectrum.operator)
        self.neutral, self.hessian, self.product_effort = linear.neutral, linear.hessian, linear.product_effort
        self._zeros = (linear.x == 0) & linear.point.problem.is_interior
        self.has_energy = not self._zeros.any()  # across the zeros H need not be positive

    def _spectrum_at(self, linear: Linearization, perturbation: Perturbation) -> OperatorSpectrum:
        jacobian, error = linear.jacobian(self._method), perturbation.jacobian_error
        if self._is_als:
            return AlsSpectrum(linear, jacobian, self._route, error)
        error += 10 * jacobian.error
        return OperatorSpectrum(jacobian, linear.neutral, self._route, error=error, dense_up_to=FACTORIZE_UP_TO)

    @property
    def is_dear(self) -> bool:
        return super().is_dear or (not self._is_als and self.linear.size > FACTORIZE_UP_TO)

    @cached_property
    def system(self) -> PreconditionedSystem:
        if self._is_als:
            return AlsSystem(self.linear, self.jacobian, self._route)
        return PreconditionedSystem(self.jacobian, self.neutral, self.hessian, self._route)

    @cached_property
    def step_effort(self) -> float:  # type: ignore[override]
        problem = self.linear.point.problem.fresh(interior=self._method.is_interior)
        iterates = self._method.iterates(problem.point(self.linear.point.blocks))
        next(iterates), next(iterates)
        return problem.effort / 2

    def neighbourhood(self, seed: int | None) -> Neighbourhood:
        linear, leading, problem = self.linear, self.spectrum.leading, self.linear.point.problem
        # The region in which the linearization holds shrinks with the gap between rho and 1.
        radius = 1e-3 * min(1.0, 100 * abs(1 - abs(leading.value))) * float(np.linalg.norm(linear.x))
        max_iter, floor = int(np.clip(_RUN_FLOPS / problem.pass_flops, 300, 5000)), linear.point.f_noise / 30
        reach = self._reach if problem.constraints.nonnegative else None
        return Neighbourhood(
            linear.x, self._start, without(linear.null), radius, floor, max_iter, seed, leading.vector.real, reach
        )

    def refit_neighbourhood(self, seed: int | None) -> Neighbourhood:
        """Starts of a refit: 0.1% from x*, or as far as noise of 0.1% in the data moves it along a valley."""
        near, size = self.neighbourhood(seed), float(np.linalg.norm(self.linear.x))
        data, softest = self.linear.point.problem.data, self._curvature.smallest
        moved = REFIT / ((data.size - data.missing) * softest) ** 0.5
        return replace(near, radius=float(np.clip(moved, REFIT * size, 0.1 * size)), reach=None, at=self._feasible)

    def _feasible(self, x: NDArray) -> ModelPoint:
        return self.linear.point.at(self.linear.active.filled(np.where(self._zeros, np.abs(x), x)))

    def _start(self, x: NDArray) -> ModelPoint:
        """An interior method could never leave a zero, so it starts on the positive side."""
        return self.linear.at(np.where(self._zeros, np.abs(x), x))

    def linear_starts(self, errors: NDArray) -> list[LinearPoint]:
        if not self._zeros.any():
            return super().linear_starts(errors)
        linear, point = self.linear, self.linear.point
        stiffness = linear.active.restrict(
            linear.structure.pack([point.stiffness(n) for n in range(len(point.blocks))])
        )
        bound = self._zeros * stiffness, self._zeros * linear.active.restrict(linear.active.multipliers)
        near = _FORECAST_DISTANCE * np.linalg.norm(linear.x) * errors / np.linalg.norm(errors, axis=1, keepdims=True)
        return [InteriorLinearPoint(self.jacobian.apply, linear.hessian.apply, error, *bound) for error in near]

    def _reach(self, direction: NDArray) -> float:
        """How far a start may lie along a direction, with room to spare, before a loading meets or leaves zero."""
        linear, active = self.linear, self.linear.active
        moved = active.embed(direction)
        own = [linear.point.gram(n).apply(block) for n, block in enumerate(linear.structure.unpack(moved))]
        change = np.abs(np.where(active.free, moved, linear.across_modes(moved) + linear.structure.pack(own)))
        room, counts = np.where(active.free, linear.point.x, active.multipliers), active.constrained & (change > 1e-14)
        counts &= active.embed(~self._zeros) > 0 if self._zeros.any() else True
        return max(1e-9, 0.3 * float((room[counts] / change[counts]).min(initial=np.inf)))
