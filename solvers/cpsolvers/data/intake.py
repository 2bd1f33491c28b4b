"""Checks an array's entries, and chooses its store and its kind of data."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from functools import reduce
from itertools import combinations, permutations
from math import isfinite, prod
from operator import mul
from typing import Any, Self

import numpy as np

from cpsolvers.arrays import Array, Factors
from cpsolvers.data.coupling import CompleteCoupling, Coupling, MaskedCoupling
from cpsolvers.storage.dense import DenseStore
from cpsolvers.data.gram import Gram, RowGram, SharedGram
from cpsolvers.storage.kernels import full
from cpsolvers.storage.store import Store, Survey
from cpsolvers.storage.tree import DimensionTree
from cpsolvers.data.tensor import PerFactor, TensorData
from cpsolvers.data.complete import CompleteData
from cpsolvers.data.masked import MaskedData

# The unit-norm view divides factors by the norm, which must leave them room in floating point.
_NORM_RANGE = (1e-290, 1e290)


def is_chunked(self) -> bool:
        """Whether the entries live in a Dask array, and so cannot be sent to a worker whole."""
        return not isinstance(self._raw, DenseStore)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def passes(self) -> int:
        """How often the tensor, or its mask, has been read."""
        return self._tree.passes + self._other_passes

    def multiply(self, matrices: Sequence[Array | None]) -> Array:
        """Multiply each mode by its k x I_n matrix, or leave it alone for None. Missing entries count as zero."""
        self._other_passes += 1
        return self._filled.multiply(matrices, self.scale)

    def residual_norm(self, factors: Factors) -> float:
        """The relative error of a model, accurate however small it is."""
        self._other_passes += 1
        return self._raw.squared_residual(factors, self.scale) ** 0.5

    @abstractmethod
    def multiply_model(self, factors: Factors, matrices: Factors) -> Array:
        """What `multiply` would give if the observed entries were those of this model."""

    @abstractmethod
    def gram(self, factors: Factors, mode: int) -> Gram:
        """The matrix of this mode's normal equations."""

    @abstractmethod
    def coupling(self, factors: Factors) -> Coupling:
        """The off-diagonal blocks of the Gauss-Newton matrix."""


class PerFactor:
    """A function of a factor, remembered for the latest factor of each mode."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function
        self._latest: dict[int, tuple[Array, Array]] = {}

    def __call__(self, mode: int, factor: Array) -> Array:
        latest = self._latest.get(mode)
        if latest is None or latest[0] is not factor:
            latest = self._latest[mode] = (factor, self._function(factor))
        return latest[1]


def factor_gram(factor: Array) -> Array:
    """The R x R inner products of a factor's components."""
    return factor.conj() @ factor.T


class CompleteData(TensorData):
    """Every entry is observed."""

    def _reset(self) -> None:
        super()._reset()
        self._grams = PerFactor(factor_gram)

    def multiply_model(self, factors: Factors, matrices: Factors) -> Array:
        return full([factor @ matrix.T for factor, matrix in zip(factors, matrices)])

    def gram(self, factors: Factors, mode: int) -> Gram:
        return SharedGram(reduce(mul, [self._grams(n, f) for n, f in enumerate(factors) if n != mode]))

    def coupling(self, factors: Factors) -> Coupling:
        grams = [self._grams(n, factor) for n, factor in enumerate(factors)]
        weights = {
            pair: reduce(mul, [g for n, g in enumerate(grams) if n not in pair] or [np.ones_like(grams[0])])
            for pair in permutations(range(len(factors)), 2)
        }
        return CompleteCoupling(factors, weights)


