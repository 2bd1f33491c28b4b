"""Normal equations and Gauss-Newton blocks when every entry is observed, in a dense or a sparse tensor."""

from collections.abc import Mapping
from functools import partial, reduce
from itertools import permutations
from operator import mul

import numpy as np

from cpsolvers import compiled
from cpsolvers.arrays import Array, Factors, Modes
from cpsolvers.data.coupling import CompleteCoupling, Coupling, ImplicitResidual, ResidualTerm
from cpsolvers.data.gram import Gram, SharedGram
from cpsolvers.data.tensor import PerFactor, TensorData
from cpsolvers.storage.fused import FusedBlocks
from cpsolvers.storage.kernels import full
from cpsolvers.storage.sparse import SparseStore
from cpsolvers.storage.store import Survey

# Below this many multiplications, it is quicker to form all the Gram matrices again than to look them up.
_SMALL_GRAMS = 100_000


def factor_gram(factor: Array) -> Array:
    """The R x R inner products of a factor's components."""
    return factor.conj() @ factor.T


class CompleteData(TensorData):
    """Every entry is observed."""

    def _reset(self) -> None:
        super()._reset()
        self._grams = PerFactor(factor_gram, len(self.shape))
        self._length = sum(self.shape)

    def multiply_model(self, factors: Factors, matrices: Factors) -> Array:
        return full([factor @ matrix.T for factor, matrix in zip(factors, matrices)])

    def gram(self, factors: Factors, mode: int) -> Gram:
        if compiled.takes(factors[0]) and len(factors[0]) ** 2 * self._length < _SMALL_GRAMS:
            return SharedGram(compiled.gram(factors, mode))
        return SharedGram(reduce(mul, [gram for n, gram in enumerate(self._grams(factors)) if n != mode]))

    def fused(self, rank: int, ridge: float, nonnegative: Modes) -> FusedBlocks | None:
        return FusedBlocks.of(self._tree, rank, ridge, nonnegative)

    def coupling(self, factors: Factors) -> Coupling:
        grams = self._grams(factors)
        weights = {
            pair: reduce(mul, [g for n, g in enumerate(grams) if n not in pair] or [np.ones_like(grams[0])])
            for pair in permutations(range(len(factors)), 2)
        }
        return CompleteCoupling(factors, weights)


class SparseData(CompleteData):
    """Every entry is observed, and most are zeros. A pass is far cheaper than a contraction over two modes."""

    is_sparse = True

    def __init__(self, store: SparseStore, survey: Survey) -> None:
        super().__init__(store, store, survey)
        self._store = store

    @property
    def stored(self) -> int:
        return self._store.stored

    def residual_term(self, coupling: Coupling) -> ResidualTerm:
        return ImplicitResidual(
            coupling, partial(self.pair, coupling.factors), partial(self._derivative, coupling.factors)
        )

    def _derivative(self, factors: Factors, mode: int, directions: Mapping[int, Array]) -> Array:
        self._tree.count(2 * len(factors[0]))
        return self._store.derivative(factors, mode, directions, self.scale)
