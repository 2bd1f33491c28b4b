"""The change that one sweep makes, as a vector field: its values, its resolvent, and the norm of its errors."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from operator import mul
from typing import NamedTuple

import numpy as np

from cpsolvers.arrays import Array, norm, squared_row_norms
from cpsolvers.base.imputation import EmAls
from cpsolvers.base.multiplicative import ZERO, Multiplicative
from cpsolvers.base.sweeps import Als, BlockGradient, Hals, Sweep, checked_modes, moves_scalings
from cpsolvers.data.equations import Equations
from cpsolvers.data.tensor import FLOPS
from cpsolvers.flow.path import swept
from cpsolvers.flow.resolvent import Resolvent, product_effort, setup_effort, slice_rule, times
from cpsolvers.method import BaseMap
from cpsolvers.model.curvature import GaussNewtonMatrix, Hessian
from cpsolvers.model.gauge import Gauge, balancing_scales
from cpsolvers.model.problem import BlockUpdate, ModelPoint, Problem
from cpsolvers.model.splitting import Splitting

# The products with the Hessian that a step usually takes, and what the interpreter takes for each, in flops a mode.
_USUAL_PRODUCTS = 25
_USUAL_OVERHEAD = 8e5
# What it costs to make one number of a Hessian, in flops.
_PAIR_FLOPS = 10
# A saddle is looked for that a run would leave within about so many sweeps, by a solve to this tolerance.
_SADDLE_SWEEPS = 1e6
_SADDLE_TOL = 1e-4
# A curvature is negative if it is below this share of the largest. At rest, the scalings have far less.
_NEGATIVE = 1e-8
# The flops up to which a basis of the directions that change nothing is worth making at every node.
_CHEAP_GAUGE = 1e7
# A balanced row of this length counts half in the norm of an error, so that a vanishing component is not magnified.
_SHORT_ROW = 0.3
# Terms whose norms add up to more than this cancel, and the usual form of a sweep loses the digits of its change.
_CANCELLING = 30
# Beyond this, the small eigenvalues of the Hessian are rounding too.
_HOPELESS = 5e4
# No step can meet its tolerance if this share of the change is rounding.
_BLURRED = 0.02
# These sweeps move a block by a linear function of its slope.
_LINEAR_SWEEPS = (Als, EmAls, Hals, BlockGradient)
# The relative size of the differences by which a user's rule is differentiated.
_DIFFERENCE = 1e-6
# In the Jacobian no loading is below this share of its row's largest. It has no effect yet, and can be divided by.
_DORMANT = 1e-7
# Such a loading grows if its ratio is above 1 by this much, which is also when the updates restart a zero.
_GROWING = 1e-9

Solver = Callable[[Array, float, bool], Array]
"""Applies a resolvent, with the arguments of `Resolvent.solve`."""


class Ruler(NamedTuple):
    """Measures a small change of the coordinates, relative to the rows, and less what only rescales them."""

    weights: Array
    gauge: Gauge | None

    def visible(self, change: Array) -> Array:
        """The vector whose norm is the size of a change."""
        weighted = self.weights * change
        return weighted if self.gauge is None else self.gauge.project(weighted)

    def __call__(self, change: Array) -> float:
        return norm(self.visible(change))


class Field:
    """q(x) - x, in the coordinates y in which a run is smooth. Here they are the loadings themselves."""

    def __init__(self, sweep: BaseMap, problem: Problem) -> None:
        self.sweep = sweep
        self.problem = problem
        self.structure = structure = problem.structure
        self._is_scaling_free = not moves_scalings(sweep, problem)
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
        image = swept(self.sweep, point)
        return image.x - y, image

    def is_blurred(self, y: Array) -> bool:
        """Whether terms cancel so much that a good part of a sweep's change, or of its derivative, is rounding."""
        terms = self.point(y).component_norms.sum()
        if not _CANCELLING < terms < _HOPELESS:
            return bool(terms >= _HOPELESS)
        size = self.ruler(y)
        change = self.change(y)[0]
        return size(self.change(np.nextafter(y, 0))[0] - change) > _BLURRED * size(change)

    def _loses_digits(self, point: ModelPoint) -> bool:
        problem = self.problem
        is_linear = type(self.sweep) in _LINEAR_SWEEPS and not problem.constraints.nonnegative
        is_linear = is_linear and problem.data.has_residual and not problem.constraints.ridge
        return is_linear and point.component_norms.sum() > _CANCELLING

    def _change_from_residuals(self, point: ModelPoint) -> Array:
        """The normal equations magnify rounding by their condition number, and a residual only by its root."""
        problem = self.problem.imputed(point.factors) if isinstance(self.sweep, EmAls) else self.problem
        structure = self.structure
        factors = list(point.factors)
        changes = [np.zeros_like(block) for block in point.blocks]
        for mode in self.sweep.modes(problem):  # type: ignore[attr-defined]
            gram = problem.data.gram(factors, mode)
            if mode in structure.shared_modes:
                gram = gram.collapsed(structure.repeats(mode))
            pull = structure.collapse(mode, problem.data.residual_mttkrp(factors, mode))
            changes[mode] = self.sweep.update(mode, Equations(gram, pull), changes[mode])  # type: ignore[attr-defined]
            factors[mode] = structure.expand(mode, point.blocks[mode] + changes[mode])
        return structure.pack(changes)

    def resolvent(self, y: Array, image: ModelPoint, c: float) -> Solver | None:
        """(I - c times the field's Jacobian)^-1, or None if there is no formula. The image tells the active bounds."""
        point = self.point(y)
        free = {mode: image.blocks[mode] > 0 for mode in self.problem.constraints.nonnegative}
        splitting = self._splitting(point, free)
        if splitting is None:
            return None
        return Resolvent(splitting, c, weights=self._weights(point)).solve

    def _splitting(self, point: ModelPoint, free: dict[int, Array]) -> Splitting | None:
        hessian = self._hessian(point, free)
        derivative = self.sweep.derivative(hessian)
        if derivative is None and isinstance(self.sweep, Sweep):
            gains = [_differenced_gain(self.sweep, hessian, mode) for mode in range(self.structure.order)]
            order = tuple(checked_modes(self.sweep, self.problem))
            return Splitting(hessian, _rule_with(gains), order=order, balances=self._is_scaling_free)
        return derivative if isinstance(derivative, Splitting) else None

    def _hessian(self, point: ModelPoint, free: dict[int, Array]) -> Hessian:
        fixed = {mode: np.zeros(point.blocks[mode].shape, bool) for mode in self.problem.constraints.fixed}
        self.problem.spend(_PAIR_FLOPS * self._pair_entries / FLOPS)
        return Hessian(point, GaussNewtonMatrix.at(point, free | fixed))

    def is_stirring(self, velocity: Array) -> bool:
        """Whether something grows that is as yet too small for the ruler."""
        return False

    def is_saddle(self, point: ModelPoint) -> bool:
        """Whether a direction of negative curvature is found at a point where the run has come to rest."""
        blocks = point.blocks
        free = {mode: blocks[mode] > _DORMANT * blocks[mode].max() for mode in self.problem.constraints.nonnegative}
        hessian = self._hessian(point, free)
        is_free = np.ones(self.structure.unknowns)
        for mode, mask in hessian.free.items():
            self.structure.unpack(is_free)[mode][~mask] = 0
        start = is_free * np.random.default_rng(0).standard_normal(len(is_free))
        resolvent = Resolvent(Splitting(hessian), _SADDLE_SWEEPS, weights=self._weights(point))
        rows = is_free * resolvent.krylov_space(start, _SADDLE_TOL)
        self.problem.spend(len(rows) * product_effort(hessian))
        curvatures = np.linalg.eigvalsh(rows @ hessian.apply(rows).T)
        return bool(curvatures[0] < -_NEGATIVE * curvatures[-1])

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

    def ruler(self, y: Array) -> Ruler:
        point = self.point(y)
        weights = self._weights(point)
        gauge = Gauge(self.structure, self.structure.unpack(weights * point.x))
        return Ruler(weights * self._stretch(point), gauge if self._is_scaling_free and self._is_gauge_cheap else None)

    @property
    def _is_gauge_cheap(self) -> bool:
        """The components of a block term or of a matrix can also be mixed, and those directions take a dense basis."""
        structure = self.structure
        mixings = sum(size**2 for size in structure.sizes) if structure.shared_modes else 0
        if sum(length > 1 for length in structure.shape) == 2:
            mixings = structure.rank**2
        return structure.unknowns * mixings**2 < _CHEAP_GAUGE

    def rescaling(self, y: Array, change: Array) -> Callable[[Array], Array]:
        """The part of a small change that only moves scale between modes, and what it is at any other coordinates."""
        structure = self.structure
        point = self.point(y)
        modes = self.problem.moving_modes if self._is_scaling_free and not structure.shared_modes else ()
        moves = structure.unpack(change * self._stretch(point))
        growths = {n: np.vecdot(point.blocks[n], moves[n]) / (squared_row_norms(point.blocks[n]) + ZERO) for n in modes}
        rates = [np.zeros((len(block), 1), structure.dtype) for block in point.blocks]
        for mode, growth in growths.items():
            rates[mode][:, 0] = growth - sum(growths.values()) / len(modes)

        def part_at(other: Array) -> Array:
            return structure.pack(list(map(mul, rates, structure.unpack(self._swelling(other)))))

        return part_at

    def _swelling(self, y: Array) -> Array:
        """The derivative of the coordinates as all loadings grow in proportion."""
        return y

    def _stretch(self, point: ModelPoint) -> Array | float:
        """The derivative of the loadings with respect to the coordinates."""
        return 1.0


