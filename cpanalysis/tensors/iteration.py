"""A base map at a minimum of a tensor's problem, as a local iteration."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cpanalysis.iteration.local import LocalIteration
from cpanalysis.iteration.runs import Neighbourhood
from cpanalysis.iteration.system import PreconditionedSystem
from cpanalysis.spectra import OperatorSpectrum, Route, without
from cpanalysis.tensors.als_spectrum import AlsSpectrum
from cpanalysis.tensors.als_system import AlsSystem
from cpanalysis.tensors.linearization import Linearization, is_als
from cpanalysis.tensors.perturbation import Perturbation
from cpsolvers import Method

# A measured run may use about this many flops, within 300 to 5000 iterations.
_RUN_FLOPS = 3e10


class TensorIteration(LocalIteration):
    def __init__(self, linear: Linearization, method: Method, perturbation: Perturbation, route: Route) -> None:
        self.linear, self._method, self._route = linear, method, route
        self._is_als = is_als(method.derivative(linear.blocks))
        spectrum, *others = (self._spectrum_at(at, perturbation) for at in (linear, *perturbation.neighbours))
        spectrum.neighbours = others
        super().__init__(spectrum, spectrum.operator)
        self.neutral, self.hessian, self.product_effort = linear.neutral, linear.hessian, linear.product_effort

    def _spectrum_at(self, linear: Linearization, perturbation: Perturbation) -> OperatorSpectrum:
        jacobian, error = linear.jacobian(self._method), perturbation.jacobian_error
        if self._is_als:
            return AlsSpectrum(linear, jacobian, self._route, error)
        return OperatorSpectrum(jacobian, linear.neutral, self._route, error=error)

    @cached_property
    def system(self) -> PreconditionedSystem:
        if self._is_als:
            return AlsSystem(self.linear, self.jacobian, self._route)
        return PreconditionedSystem(self.jacobian, self.neutral, self.hessian, self._route)

    @cached_property
    def step_effort(self) -> float:  # type: ignore[override]
        problem = self.linear.point.problem.fresh()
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
            linear.x, linear.at, without(linear.null), radius, floor, max_iter, seed, leading.vector.real, reach
        )

    def _reach(self, direction: NDArray) -> float:
        """How far a start may lie along a direction, with room to spare, before a loading meets or leaves zero."""
        linear, active = self.linear, self.linear.active
        moved = active.embed(direction)
        own = [linear.point.equations(n).gram.apply(block) for n, block in enumerate(linear.structure.unpack(moved))]
        change = np.abs(np.where(active.free, moved, linear.across_modes(moved) + linear.structure.pack(own)))
        room, counts = np.where(active.free, linear.point.x, active.multipliers), active.constrained & (change > 1e-14)
        return max(1e-9, 0.3 * float((room[counts] / change[counts]).min(initial=np.inf)))
