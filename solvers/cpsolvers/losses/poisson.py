"""The Poisson loss for counts (Chi and Kolda 2012). It visits only the nonzero entries, and never forms the model.

With w for the weights and M for the model, f = sum(w (M - T - T log(M / T))) / sum(w T), which is half the deviance
for each count. The sum of w M is a contraction of the weights or, without any, a product of column sums.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import combinations
from operator import mul
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from cpsolvers import compiled
from cpsolvers.arrays import EPS, Array, Factors, lazy
from cpsolvers.data.coupling import Coupling, ResidualTerm
from cpsolvers.data.gram import Gram, RowGram
from cpsolvers.data.masked import MaskedData
from cpsolvers.data.tensor import TensorData
from cpsolvers.loss import Loss, Reserve, register_loss
from cpsolvers.losses.entrywise import SHORTEST_STEP, SUFFICIENT_DECREASE, ConvexEquations, LossData

# No step takes an entry of the model below this share of its value.
_LEAST_SHARE = 0.1
# A Newton step that changes no entry of the model by this share is sure to lower f.
_SAFE_CHANGE = 0.5
# A slice may have fewer counts than there are components, so its Hessian's diagonal is raised by this share.
_PROXIMAL = 1e-10
# A held-out count is predicted with at least this share of the mean, since a prediction of zero would cost infinity.
_LEAST_PREDICTION = 1e-3
# The model is taken to be at least this where it divides, as in the compiled core.
_LEAST_MODEL = 1e-100
# The loadings of a slice whose counts the model makes impossible are lifted to this share of the block's mean.
_LIFT = 1e-3


@register_loss
class Poisson(Loss):
    """Minus the log-likelihood of counts, less its least value."""

    name = "poisson"
    title = "Poisson loss"
    summary = "for counts"
    is_nonnegative = True
    has_multiplicative_update = True

    def value(self, model: Array, seen: Array) -> Array:
        return seen * np.log(_ratio(seen, model, at_zero=1.0)) - seen + model

    def slope(self, model: Array, seen: Array) -> Array:
        return 1 - _ratio(seen, model)

    def curvature(self, model: Array, seen: Array) -> Array:
        return _ratio(seen, model**2)

    def size(self, seen: Array) -> Array:
        return seen

    def expected_curvature(self, model: Array, seen: Array) -> Array:
        return 1 / np.where(model > 0, model, np.inf)

    def held_out(self, model: Array, seen: Array, mean: float) -> Array:
        return 2 * self.value(model + _LEAST_PREDICTION * mean, seen)

    def memory(self, shape: Sequence[int], rank: int) -> int:
        """The Hessian is sparse, and no larger than the copies of the counts."""
        return 0

    @property
    def refuses(self) -> Mapping[str, str]:
        return {
            "Dask": "a Dask array cannot take the Poisson loss, which is no contraction; use a sparse array",
            "complex": "complex data cannot take the Poisson loss, which is for counts",
            "block terms": "a block term model cannot take the Poisson loss; a CP model can",
            "center": "the Poisson loss cannot take center, since centred data are no counts",
            "scale": "the Poisson loss cannot take scale, since scaled data are no counts; use weights",
            "ridge": "the Poisson loss cannot take a ridge; its components cannot cancel, so it needs none",
        }

    @property
    def rivals(self) -> Mapping[str, str]:
        return {"mu": "The multiplicative update (mu), of which pyttb's cp_apr takes 10 for each block,"}

    def objective(self, squares: TensorData, reserve: Reserve) -> TensorData:
        index = squares.first_negative
        if index is not None:
            raise ValueError(
                f"the Poisson loss needs counts, but the tensor has a negative entry, first at index {index}"
            )
        order = len(squares.shape)
        reserve(8 * squares.stored * order * (order + 3), "the sorted copies of the counts")
        return PoissonData(self, squares)


def _ratio(seen: Array, model: Array, at_zero: float = 0.0) -> Array:
    """seen / model, or `at_zero` where nothing was counted."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(seen > 0, seen / model, at_zero)


class Counts(NamedTuple):
    """The nonzero entries, sorted by their index in one mode."""

    coordinates: list[Array]
    values: Array
    """T, in the units of the model."""
    shares: Array
    """w T / sum(w T)."""
    lengths: Array
    """The number of entries in each slice of that mode."""
    starts: Array
    """Where each slice's entries begin, and then where the last one's end."""

    def by_slice(self, values: Array, operation: np.ufunc = np.add) -> Array:
        """The sum over each slice, along the last axis."""
        result = np.zeros((*values.shape[:-1], len(self.lengths)))
        filled = self.lengths > 0
        result[..., filled] = operation.reduceat(values, self.starts[:-1][filled], axis=-1)
        return result


