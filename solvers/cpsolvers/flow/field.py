"""The change that one sweep makes, as a vector field: its values, its resolvent, and the norm of its errors."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from cpsolvers.arrays import Array, LinearMap, norm, squared_row_norms
from cpsolvers.base.sweeps import Als, BlockGradient, Hals, Sweep, checked_modes
from cpsolvers.data.equations import Equations
from cpsolvers.data.tensor import FLOPS
from cpsolvers.flow.resolvent import Resolvent, setup_effort, slice_rule, times
from cpsolvers.method import BaseMap
from cpsolvers.model.curvature import GaussNewtonMatrix, Hessian
from cpsolvers.model.gauge import Gauge, balancing_scales
from cpsolvers.model.problem import BlockUpdate, ModelPoint, Problem
from cpsolvers.model.splitting import Splitting

# The relative error of a solve. Newton's method makes up for it.
_SOLVE_TOL = 0.02
# The products with the Hessian that a step usually takes, and what the interpreter takes for each, in flops a mode.
_USUAL_PRODUCTS = 25
_USUAL_OVERHEAD = 8e5
# A balanced row of this length counts half in the norm of an error, so that a vanishing component is not magnified.
_SHORT_ROW = 0.3
# Terms whose norms add up to more than this cancel, and the usual form of a sweep loses the digits of its change.
_CANCELLING = 30
# These sweeps move a block by a linear function of its slope.
_LINEAR_SWEEPS = (Als, Hals, BlockGradient)
# The relative size of the differences by which a user's rule is differentiated.
_DIFFERENCE = 1e-6
# Multiplicative updates take a smaller loading for zero.
_ZERO = 1e-100
# In the Jacobian no loading is below this share of its row's largest. It has no effect yet, and can be divided by.
_DORMANT = 1e-7


class Field:
    """q(x) - x, in the coordinates y in which a run is smooth. Here they are the loadings themselves."""

    def __init__(self, sweep: BaseMap, problem: Problem) -> None:
        self.sweep = sweep
        self.problem = problem
        self.structure = structure = problem.structure
        self.floor = np.full(structure.unknowns, -np.inf)
        for mode in problem.constraints.nonnegative:
            self.floor[structure.ranges[mode]] = 0.0

    @staticmethod
    def of(sweep: BaseMap, problem: Problem) -> "Field":
        return (LogarithmicField if sweep.is_interior else Field)(sweep, problem)

    def coordinates(self, x: Array) -> Array:
        return x

    def loadings(self, y: Array) -> Array:
        return y

    def point(self, y: Array) -> ModelPoint:
        return self.problem.point(self.structure.unpack(self.loadings(y)))

    def clipped(self, y: Array) -> Array:
        return np.maximum(y, self.floor)

    def restarted(self, before: Array, after: Array) -> Array:
        """The entries whose past says nothing of their future."""
        return after <= self.floor

    def change(self, y: Array) -> tuple[Array, ModelPoint]:
        """The change of the coordinates in a sweep, and the point after it."""
        point = self.point(y)
        if self._loses_digits(point):
            change = self._change_from_residuals(point)
            return change, self.point(y + change)
        image = self.sweep(point)
        return image.x - y, image

    def _loses_digits(self, point: ModelPoint) -> bool:
        problem = self.problem
        is_linear = type(self.sweep) in _LINEAR_SWEEPS and not problem.constraints.nonnegative
        is_linear = is_linear and problem.data.has_residual and not problem.constraints.ridge
        return is_linear and point.component_norms.sum() > _CANCELLING

    def _change_from_residuals(self, point: ModelPoint) -> Array:
        """The normal equations magnify rounding by their condition number, and a residual only by its root."""
        problem = self.problem
        structure = self.structure
        factors = list(point.factors)
        changes = [np.zeros_like(block) for block in point.blocks]
        for mode in problem.moving_modes:
            gram = problem.data.gram(factors, mode)
            if mode in structure.shared_modes:
                gram = gram.collapsed(structure.repeats(mode))
            pull = structure.collapse(mode, problem.data.residual_mttkrp(factors, mode))
            changes[mode] = self.sweep.update(mode, Equations(gram, pull), changes[mode])  # type: ignore[attr-defined]
            factors[mode] = structure.expand(mode, point.blocks[mode] + changes[mode])
        return structure.pack(changes)

    def resolvent(self, y: Array, image: ModelPoint, c: float) -> LinearMap | None:
        """(I - c times the field's Jacobian)^-1, or None if there is no formula. The image tells the active bounds."""
        point = self.point(y)
        free = {mode: image.blocks[mode] > 0 for mode in self.problem.constraints.nonnegative}
        splitting = self._splitting(point, free)
        return splitting and Resolvent(splitting, c, _SOLVE_TOL, self._weights(point))

    def _splitting(self, point: ModelPoint, free: dict[int, Array]) -> Splitting | None:
        fixed = {mode: np.zeros(point.blocks[mode].shape, bool) for mode in self.problem.constraints.fixed}
        hessian = Hessian(point, GaussNewtonMatrix.at(point, free | fixed))
        self.problem.spend(10 * self._pair_entries / FLOPS)
        derivative = self.sweep.derivative(hessian)
        if derivative is None and isinstance(self.sweep, Sweep):
            gains = [_differenced_gain(self.sweep, point, mode) for mode in range(self.structure.order)]
            return Splitting(hessian, _rule_with(gains), order=tuple(checked_modes(self.sweep, self.problem)))
        return derivative if isinstance(derivative, Splitting) else None

    @property
    def _pair_entries(self) -> int:
        """About how many numbers a Hessian holds."""
        data = self.problem.data
        pairs = sum(min(first * second, data.stored) for first, second in combinations(data.shape, 2))
        return pairs * self.structure.rank ** (1 if data.is_uniform else 2)

    def step_effort(self) -> float:
        """A first guess at the effort of the linear algebra in one step."""
        structure = self.structure
        is_shared = self.problem.data.is_uniform and not self.problem.constraints.nonnegative
        product = 4 * self._pair_entries + 16 * structure.rank * structure.unknowns + _USUAL_OVERHEAD * structure.order
        return setup_effort(structure, [is_shared] * structure.order) + _USUAL_PRODUCTS * product / FLOPS

    def _weights(self, point: ModelPoint) -> Array:
        """What makes a change of each row relative to its length, whatever the scaling of the model."""
        weights = []
        for block, scales in zip(point.blocks, balancing_scales(self.structure, point.blocks)):
            lengths = scales * np.sqrt(squared_row_norms(block))
            weights.append(np.repeat(scales / (lengths + _SHORT_ROW), block.shape[1]))
        return np.repeat(np.concatenate(weights), 2 if self.structure.is_complex else 1)

    def ruler(self, y: Array) -> Callable[[Array], float]:
        """The size of a small change of the coordinates, relative to the rows, and less what only rescales them."""
        point = self.point(y)
        weights = self._weights(point)
        gauge = Gauge(
            self.structure,
            self.structure.unpack(weights * point.x),
            replace(self.problem.constraints, ridge=0.0, fixed=()),
        )
        weights = weights * self._stretch(point)
        return lambda change: norm(gauge.project(weights * change))

    def _stretch(self, point: ModelPoint) -> Array | float:
        """The derivative of the loadings with respect to the coordinates."""
        return 1.0


class LogarithmicField(Field):
    """For multiplicative updates, under which a loading may shrink by a hundred digits and then grow again."""

    def __init__(self, sweep: BaseMap, problem: Problem) -> None:
        super().__init__(sweep, problem)
        self.floor[:] = np.log(_ZERO)

    def coordinates(self, x: Array) -> Array:
        return np.log(np.maximum(x, _ZERO))

    def loadings(self, y: Array) -> Array:
        return np.exp(y) * (y > self.floor)

    def restarted(self, before: Array, after: Array) -> Array:
        return (after <= self.floor) | (before <= self.floor)

    def change(self, y: Array) -> tuple[Array, ModelPoint]:
        image = self.sweep(self.point(y))
        return (self.coordinates(image.x) - y) * (y > self.floor), image

    def resolvent(self, y: Array, image: ModelPoint, c: float) -> LinearMap | None:
        blocks = self.point(y).blocks
        point = self.problem.point([np.maximum(b, _DORMANT * b.max(axis=1, keepdims=True) + _ZERO) for b in blocks])
        splitting = self._splitting(point, {})
        if splitting is None:
            return None
        gains = [slice_rule(splitting, mode)[0] for mode in range(self.structure.order)]
        x = point.x
        resolvent = Resolvent(replace(splitting, rule=_rule_with(gains)), c, _SOLVE_TOL, self._weights(point))
        return lambda v: resolvent(x * v) / x

    def _stretch(self, point: ModelPoint) -> Array:
        return point.x


def _rule_with(gains: list[Array]) -> BlockUpdate:
    """The rule that moves each slice by its gain times the residual of its equations."""

    def rule(mode: int, equations: Equations, block: Array) -> Array:
        return block + times(gains[mode], equations.rhs - equations.gram.apply(block))

    return rule


def _differenced_gain(sweep: Sweep, point: ModelPoint, mode: int) -> Array:
    """How a sweep's update of each slice responds to its right-hand side, without any bounds."""
    block = point.blocks[mode]
    gram = point.gram(mode)
    rhs = gram.apply(block)
    equations = type(point.equations(mode)) if point.problem.data.loss.is_least_squares else Equations
    unmoved = sweep.update(mode, equations(gram, rhs), block)
    step = _DIFFERENCE * (float(np.abs(rhs).max()) or 1.0)
    columns = [sweep.update(mode, equations(gram, rhs + step * unit[:, None]), block) for unit in np.eye(len(block))]
    return ((np.array(columns) - unmoved) / step).T
