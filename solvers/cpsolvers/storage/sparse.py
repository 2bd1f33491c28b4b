"""A tensor given by its nonzero entries, and the pass over them. Its other entries are zeros."""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import product
from math import prod
from operator import mul
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy.linalg import norm
from scipy.sparse import coo_array, csr_array

from cpsolvers import compiled
from cpsolvers.arrays import Array, Factors, Modes
from cpsolvers.storage.compensated import Pair
from cpsolvers.storage.dense import DenseStore
from cpsolvers.storage.store import Partial, Reading, Survey

_LARGEST_SIZE = 2**31 - 1
# The components of one pass in a product with matrices.
_WIDEST = 32
# The entries in one step of a residual.
_BATCH = 2**16
# A difference of sums is trusted if it is this many times their rounding error, which leaves it six digits.
_ABOVE_ROUNDING = 1e6
# The entries that the NumPy path gathers at once.
_GATHERED = 2**15


class SparseStore:
    """A SciPy COO array of any order, held once for each mode, sorted by that mode."""

    def __init__(self, array: Any) -> None:
        self.shape = tuple(map(int, array.shape))
        self.dtype = array.dtype
        self.layout = tuple(range(len(self.shape)))
        self.partial_limit = 0.0
        coordinates, values = _summed(_checked(array.coords, self.shape), array.data, self.shape)
        self.stored = len(values)
        self._fibers = [Fibers.of(coordinates, values, mode, size) for mode, size in enumerate(self.shape)]
        self._latest: dict[int, tuple[Array, Array]] = {}

    @staticmethod
    def nbytes(array: Any) -> int:
        """The memory that it takes to build the store."""
        return int(array.nnz * (array.ndim + 2) * (array.dtype.itemsize + 4 * array.ndim) + 24 * sum(array.shape))

    def _entries(self) -> tuple[list[Array], Array]:
        starts, indices, values = self._fibers[0]
        return [np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(starts)), *indices.T], values

    def pass_cost(self, rank: int) -> float:
        return (self.stored * len(self.shape) * 3 + sum(self.shape) * 30) * (8 + rank)

    @property
    def array(self) -> Any:
        coordinates, values = self._entries()
        return coo_array((values, tuple(coordinates)), self.shape)

    def take(self, mode: int, indices: Array) -> Any:
        (coordinates, values) = self._entries()
        places = np.full(self.shape[mode], -1)
        places[indices] = np.arange(len(indices))
        coordinates[mode] = places[coordinates[mode]]
        kept = coordinates[mode] >= 0
        shape = (*self.shape[:mode], len(indices), *self.shape[mode + 1 :])
        return coo_array((values[kept], tuple(index[kept] for index in coordinates)), shape)

    def survey(self) -> Survey:
        values = self._fibers[0].values
        if np.isfinite(values).all():
            return Survey(float(norm(values, check_finite=False)) if values.size else 0.0)
        first = int(np.argmin(np.isfinite(values)))
        index = self._index(first)
        if np.isnan(values[first]):
            raise ValueError(
                f"the sparse tensor has a NaN entry, first at index {index}. Missing entries need a dense array: "
                "in a sparse one every absent entry is a zero"
            )
        return Survey(np.inf, 0, index)

    def _index(self, entry: int) -> tuple[int, ...]:
        return tuple(int(coordinate[entry]) for coordinate in self._entries()[0])

    def first_negative(self) -> tuple[int, ...] | None:
        negative = self._fibers[0].values < 0
        return self._index(int(negative.argmax())) if negative.any() else None

    def read_as(self, reading: Reading) -> NoReturn:
        raise ValueError("a sparse tensor cannot have missing entries")

    def _rows(self, factors: Factors, but: int) -> list[Array]:
        """The other factors as the passes gather them, remembered for the latest factor of each mode."""
        rows = []
        for mode, factor in enumerate(factors):
            if mode != but:
                latest = self._latest.get(mode)
                if latest is None or latest[0] is not factor:
                    latest = self._latest[mode] = factor, padded(factor)
                rows.append(latest[1])
        return rows

    def contract(self, factors: Factors, keep: Modes, scale: float) -> Partial:
        rank = len(factors[0])
        if len(keep) == 1:
            total = self._fibers[keep[0]].contract(self._rows(factors, keep[0]))
            return Partial(np.divide(total[:, :rank].T, scale, order="C"), keep)
        # Only a dense Hessian, which is larger still, asks for more than one mode.
        coordinates, values = self._entries()
        weights = prod(
            (factors[n].conj()[:, coordinates[n]] for n in self.layout if n not in keep), start=values / scale
        )
        result = np.zeros((rank, *(self.shape[mode] for mode in keep)), np.result_type(weights, *factors))
        places: Any = (slice(None), *(coordinates[mode] for mode in keep))
        np.add.at(result, places, weights)
        return Partial(result, keep)

    def derivative(self, factors: Factors, mode: int, directions: Mapping[int, Array], scale: float) -> Array:
        """How the contraction that keeps `mode` changes as some of the other factors move along these directions."""
        rows = self._rows(factors, mode)
        others = [n for n in self.layout if n != mode]
        moves = [padded(directions[n]) if n in directions else np.zeros(r.shape, r.dtype) for n, r in zip(others, rows)]
        return self._fibers[mode].contract(rows, moves)[:, : len(factors[0])].T / scale

    def multiply(self, matrices: Sequence[Array | None], scale: float) -> Array:
        """Each choice of a row from every matrix is one component of a contraction. One mode may be left alone."""
        given = {mode: matrix for mode, matrix in enumerate(matrices) if matrix is not None}
        (kept,) = set(self.layout) - set(given) or {int(np.argmin(self.shape))}
        own = given.pop(kept, None)
        others = list(given.values())
        choices = np.array(list(product(*(range(len(matrix)) for matrix in others))))
        parts = []
        for batch in np.split(choices, range(_WIDEST, len(choices), _WIDEST)):
            rows = [padded(matrix[picks].conj()) for matrix, picks in zip(others, batch.T)]
            part = self._fibers[kept].contract(rows)[:, : len(batch)] / scale
            parts.append(part if own is None else own @ part)
        return np.moveaxis(np.hstack(parts).reshape(-1, *map(len, others)), 0, kept)

    def squared_residual(self, factors: Factors, scale: float) -> float:
        """Where zeros abound, the model's part on them is a difference, in as many digits as that needs."""
        coordinates, values = self._entries()
        if prod(self.shape) <= max(4 * self.stored, _BATCH):
            dense = np.zeros(self.shape, self.dtype)
            dense[tuple(coordinates)] = values
            return DenseStore(dense).squared_residual(factors, scale)
        wide = [factor.astype(np.result_type(factor, np.longdouble)) for factor in factors]
        terms = np.prod([factor.conj() @ factor.T for factor in wide], axis=0)
        on_zeros = terms.sum().real
        on_entries = 0.0
        for first in range(0, self.stored, _BATCH):
            part = slice(first, first + _BATCH)
            model = np.prod([factor[:, index[part]] for factor, index in zip(wide, coordinates)], axis=0).sum(axis=0)
            on_zeros -= np.sum(abs(model) ** 2)
            on_entries += np.sum(abs(model - values[part] / scale) ** 2)
        if on_entries + on_zeros < _ABOVE_ROUNDING * np.finfo(terms.dtype).eps * abs(terms).sum():
            on_zeros = _on_zeros(factors, coordinates)
        return float(on_entries + max(on_zeros, 0))


