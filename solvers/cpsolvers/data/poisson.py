"""The Poisson loss for counts (Chi and Kolda 2012). It visits only the nonzero entries, and never forms the model.

With w for the weights and M for the model, f = sum(w (M - T - T log(M / T))) / sum(w T), which is half the deviance
for each count. The sum of w M is a contraction of the weights or, without any, a product of column sums.
"""

from collections.abc import Mapping
from functools import reduce
from itertools import combinations
from operator import mul
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from cpsolvers import compiled
from cpsolvers.arrays import Array, Factors
from cpsolvers.data.coupling import Coupling
from cpsolvers.data.equations import Equations, NonnegativeEquations
from cpsolvers.data.gram import Gram, RowGram
from cpsolvers.data.masked import MaskedData
from cpsolvers.data.residual import ResidualTerm
from cpsolvers.data.tensor import FLOPS, TensorData
from cpsolvers.lazy import lazy

# Newton's method for a block ends after a step that changes no entry of the model by more than this share.
_SETTLED, _MOST_STEPS = 1e-8, 60
# No step takes an entry of the model below the first share of its value. One that changes none by the second lowers f.
_LEAST_SHARE, _SAFE_CHANGE = 0.1, 0.5
_PROXIMAL = 1e-10
# The model is taken to be at least this where it divides, as in the compiled core.
_LEAST_MODEL = 1e-100
# The loadings of a slice whose counts the model makes impossible are lifted to this share of the block's mean.
_LIFT = 1e-3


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
        result, filled = np.zeros((*values.shape[:-1], len(self.lengths))), self.lengths > 0
        result[..., filled] = operation.reduceat(values, self.starts[:-1][filled], axis=-1)
        return result


