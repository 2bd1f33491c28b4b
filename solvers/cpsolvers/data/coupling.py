"""The off-diagonal blocks of the Gauss-Newton matrix J^H J (Sorber et al. 2013, Theorems 4.5 and 4.6).

Block (n, p) has the entries w[r, s, i, j] a_n[s, i] conj(a_p[r, j]). The weight w sums, over the observed entries
with indices i and j in these modes, the product of conj(a_m[r]) a_m[s] over the other modes m.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from cpsolvers.arrays import Array, Factors


class Coupling(ABC):
    """The blocks at given factors. `weights[n, p]` is R x R x I_n x I_p, or R x R if it is constant in i, j."""

    def __init__(self, factors: Factors, weights: Mapping[tuple[int, int], Array]) -> None:
        self.factors, self.weights = factors, weights

    @abstractmethod
    def row(self, mode: int, directions: Mapping[int, Array]) -> Array:
        """The sum over p of block (mode, p) times directions[p], each R x I_p or a stack of such."""

    @abstractmethod
    def model_pair(self, first: int, second: int) -> Array:
        """The pair contraction of the model's observed entries, R x I_n x I_p."""

    def dense(self, first: int, second: int) -> Array:
        """Block (first, second) as an R x I_n x R x I_p array."""
        weight = self.weights[first, second]
        weight = weight[:, None, :, None] if weight.ndim == 2 else weight.transpose(0, 2, 1, 3)
        block = np.multiply(self.factors[first].T[:, :, None], self.factors[second].conj()[:, None, None, :], order="C")
        block *= weight
        return block


class CompleteCoupling(Coupling):
    """Without missing entries the weights are Hadamard products of Gram matrices."""

    def row(self, mode: int, directions: Mapping[int, Array]) -> Array:
        mixing = sum(
            self.weights[mode, other] * (self.factors[other].conj() @ direction.mT)
            for other, direction in directions.items()
        )
        return mixing @ self.factors[mode]

    def model_pair(self, first: int, second: int) -> Array:
        return (self.weights[first, second][:, None, :] * self.factors[first].T) @ self.factors[second]


class MaskedCoupling(Coupling):
    """With missing entries the weights are pair contractions of the mask."""

    def row(self, mode: int, directions: Mapping[int, Array]) -> Array:
        return np.einsum(
            "rsi...,si->...ri", sum(self._weighted(mode, p, v) for p, v in directions.items()), self.factors[mode]
        )

    def _weighted(self, mode: int, other: int, direction: Array) -> Array:
        rank, size = direction.shape[-2:]
        columns = direction.reshape(-1, rank, size).transpose(1, 2, 0)
        product = self.weights[mode, other] @ (self.factors[other].conj()[:, None, :, None] * columns)
        return product.reshape(*product.shape[:3], *direction.shape[:-2])

    def model_pair(self, first: int, second: int) -> Array:
        return np.einsum("rsij,si,sj->rij", self.weights[first, second], self.factors[first], self.factors[second])