class PoissonEquations(ConvexEquations):
    """`design` is the product of the other factors at each count, and `totals` the gradient of the sum of the model."""

    is_nonnegative = True

    def __init__(self, data: "PoissonData", counts: Counts, design: Array, totals: Array) -> None:
        self._data = data
        self._counts = counts
        self._design = design
        self._totals = totals

    def _model(self, block: Array) -> Array:
        return self._pass(block)[0] if compiled.takes(block) else self._gathered(block)

    def _gathered(self, block: Array) -> Array:
        return np.einsum("re,re->e", np.repeat(block, self._counts.lengths, axis=1), self._design)

    def _pass(self, block: Array, with_grams: bool = False) -> tuple[Any, ...]:
        """The model at each count, the part of the gradient that pulls it up, and if asked each slice's Hessian."""
        counts = self._counts
        rank = len(block)
        self._data.count(rank * (1 + rank * with_grams // 2))
        if compiled.takes(block):
            return compiled.poisson_pass(counts.starts, counts.shares, self._design, block, with_grams)
        model = self._gathered(block)
        scaled = self._design / np.maximum(model, _LEAST_MODEL)
        grams = None
        if with_grams:
            grams = np.stack([counts.by_slice(counts.shares * row * scaled).T for row in scaled], axis=1)
        return model, counts.by_slice(counts.shares * scaled), grams

    def value_and_slope(self, block: Array) -> tuple[float, Array]:
        """The value is infinite if the model is zero at a count."""
        model, pull, _ = self._pass(block)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.sum(self._counts.shares * np.log(model / self._counts.values))
        return float(np.sum(self._totals * block) - logs), self._totals - pull

    def curvature(self, block: Array) -> Gram:
        return RowGram(self._pass(block, True)[2])

    def pull_and_push(self, block: Array) -> tuple[Array, Array]:
        return self._pass(block)[1], self._totals

    def feasible(self, block: Array) -> Array:
        block = np.maximum(block, 0)
        model = self._model(block)
        if model.all():
            return block
        return block + (self._counts.by_slice(model <= 0) > 0) * _LIFT * (block.mean() or 1.0)

    def _first_guess(self, block: Array) -> Array:
        """A multiplicative step, which sets the scale of each slice."""
        block = self.feasible(block)
        pull, push = self.pull_and_push(block)
        return np.where(push > 0, block * pull / np.where(push > 0, push, 1), block)

    def _newton_step(self, block: Array) -> tuple[Array, float]:
        model, pull, grams = self._pass(block, with_grams=True)
        diagonals = np.einsum("irr->ir", grams)
        diagonals += _PROXIMAL * diagonals + _LEAST_MODEL
        slope = self._totals - pull
        step = self._newton_direction(block, slope, RowGram(grams))
        changes = self._model(step) / np.maximum(model, _LEAST_MODEL)
        largest = float(np.abs(changes).max())
        if not largest <= _SAFE_CHANGE:
            step = self._lengths(step, slope, changes) * step
        return np.maximum(block + step, 0), largest

    def _lengths(self, step: Array, slope: Array, changes: Array) -> Array:
        """For each slice, a share of its step that keeps the model positive and lowers f."""
        counts = self._counts
        steepest_fall = -counts.by_slice(changes, np.minimum)
        lengths = (1 - _LEAST_SHARE) / np.maximum(steepest_fall, 1 - _LEAST_SHARE)
        linear = (self._totals * step).sum(axis=0)
        descent = (slope * step).sum(axis=0)
        is_long = counts.by_slice(np.abs(changes), np.maximum) > _SAFE_CHANGE
        while is_long.any():
            logs = counts.by_slice(counts.shares * np.log1p(np.repeat(lengths, counts.lengths) * changes))
            is_long &= lengths * linear - logs > SUFFICIENT_DECREASE * lengths * descent
            is_long &= lengths > SHORTEST_STEP
            lengths = np.where(is_long, lengths / 2, lengths)
        return lengths


class PoissonData(LossData):
    """Counts, as a list of the nonzero entries for each mode."""

    is_sparse = True
    offset = -1.0

    def __init__(self, loss: Loss, squares: TensorData) -> None:
        super().__init__(loss, squares)
        entries = coo_array(squares.array if squares.is_sparse else np.nan_to_num(squares.array))
        entries.eliminate_zeros()
        values = entries.data / self.scale
        shares = values if self.weights is None else values * self.weights[entries.coords]
        self.total = float(shares.sum())
        self.divisor = self.total / self.scale
        self.counts = []
        for index, size in zip(entries.coords, self.shape):
            order = np.argsort(index, kind="stable")
            coordinates = [each[order].astype(np.intp) for each in entries.coords]
            lengths = np.bincount(index, minlength=size)
            starts = np.append(0, np.cumsum(lengths, dtype=np.int64))
            self.counts.append(Counts(coordinates, values[order], shares[order] / self.total, lengths, starts))

    @property
    def stored(self) -> int:
        return len(self.counts[0].values)

    def pass_cost(self, rank: int) -> float:
        return 20 * self.stored * (4 + rank) + 2e5

    def rounding(self, f: Callable[[], float], size: float) -> float:
        """No terms cancel, so only the size of f counts. That is capped, since f may be infinite."""
        return 8 * EPS * (4 + min(f(), 100))

    def totals(self, factors: Factors, *kept: int) -> Array:
        """The weights contracted with the factors of all but one or two modes."""
        if isinstance(self.squares, MaskedData):
            tree = self.squares._mask_tree
            return (tree.mttkrp(factors, *kept) if len(kept) == 1 else tree.pair(factors, *kept)) / self.total
        sums = np.prod([np.ones(len(factors[0])), *(f.sum(axis=1) for n, f in enumerate(factors) if n not in kept)], 0)
        return (sums / self.total).reshape(-1, *[1] * len(kept))

    def equations(self, factors: Factors, mode: int) -> Any:
        counts = self.counts[mode]
        rows = (factor.take(counts.coordinates[n], axis=1) for n, factor in enumerate(factors) if n != mode)
        return PoissonEquations(self, counts, reduce(mul, rows), self.totals(factors, mode))

    def coupling(self, factors: Factors) -> Coupling:
        return PoissonCoupling(self, factors)

    def residual_term(self, coupling: Any) -> ResidualTerm:
        return PoissonResidual(coupling)


class PoissonCoupling(Coupling):
    """The blocks of J^T diag(w T / M^2) J, from sparse Jacobians of the model at the counts."""

    def __init__(self, data: PoissonData, factors: Factors) -> None:
        self.factors = factors
        self._data = data
        self.counts = data.counts[0]
        self.rows = [factor.take(index, axis=1) for factor, index in zip(factors, self.counts.coordinates)]
        self.model = np.maximum(reduce(mul, self.rows).sum(axis=0), _LEAST_MODEL)

    def product_without(self, *modes: int) -> Array:
        return reduce(mul, [row for n, row in enumerate(self.rows) if n not in modes], np.ones_like(self.rows[0]))

    def places(self, mode: int) -> Array:
        """For each component and count, the place of its loading in the flat block."""
        rank, size = self.factors[mode].shape
        return size * np.arange(rank)[:, None] + self.counts.coordinates[mode]

    @lazy
    def _jacobians(self) -> list[csr_array]:
        """With each row scaled by the root of its weight."""
        roots = np.sqrt(self.counts.shares) / self.model
        jacobians = []
        for mode, factor in enumerate(self.factors):
            entries = (self.product_without(mode) * roots).T.ravel(), self.places(mode).T.ravel()
            starts = np.arange(0, self.rows[0].size + 1, len(factor))
            jacobians.append(csr_array((*entries, starts), (len(roots), factor.size)))
        return jacobians

    def row(self, mode: int, directions: Mapping[int, Array]) -> Array:
        change: Any = sum(self._jacobians[n] @ _as_columns(direction) for n, direction in directions.items())
        self._data.count(change.size // len(change) * len(self.factors[0]) // 4)
        return _as_blocks(self._jacobians[mode].T @ change, self.factors[mode].shape)

    def dense(self, first: int, second: int) -> Array:
        product = (self._jacobians[first].T @ self._jacobians[second]).toarray()
        return product.reshape(*self.factors[first].shape, *self.factors[second].shape)

    def model_pair(self, first: int, second: int) -> Array:
        """The sum of the model, differentiated in two modes. It is constant along an axis of length 1."""
        return self._data.totals(self.factors, first, second)


class PoissonResidual:
    """w (1 - T / M), contracted with all but two modes: a term for the weights, less a sparse one for the counts."""

    def __init__(self, coupling: PoissonCoupling) -> None:
        self._shapes = [factor.shape for factor in coupling.factors]
        self.flops = 0.0
        self._totals: dict[tuple[int, int], Array] = {}
        self._counts: dict[tuple[int, int], Any] = {}
        for first, second in combinations(range(len(self._shapes)), 2):
            values = coupling.product_without(first, second) * (coupling.counts.shares / coupling.model)
            places = coupling.places(first).ravel(), coupling.places(second).ravel()
            matrix = coo_array((values.ravel(), places), (coupling.factors[first].size, coupling.factors[second].size))
            self._counts[first, second] = matrix
            self._counts[second, first] = matrix.T
            self._totals[first, second] = coupling.model_pair(first, second)
            self._totals[second, first] = self._totals[first, second].mT

    def pair(self, first: int, second: int) -> Array:
        (rank, size) = self._shapes[first]
        matrix = self._counts[first, second]
        other = self._shapes[second][1]
        counts = np.bincount(matrix.row * other + matrix.col % other, matrix.data, rank * size * other)
        return self._totals[first, second] - counts.reshape(rank, size, other)

    def row(self, mode: int, directions: Mapping[int, Array]) -> Array:
        total: Any = 0.0
        for other, direction in directions.items():
            totals = self._totals[mode, other]
            moved = direction if totals.shape[2] > 1 else direction.sum(axis=-1, keepdims=True)
            counts = _as_blocks(self._counts[mode, other] @ _as_columns(direction), self._shapes[mode])
            total = total + (totals @ moved[..., None])[..., 0] - counts
        return total


def _as_columns(blocks: Array) -> Array:
    """A block as a vector, or a stack of blocks as the columns of a matrix."""
    return blocks.reshape(*blocks.shape[:-2], -1).T


def _as_blocks(columns: Array, shape: tuple[int, ...]) -> Array:
    return columns.T.reshape(*columns.shape[1:], *shape)
