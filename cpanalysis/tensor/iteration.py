"""The whole spectrum of ALS's Jacobian from a matrix that leaves out the largest mode.

M^-1 H, for which the block structure gives the range, a smaller matrix, and a transpose.

A base map at a minimum of a tensor's problem, as a local iteration.
"""

from dataclasses import replace
from functools import cached_property
from math import hypot

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space, orth

import cptheory
from cpanalysis.engine.advice import REFIT
from cpanalysis.engine.gmres import OnBasis, PreconditionedSystem
from cpanalysis.engine.local import LocalIteration
from cpanalysis.engine.runs import Neighbourhood
from cpanalysis.engine.spectra import (
    Action,
    Enclosure,
    Field,
    Operator,
    OperatorSpectrum,
    Route,
    complement,
    eigensystem,
    extreme_eigenpairs,
    field_of,
    start_vector,
    without,
)
from cpanalysis.engine.spectra.thresholds import CHEAP_DENSE_UP_TO, FACTORIZE_UP_TO
from cpanalysis.tensor.curvature import Perturbation
from cpanalysis.tensor.linearization import Linearization, is_als
from cpsolvers import Method
from cpsolvers.engine import InteriorLinearPoint, LinearPoint, ModelPoint, Splitting, slab_threads
from cptheory import Box, ConvergenceError


class AlsSpectrum(OperatorSpectrum):
    """A sweep that starts at another mode has the same eigenvalues, and ignores that mode's block of its argument."""

    def __init__(self, linear: Linearization, jacobian: Operator, route: Route, error: float) -> None:
        super().__init__(jacobian, linear.neutral, route, error=error)
        self._linear, self._first = linear, int(np.argmax([part.stop - part.start for part in linear.ranges]))
        self._rest = np.delete(np.arange(linear.size), linear.ranges[self._first])
        self._prefers_dense |= route == "auto" and len(self._rest) <= CHEAP_DENSE_UP_TO

    def _swept(self, x: NDArray, modes: range) -> NDArray:
        active = self._linear.active
        return active.restrict(Splitting(self._linear.blocks).swept(active.embed(x), modes))

    def _to_end_of_sweep(self, rest: NDArray) -> NDArray:
        x = np.zeros((*rest.shape[:-1], self._size))
        x[..., self._rest] = rest
        return without(self._linear.penalized)(self._swept(x, range(self._first, len(self._linear.ranges))))

    def _turned_sweep(self, rest: NDArray) -> NDArray:
        return self._swept(self._to_end_of_sweep(rest), range(self._first))[..., self._rest]

    @cached_property
    @slab_threads()
    def _whole(self) -> tuple[Enclosure, NDArray]:
        size, neutral = len(self._rest), self._linear.neutral
        basis, zeros = complement(orth(neutral[self._rest])), np.zeros(self._linear.size - size)
        if not basis.size:
            return Enclosure(zeros + 0j, zeros), complement(neutral)[:, 0]
        matrix = basis.T @ Operator(size, self._turned_sweep).toarray() @ basis
        found, vectors, _ = eigensystem(matrix, self._operator_error)
        top = basis @ vectors[:, np.abs(found.values).argmax()]
        vector = [1, 1j] @ without(neutral)(self._to_end_of_sweep(np.array([top.real, top.imag])))
        vector = vector / np.linalg.norm(vector) if vector.any() else complement(neutral)[:, 0]
        return Enclosure(np.append(found.values, zeros), np.append(found.radii, zeros), found.normal), vector


class AlsSystem(PreconditionedSystem):
    """Under a ridge, the operator is M^-1 H between two balancings."""

    def __init__(self, linear: Linearization, jacobian: Operator, route: Route) -> None:
        super().__init__(jacobian, linear.neutral, linear.hessian, route)
        self._linear, preconditioned = linear, self.operator.apply
        self.operator = Operator(linear.size, lambda x: preconditioned(without(linear.penalized)(x)))

    @cached_property
    def normals(self) -> NDArray:
        """M^T times the null vectors of H."""
        images, penalized = self._linear.block_lower.T @ self._linear.null, self._linear.penalized
        if penalized.size:
            images = np.hstack([penalized, images @ null_space(penalized.T @ images)])
        return np.linalg.qr(images)[0]

    @cached_property
    def condensed(self) -> OnBasis:
        """The largest mode meets the others only through the columns C of its off-diagonal blocks.

        So of its own unknowns, only the span of C and of its Gram operator's inverse times C matters.
        """
        linear = self._linear
        own = max(linear.ranges, key=lambda part: part.stop - part.start)
        rest = np.delete(np.arange(linear.size), own)
        if not rest.size or 3 * len(rest) + 2 * self.normals.shape[1] > 0.9 * linear.size:
            return self.whole
        coupled = linear.hessian.toarray()[own][:, rest]
        alone = np.zeros((linear.size, len(rest)))
        alone[own] = coupled
        spanned = [coupled, (linear.block_lower_inverse @ alone)[own], self.normals[own], linear.null[own]]
        inner = np.linalg.qr(np.hstack(spanned))[0]
        space = np.zeros((linear.size, inner.shape[1] + len(rest)))
        space[own, : inner.shape[1]], space[rest, inner.shape[1] :] = inner, np.eye(len(rest))
        return OnBasis(self, space @ complement(space.T @ self.normals))

    def _field_by_products(self, inner_product: str) -> Field:
        if inner_product == "energy":
            return self._energy_box()
        hessian, inverse, project = (self._linear.hessian, self._linear.block_lower_inverse, without(self.normals))

        def padded(apply: Action) -> Action:
            """The rest of the space gets the eigenvalue 1, which B has anyway."""
            return lambda x: project(apply(project(x))) + x - project(x)

        forward, backward = (lambda x: inverse.apply(hessian.apply(x)), lambda x: hessian.apply(inverse.T.apply(x)))
        return field_of(Operator(self._linear.size, padded(forward), padded(backward)))

    def _energy_box(self) -> Field:
        """The box's sides are eigenvalues of S H and A H, for the symmetric and skew parts S and A of M^-1."""
        linear, inverse = self._linear, self._linear.block_lower_inverse
        project = without(linear.null)

        def part(sign: int, x: NDArray) -> NDArray:
            image = linear.hessian.apply(x)
            return project(inverse.apply(image) + sign * inverse.T.apply(image)) / 2

        start = project(start_vector(linear.size))
        try:
            right = extreme_eigenpairs(lambda x: part(1, x), start, 1, "LR")
            top = float(right.values.real.max())
            left = extreme_eigenpairs(lambda x: top * project(x) - part(1, x), start, 1, "LR")
            skew = extreme_eigenpairs(lambda x: part(-1, x), start, 2)
        except ConvergenceError as error:
            return Field(note=f"No field of values: {error}.")
        box = Box(top - float(left.values.real.max()), top, float(np.abs(skew.values).max()))
        residual = max(right.residual, left.residual, skew.residual)
        if box.left <= 10 * residual:
            return Field(box, route="matrix-free", residual=residual, note="The box is too near the origin to tell.")
        note = "Without the matrix, only the box is computed."
        bound = cptheory.gmres_bound(box.left, hypot(box.right, box.height))
        return Field(box, None, bound, None, "matrix-free", residual, note)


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
