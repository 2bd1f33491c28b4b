"""Normal equations and Gauss-Newton blocks when every entry is observed."""

from functools import reduce
from itertools import permutations
from operator import mul

import numpy as np

from cpsolvers import compiled
from cpsolvers.arrays import Array, Factors, Modes
from cpsolvers.data.coupling import CompleteCoupling, Coupling
from cpsolvers.data.gram import Gram, SharedGram
from cpsolvers.data.tensor import PerFactor, TensorData
from cpsolvers.storage.fused import FusedBlocks
from cpsolvers.storage.kernels import full

# Below this many multiplications, it is quicker to form all the Gram matrices again than to look them up.
_SMALL_GRAMS = 100_000


def factor_gram(factor: Array) -> Array:
    """The R x R inner products of a factor's components."""
    return factor.conj() @ factor.T


class CompleteData(TensorData):
    """Every entry is observed."""

    def _reset(self) -> None:
        super()._reset()
        self._grams, self._length = PerFactor(factor_gram, len(self.shape)), sum(self.shape)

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
