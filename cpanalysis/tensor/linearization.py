"""The active set: the entries of a constrained model that are held at zero, and so the others, which are free.

H, M and the Jacobians of the base maps at a point of the unit-norm problem.
"""

from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.spectra import Action, Operator, row_by_row, start_vector, without
from cpanalysis.limits import require_memory
from cpanalysis.maps.derivative import Differences, Weighted
from cpanalysis.maps.problem import MapPoint, MapProblem
from cpanalysis.maps.scaling import Scale
from cpsolvers import Method
from cpsolvers.engine import Gauge, GaussNewtonMatrix, Gram, Hessian, ModelPoint, Splitting, conjugate_gradients


class ActiveSet:
    """It holds fixed modes, the zeros of nonnegative modes, and the entries of components that a ridge has removed.

    An interior method never reaches those zeros, so for it they count as free.
    """

    def __init__(self, point: ModelPoint) -> None:
        structure, constraints = point.problem.structure, point.problem.constraints
        present = (point.component_norms > 0)[:, None]
        self.masks: dict[int, NDArray] = {}
        """The R x I_n mask of each mode that has an entry which is not free."""
        for mode, block in enumerate(point.blocks if constraints else ()):
            is_held = mode in constraints.nonnegative and not point.problem.is_interior
            mask = (block > 0 if is_held else np.ones(block.shape, bool)) & (mode not in constraints.fixed)
            if not (mask := mask & present if constraints.ridge else mask).all():
                self.masks[mode] = mask
        entries = [self.masks.get(n, np.ones(block.shape, bool)).ravel() for n, block in enumerate(point.blocks)]
        self.free = np.repeat(np.concatenate(entries), 1 + structure.is_complex)
        """The same for the flat real vector."""
        edges = np.cumsum([0, *(self.free[part].sum() for part in structure.ranges)]).tolist()
        self.ranges = list(map(slice, edges, edges[1:]))
        """Each block's range among the free entries."""
        self.size, self._point = edges[-1], point

    @property
    def constrained(self) -> NDArray:
        """The entries of the flat vector that must not be negative, or that a ridge has removed."""
        structure, constraints = self._point.problem.structure, self._point.problem.constraints
        modes = np.repeat(np.arange(structure.order), [part.stop - part.start for part in structure.ranges])
        return (~self.free | np.isin(modes, constraints.nonnegative)) & ~np.isin(modes, constraints.fixed)

    @property
    def multipliers(self) -> NDArray:
        """The derivative of f along each entry of the flat vector."""
        return self._point.problem.structure.pack(self._point.slopes)

    def restrict(self, x: NDArray) -> NDArray:
        """The free entries of a flat vector, or of each in a stack."""
        return x.compress(self.free, axis=-1) if self.masks else x

    def embed(self, x: NDArray) -> NDArray:
        """The flat vectors with these free entries, and zeros elsewhere."""
        if not self.masks:
            return x
        whole = np.zeros((*x.shape[:-1], len(self.free)))
        whole[..., self.free] = x
        return whole

    def filled(self, x: NDArray) -> NDArray:
        """The flat vector with these free entries, and the point's own elsewhere."""
        return self.embed(x) + self._point.x * ~self.free if self.masks else x

    def restricted(self, action: Action) -> Action:
        """An action on all the entries, cut down to the free ones."""
        return (lambda x: self.restrict(action(self.embed(x)))) if self.masks else action


# A coupling below this share of the largest may be no more than the error of x*.
_UNCOUPLED = 1e-11