class PoissonEquations:
    """The convex problem of one block. Each slice has its own, and they are solved side by side.

    `design` is the product of the other factors at each count, and `totals` the gradient of the sum of the model.
    """

    def __init__(self, data: "PoissonData", counts: Counts, design: Array, totals: Array) -> None:
        self._data, self._counts, self._design, self._totals = data, counts, design, totals

    def _model(self, block: Array) -> Array:
        return self._pass(block)[0] if compiled.takes(block) else self._gathered(block)

    def _gathered(self, block: Array) -> Array:
        return np.einsum("re,re->e", np.repeat(block, self._counts.lengths, axis=1), self._design)

    def _pass(self, block: Array, with_grams: bool = False) -> tuple[Any, ...]:
        """The model at each count, the part of the gradient that pulls it up, and if asked each slice's Hessian."""
        counts, rank = self._counts, len(block)
        self._data.count(rank * (1 + rank * with_grams // 2))
        if compiled.takes(block):
            return compiled.poisson_pass(counts.starts, counts.shares, self._design, block, with_grams)
        model = self._gathered(block)
        scaled, grams = self._design / np.maximum(model, _LEAST_MODEL), None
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
        if (model := self._model(block)).all():
            return block
        return block + (self._counts.by_slice(model <= 0) > 0) * _LIFT * (block.mean() or 1.0)

    def minimizer(self, block: Array, most_steps: int = _MOST_STEPS) -> Array:
        """Projected Newton steps, after a multiplicative one that sets the scale of each slice."""
        pull, push = self.pull_and_push(block := self.feasible(block))
        block = np.where(push > 0, block * pull / np.where(push > 0, push, 1), block)
        for _ in range(most_steps):
            block, change = self._newton_step(block)
            if not change > _SETTLED:
                break
        return block

    def _newton_step(self, block: Array) -> tuple[Array, float]:
        """The next block, and the largest relative change of the model."""
        counts, (model, pull, grams) = self._counts, self._pass(block, True)
        diagonals = np.einsum("irr->ir", grams)
        diagonals += _PROXIMAL * diagonals + _LEAST_MODEL  # a slice may have fewer counts than there are components
        gram, slope = RowGram(grams), self._totals - pull
        step = NonnegativeEquations(gram, Equations(gram, slope).value_and_slope(block)[1]).minimizer(block) - block
        changes = self._model(step) / np.maximum(model, _LEAST_MODEL)
        if (largest := float(np.abs(changes).max())) <= _SAFE_CHANGE:
            return np.maximum(block + step, 0), largest
        lengths = (1 - _LEAST_SHARE) / np.maximum(-counts.by_slice(changes, np.minimum), 1 - _LEAST_SHARE)
        linear, descent = (self._totals * step).sum(axis=0), (slope * step).sum(axis=0)
        is_long = counts.by_slice(np.abs(changes), np.maximum) > _SAFE_CHANGE
        while is_long.any():
            logs = counts.by_slice(counts.shares * np.log1p(np.repeat(lengths, counts.lengths) * changes))
            is_long &= (lengths * linear - logs > 0.1 * lengths * descent) & (lengths > 1e-9)
            lengths = np.where(is_long, lengths / 2, lengths)
        return np.maximum(block + lengths * step, 0), largest


class PoissonData(TensorData):
    """Counts. `squares` holds the same tensor for least squares, and gives the relative error and the starts."""

    is_sparse, is_uniform, loss, offset = True, False, "poisson", -1.0

    def __init__(self, squares: TensorData) -> None:
        self.squares, self._raw = squares, squares._raw
        self.shape, self.dtype, self.scale, self.missing = squares.shape, squares.dtype, squares.scale, squares.missing
        self.weights, self.weight_unit = squares.weights, squares.weight_unit
        entries = coo_array(squares.array if squares.is_sparse else np.nan_to_num(squares.array))
        entries.eliminate_zeros()
        values = entries.data / self.scale
        shares = values if self.weights is None else values * self.weights[entries.coords]
        self.total = float(shares.sum())
        self.counts = []
        for index, size in zip(entries.coords, self.shape):
            order = np.argsort(index, kind="stable")
            coordinates = [each[order].astype(np.intp) for each in entries.coords]
            lengths = np.bincount(index, minlength=size)
            starts = np.append(0, np.cumsum(lengths, dtype=np.int64))
            self.counts.append(Counts(coordinates, values[order], shares[order] / self.total, lengths, starts))
        self._reset()

    def _reset(self) -> None:
        self.squares = self.squares.fresh()
        self._tree, self._other_passes, self._flops = self.squares._tree, 0, 0.0
        self.mttkrp, self.pair = self.squares.mttkrp, self.squares.pair

    @property
    def stored(self) -> int:
        return len(self.counts[0].values)

    @property
    def loss_unit(self) -> float:
        return self.weight_unit * self.total / self.scale

    def pass_cost(self, rank: int) -> float:
        return 20 * self.stored * (4 + rank) + 2e5

    def count(self, rank: int) -> None:
        """Record a pass over the counts."""
        self._other_passes += 1
        self._flops += self.pass_cost(rank)

    @property
    def effort(self) -> float:
        return self.squares.effort + self._flops / FLOPS

    def multiply(self, matrices: Any) -> Array:
        return self.squares.multiply(matrices)

    def multiply_model(self, factors: Factors, matrices: Factors) -> Array:
        return self.squares.multiply_model(factors, matrices)

    def residual_norm(self, factors: Factors) -> float:
        return self.squares.residual_norm(factors)

    def gram(self, factors: Factors, mode: int) -> Gram:
        """That of least squares, which measures the components."""
        return self.squares.gram(factors, mode)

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
        self.factors, self._data, self.counts = factors, data, data.counts[0]
        self.rows = [factor.take(index, axis=1) for factor, index in zip(factors, self.counts.coordinates)]
        self.model = reduce(mul, self.rows).sum(axis=0)

    def product_without(self, *modes: int) -> Array:
        return reduce(mul, [row for n, row in enumerate(self.rows) if n not in modes], np.ones_like(self.rows[0]))

    def places(self, mode: int) -> Array:
        """For each component and count, the place of its loading in the flat block."""
        rank, size = self.factors[mode].shape
        return size * np.arange(rank)[:, None] + self.counts.coordinates[mode]

    @lazy
    def _jacobians(self) -> list[csr_array]:
        """With each row scaled by the root of its weight."""
        roots, jacobians = np.sqrt(self.counts.shares) / self.model, []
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
        self._shapes, self.flops = [factor.shape for factor in coupling.factors], 0.0
        self._totals: dict[tuple[int, int], Array] = {}
        self._counts: dict[tuple[int, int], Any] = {}
        for first, second in combinations(range(len(self._shapes)), 2):
            values = coupling.product_without(first, second) * (coupling.counts.shares / coupling.model)
            places = coupling.places(first).ravel(), coupling.places(second).ravel()
            matrix = coo_array((values.ravel(), places), (coupling.factors[first].size, coupling.factors[second].size))
            self._counts[first, second], self._counts[second, first] = matrix, matrix.T
            self._totals[first, second] = coupling.model_pair(first, second)
            self._totals[second, first] = self._totals[first, second].mT

    def pair(self, first: int, second: int) -> Array:
        (rank, size), matrix = self._shapes[first], self._counts[first, second]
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