class LogarithmicField(Field):
    """For multiplicative updates, under which a loading may shrink by a hundred digits and then grow again."""

    def __init__(self, sweep: BaseMap, problem: Problem) -> None:
        super().__init__(sweep, problem)
        self._zero = sweep._zero if isinstance(sweep, Multiplicative) else ZERO
        self.floor[:] = np.log(self._zero)

    def coordinates(self, x: Array) -> Array:
        return np.log(np.maximum(x, self._zero))

    def loadings(self, y: Array) -> Array:
        return np.exp(y) * (y > self.floor)

    def restarted(self, before: Array, after: Array) -> Array:
        return (after <= self.floor) | (before <= self.floor)

    def change(self, y: Array) -> tuple[Array, ModelPoint]:
        image = swept(self.sweep, self.point(y))
        return (self.coordinates(image.x) - y) * (y > self.floor), image

    def resolvent(self, y: Array, image: ModelPoint, c: float) -> Solver | None:
        blocks = self.point(y).blocks
        point = self.problem.point([np.maximum(b, _DORMANT * b.max(axis=1, keepdims=True) + ZERO) for b in blocks])
        splitting = self._splitting(point, {})
        if splitting is None:
            return None
        gains = [slice_rule(splitting, mode)[0] for mode in range(self.structure.order)]
        x = point.x
        is_alive = y > self.floor
        resolvent = Resolvent(replace(splitting, rule=_rule_with(gains)), c, weights=self._weights(point))
        return lambda v, tol, is_slow: is_alive * resolvent.solve(x * v, tol, is_slow) / x

    def is_stirring(self, velocity: Array) -> bool:
        return bool((velocity > _GROWING).any())

    def _swelling(self, y: Array) -> Array:
        return 1.0 * (y > self.floor)

    def _stretch(self, point: ModelPoint) -> Array:
        return point.x


def _rule_with(gains: list[Array]) -> BlockUpdate:
    """The rule that moves each slice by its gain times the residual of its equations."""

    def rule(mode: int, equations: Equations, block: Array) -> Array:
        return block + times(gains[mode], equations.rhs - equations.gram.apply(block))

    return rule


def _differenced_gain(sweep: Sweep, hessian: Hessian, mode: int) -> Array:
    """How a sweep's update of each slice responds to its right-hand side, on the entries that are free."""
    block = hessian.point.blocks[mode]
    gram = hessian.grams[mode]
    rhs = gram.apply(block)
    unmoved = sweep.update(mode, Equations(gram, rhs), block)
    step = _DIFFERENCE * (float(np.abs(rhs).max()) or 1.0)
    columns = [sweep.update(mode, Equations(gram, rhs + step * unit[:, None]), block) for unit in np.eye(len(block))]
    return ((np.array(columns) - unmoved) / step).T