def _on_zeros(factors: Factors, coordinates: list[Array]) -> float:
    """The squared norm of a model less that of its entries at these coordinates, to 1e-30 of either."""
    total = Pair.of(np.zeros((), factors[0].dtype))
    columns = [Pair.of(factor.T) for factor in factors]
    for r in range(len(factors[0])):
        total += reduce(mul, ((pair * pair[:, r, None].conj()).sum() for pair in columns)).sum()
    for first in range(0, len(coordinates[0]), _BATCH):
        rows = (Pair.of(factor[:, index[first : first + _BATCH]]) for factor, index in zip(factors, coordinates))
        model = reduce(mul, rows).sum()
        total += -(model * model.conj()).sum()
    return float(total.high.real)


def _checked(coordinates: Factors, shape: tuple[int, ...]) -> list[Array]:
    for mode, (index, size) in enumerate(zip(coordinates, shape)):
        if size > _LARGEST_SIZE:
            raise ValueError(f"mode {mode} of the sparse tensor has size {size}, above the limit of {_LARGEST_SIZE}")
        if index.size and not 0 <= index.min() <= index.max() < size:
            raise ValueError(f"the sparse tensor has an index of mode {mode} outside its shape {shape}")
    return [index.astype(np.int32, copy=False) for index in coordinates]