class Linearization:
    """Operators on the free entries of the flat real vector (vec A_1, ..., vec A_N).

    Once built, none of them reads a dense tensor.
    """

    def __init__(self, point: ModelPoint, active: ActiveSet | None = None, flat: NDArray | None = None) -> None:
        """The columns of `flat` span the null vectors of H besides the scaling directions, if it has any."""
        self.point, self.structure, self.active = point, point.problem.structure, active or ActiveSet(point)
        self.size, self.ranges = self.active.size, self.active.ranges
        gauge = Gauge(self.structure, point.blocks, point.problem.constraints)
        scalings = self.active.restrict(gauge.basis.T).T
        self.flat = scalings[:, :0] if flat is None or not flat.size else np.linalg.qr(without(scalings)(flat.T).T)[0]
        self.null = np.hstack([scalings, self.flat]) if self.flat.size else scalings
        """Orthonormal columns that leave the fit as it is: those that a ridge penalizes, then the rest."""
        self.penalized, self.neutral = np.hsplit(self.null, [gauge.penalized.shape[1]])

    @property
    def x(self) -> NDArray:
        return self.active.restrict(self.point.x)

    def at(self, x: NDArray) -> ModelPoint:
        """The point with these free entries, whatever their signs."""
        return self.point.problem.point(self.structure.unpack(self.active.filled(x)))

    def moved(self, step: NDArray) -> "Linearization":
        """That of a point close by, on the same free entries."""
        return Linearization(self.point.at(self.active.filled(self.x + step)), self.active, self.flat)

    @cached_property
    def interior(self) -> "Linearization":
        """That for an interior method, on the zeros too."""
        point = self.point.problem.fresh(interior=True).point(self.point.blocks)
        active = ActiveSet(point)
        return Linearization(point, active, active.restrict(self.active.embed(self.flat.T)).T)

    @cached_property
    def blocks(self) -> Hessian:
        structure = self.structure
        entries = structure.rank * sum(a * b for a, b in combinations(structure.shape, 2))
        if not self.point.problem.data.is_sparse:
            require_memory(2 * structure.dtype.itemsize * entries, "the residual term of the Hessian")
        blocks = Hessian(self.point, GaussNewtonMatrix.at(self.point, self.active.masks))
        self.point.problem.data.forget()
        return blocks

    @property
    def product_effort(self) -> float:
        """The cost of a product with H or q', in the units of `Problem.effort`."""
        return self.point.problem.effort_of(
            self.blocks.flops, 2 * self.structure.order * self.point.problem.data.is_sparse
        )

    def gram(self, mode: int) -> Gram:
        """A diagonal block of H."""
        gram = self.point.gram(mode)
        return gram.restricted(self.active.masks[mode]) if mode in self.active.masks else gram

    def across_modes(self, x: NDArray) -> NDArray:
        """H without its diagonal blocks, times a vector of all the entries, free or not."""
        blocks = dict(enumerate(self.structure.unpack(x)))
        rows = [self.blocks.row(n, {p: block for p, block in blocks.items() if p != n}) for n in blocks]
        return self.structure.pack(rows)

    def coupled_to(self, moving: NDArray) -> NDArray:
        """The entries whose slope changes, beyond rounding, when the `moving` entries of other modes do."""
        change = np.abs(self.across_modes(moving * start_vector(len(moving))))
        return change > _UNCOUPLED * change.max()

    @cached_property
    def hessian(self) -> Operator:
        apply, restrict = self.active.restricted(self.blocks.apply), self.active.restrict
        return Operator(self.size, apply, apply, lambda: restrict(restrict(self.blocks.dense()).T).T)

    def unpack(self, x: NDArray) -> list[NDArray]:
        """The blocks of a vector of free entries, or stacks of blocks from a stack."""
        return self.structure.unpack(self.active.embed(x))

    @cached_property
    def block_lower(self) -> Operator:
        """M, the block lower triangle of H."""
        return Operator(self.size, partial(self._triangular, False, 1), partial(self._triangular, False, -1))

    @cached_property
    def block_lower_inverse(self) -> Operator:
        return Operator(self.size, partial(self._triangular, True, 1), partial(self._triangular, True, -1))

    def _triangular(self, solve: bool, direction: int, x: NDArray) -> NDArray:
        """Multiply by M or solve with it, going through the modes forwards; backwards, the same for its transpose."""
        given, result, modes = self.unpack(x), self.unpack(x), range(self.structure.order)[::direction]
        for count, mode in enumerate(modes):
            earlier, gram = {n: (result if solve else given)[n] for n in modes[:count]}, self.blocks.grams[mode]
            rest = self.blocks.off_diagonal(mode, earlier) if earlier else 0
            result[mode] = gram.solve(given[mode] - rest) if solve else gram.apply(given[mode]) + rest
        return self.active.restrict(self.structure.pack(result))

    def gauss_newton_inverse(self, shift: float) -> Action:
        """A preconditioner for H: the inverse of J^T J + shift I or, where that is dear, of its block diagonal."""
        matrix = self.blocks.gauss_newton
        inverse = matrix.inverse(shift) if matrix.direct_flops <= 1.2e9 else matrix.damped(shift).solve_diagonal
        return self.active.restricted(row_by_row(inverse))

    def solve(self, rhs: NDArray, tol: float = 1e-8) -> NDArray:
        """H^+ rhs, on the complement of `null`."""
        project, inverse = without(self.null), self._preconditioner
        return conjugate_gradients(
            lambda x: project(self.hessian.apply(x)), lambda x: project(inverse(x)), project(rhs), tol, 500
        )[0]

    @cached_property
    def _preconditioner(self) -> Action:
        return self.gauss_newton_inverse(1e-9)

    def jacobian(self, method: Method) -> Operator:
        """q' of a method that is one fixed smooth map. Only that of ALS has a transpose."""
        if (derivative := method.derivative(self.blocks)) is None:
            return Weighted(self._differences(method), np.ones(self.size))

        def transposed(x: NDArray) -> NDArray:
            x = without(self.penalized)(x)
            return x - self.hessian.apply(self.block_lower_inverse.T.apply(x))

        return Operator(self.size, self.active.restricted(derivative), transposed if is_als(derivative) else None)

    def _differences(self, method: Any) -> Differences:
        problem, x = MapProblem(lambda x: self.active.restrict(method(self.at(x)).x), self.x), self.x
        sizes = np.full(self.size, np.abs(x).max())
        point = MapPoint.of(problem, x, problem.start.image, Scale(sizes, sizes))
        if not point.gradient_norm <= 1e-7:
            raise ValueError(f"{type(method).__name__} moves this minimum, so it has no rate here; try analyze_map")
        return Differences(point)


def is_als(derivative: object) -> bool:
    """Whether P is M, the block lower triangle of H."""
    return isinstance(derivative, Splitting) and derivative == Splitting(derivative.hessian)