class MaskedData(TensorData):
    """NaN entries carry no weight.

    Sums of conj(k_r) k_s over observed entries are contractions of the 0/1 mask with the products of pairs of
    components, so the mask goes through the same dimension tree as the tensor, at rank R (R + 1) / 2.
    """

    def __init__(self, raw: Store, survey: Survey) -> None:
        self._mask = raw.mapped(_observed)
        super().__init__(raw, raw.mapped(_zero_filled), survey)
        self._refuse_empty_slices()

    def _reset(self) -> None:
        super()._reset()
        self._mask_tree = DimensionTree(self._mask)
        self._products = PerFactor(_component_products)

    def forget(self) -> None:
        super().forget()
        self._mask_tree.forget()

    @property
    def passes(self) -> int:
        return super().passes + self._mask_tree.passes

    def multiply_model(self, factors: Factors, matrices: Factors) -> Array:
        parts = [self._mask.multiply(list(map(mul, matrices, rows)), 1.0) for rows in zip(*factors)]
        return np.sum(parts, axis=0)

    def gram(self, factors: Factors, mode: int) -> Gram:
        products = [self._products(n, factor) for n, factor in enumerate(factors)]
        return RowGram(_hermitian(self._mask_tree.mttkrp(products, mode), len(factors[0])).transpose(2, 0, 1))

    def coupling(self, factors: Factors) -> Coupling:
        products = [self._products(n, factor) for n, factor in enumerate(factors)]
        weights = {}
        for first, second in combinations(range(len(factors)), 2):
            weights[first, second] = _hermitian(self._mask_tree.pair(products, first, second), len(factors[0]))
            weights[second, first] = weights[first, second].mT
        return MaskedCoupling(factors, weights)

    def _refuse_empty_slices(self) -> None:
        tree, ones = DimensionTree(self._mask), [np.ones((1, size)) for size in self.shape]
        for mode in range(len(self.shape)):
            if empty := np.flatnonzero(tree.mttkrp(ones, mode)[0] == 0).tolist():
                listed = ", ".join(map(str, empty[:10])) + (f" and {len(empty) - 10} more" * (len(empty) > 10))
                raise ValueError(
                    f"mode {mode} has a wholly missing slice at index {listed} (counting from 0): nothing "
                    f"determines its loadings. Remove it, for example with numpy.delete(tensor, index, axis={mode})"
                )


def _observed(array: Array) -> Array:
    return (~np.isnan(array)).astype(np.float64)


def _zero_filled(array: Array) -> Array:
    return np.where(np.isnan(array), 0.0, array)


def _component_products(factor: Array) -> Array:
    rows, columns = np.triu_indices(len(factor))
    return factor[rows] * factor[columns].conj()


def _hermitian(upper: Array, rank: int) -> Array:
    rows, columns = np.triu_indices(rank)
    matrix = np.empty((rank, rank, *upper.shape[1:]), upper.dtype)
    matrix[columns, rows] = upper.conj()
    matrix[rows, columns] = upper
    return matrix


def is_chunked(array: Any) -> bool:
    """Whether this is a Dask array, found without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(array, module.Array)


def as_data(array: Any, reserve: Callable[[int, str], object] = lambda nbytes, purpose: None) -> TensorData:
    """Wrap a float64 or complex128 array, of NumPy or Dask, after one pass that checks its entries.

    `reserve` is told of each copy before it is made, and may refuse it by raising.
    """
    store: Store
    if is_chunked(array):
        from cpsolvers.storage.chunked import ChunkedStore

        store = ChunkedStore(array)
    else:
        store = DenseStore(array)
    survey = store.survey()
    _check(survey, prod(store.shape))
    if survey.missing and isinstance(store, DenseStore):
        reserve(2 * array.nbytes, "the mask and the zero-filled copy of a tensor with missing entries")
    return MaskedData(store, survey) if survey.missing else CompleteData(store, store, survey)


def _check(survey: Survey, size: int) -> None:
    if survey.first_infinite is not None:
        raise ValueError(
            f"the tensor has an infinite entry (inf), first at index {survey.first_infinite}; "
            "replace it by NaN to treat it as missing"
        )
    if survey.missing == size:
        raise ValueError("every entry of the tensor is missing (NaN): there is nothing to fit")
    if survey.norm == 0:
        raise ValueError("the tensor is all zero: there is nothing to fit")
    if not (isfinite(survey.norm) and _NORM_RANGE[0] < survey.norm < _NORM_RANGE[1]):
        raise ValueError(f"the tensor's norm, {survey.norm:.3g}, is outside {_NORM_RANGE}: rescale it")