def _summed(coordinates: list[Array], values: Array, shape: tuple[int, ...]) -> tuple[list[Array], Array]:
    """The entries in lexicographic order, with those at one place added up."""
    if not len(values):
        return coordinates, values
    fits = prod(shape) < 2**63
    order = np.argsort(np.ravel_multi_index(tuple(coordinates), shape)) if fits else np.lexsort(coordinates[::-1])
    coordinates = [index[order] for index in coordinates]
    values = values[order]
    is_new = np.append(True, np.any([index[1:] != index[:-1] for index in coordinates], axis=0))
    if is_new.all():
        return coordinates, values
    return [index[is_new] for index in coordinates], np.add.reduceat(values, np.flatnonzero(is_new))


class Fibers(NamedTuple):
    """A sparse tensor sorted by one mode. The entries of slice i are those from starts[i] to starts[i + 1]."""

    starts: Array
    indices: Array
    """For each entry, its index in each other mode."""
    values: Array

    @classmethod
    def of(cls, coordinates: Factors, values: Array, mode: int, size: int) -> "Fibers":
        """A counting sort, which keeps the order within each slice. The indices must lie within the shape."""
        count = len(values)
        table = csr_array((np.ones(count, bool), (coordinates[mode], np.arange(count, dtype=np.int64))), (size, count))
        indices = np.empty((count, len(coordinates) - 1), np.int32)
        for column, index in zip(indices.T, [index for n, index in enumerate(coordinates) if n != mode]):
            column[:] = index[table.indices]
        return cls(table.indptr.astype(np.int64), indices, values[table.indices])

    def contract(self, factors: Factors, directions: Factors | None = None) -> Array:
        """The sum, for each slice, of its entries times their rows of the other modes' `padded` factors.

        With `directions`, it is the derivative of that sum as the factors move along them.
        """
        if compiled.core is not None and self.values.dtype == factors[0].dtype == compiled.REAL:
            return compiled.contract_fibers(self, factors, directions)
        total = np.zeros((len(self.starts) - 1, factors[0].shape[1]), np.result_type(self.values, *factors))
        for first in range(0, len(self.values), _GATHERED):
            batch = slice(first, first + _GATHERED)
            terms = _gathered(self.indices[batch].T, factors, directions)
            low, high = np.searchsorted(self.starts, [first, first + len(terms) - 1], side="right")
            pointers = np.clip(self.starts[low - 1 : high + 1] - first, 0, len(terms))
            by_slice = csr_array((self.values[batch], np.arange(len(terms)), pointers))
            total[low - 1 : high] += by_slice @ terms
        return total


def _gathered(indices: Array, factors: Factors, directions: Factors | None) -> Array:
    """For each entry, the product of its rows of the factors or, with `directions`, the derivative of that product."""
    rows_product = factors[0][indices[0]]
    if not directions:
        for factor, index in zip(factors[1:], indices[1:]):
            rows_product *= factor[index]
        return rows_product
    change = directions[0][indices[0]]
    for factor, direction, index in zip(factors[1:], directions[1:], indices[1:]):
        rows = factor[index]
        change = change * rows + rows_product * direction[index]
        rows_product *= rows
    return change


def padded(factor: Array) -> Array:
    """An R x I factor, conjugated, as the I rows that entries gather: each fills whole cache lines if compiled."""
    rank, size = factor.shape
    if compiled.core is None or factor.dtype != compiled.REAL:
        return np.ascontiguousarray(factor.conj().T)
    width = -(-rank // 8) * 8
    memory = np.zeros(size * width + 8)
    rows = memory[-memory.ctypes.data // 8 % 8 :][: size * width].reshape(size, width)
    rows[:, :rank] = factor.T
    return rows
