"""The off-diagonal blocks of the Hessian: those of the Gauss-Newton matrix J^H J, and the residual's term.

Block (n, p) of J^H J has the entries w[r, s, i, j] a_n[s, i] conj(a_p[r, j]) (Sorber et al. 2013, Theorems 4.5 and
4.6). The weight w sums, over the observed entries with indices i and j in these modes, the product of
conj(a_m[r]) a_m[s] over the other modes m. The residual adds one I_n x I_p matrix for each component.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Protocol

import numpy as np

from cpsolvers.arrays import Array, Factors
from cpsolvers.storage.kernels import reduce_axis

Pair = Callable[[int, int], Array]
Derivative = Callable[[int, Mapping[int, Array]], Array]


class Coupling(ABC):
    """The blocks at given factors. `weights[n, p]` is R x R x I_n x I_p, or R x R if it is constant in i, j."""

    def __init__(self, factors: Factors, weights: Mapping[tuple[int, int], Array]) -> None:
        self.factors = factors
        self.weights = weights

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


class ResidualTerm(Protocol):
    """What the Hessian has beyond the Gauss-Newton matrix."""

    flops: float
    """The cost of a product, besides any passes over the tensor."""

    def pair(self, first: int, second: int) -> Array:
        """The model minus the tensor, contracted with the factors of all other modes: R x I_n x I_p."""

    def row(self, mode: int, directions: Mapping[int, Array]) -> Array:
        """The sum over p of pair(mode, p)[r] times the conjugate of directions[p][..., r, :], for each r."""


class StoredResidual:
    """All the matrices are kept, so that a product never reads the tensor."""

    def __init__(self, coupling: Coupling, tensor_pair: Pair) -> None:
        self._pairs: dict[tuple[int, int], Array] = {}
        for first, second in combinations(range(len(coupling.factors)), 2):
            residual = coupling.model_pair(first, second)
            residual -= tensor_pair(first, second)
            self._pairs[first, second] = residual
        self.flops = 4.0 * sum(residual.size for residual in self._pairs.values())

    def pair(self, first: int, second: int) -> Array:
        return self._pairs[first, second] if first < second else self._pairs[second, first].mT

    def row(self, mode: int, directions: Mapping[int, Array]) -> Array:
        first, *rest = (self._times(mode, other, direction.conj()) for other, direction in directions.items())
        return sum(rest, first)

    def _times(self, mode: int, other: int, direction: Array) -> Array:
        if direction.ndim > 2:
            return (direction.swapaxes(0, 1) @ self.pair(other, mode)).swapaxes(0, 1)
        return reduce_axis(self._pairs[min(mode, other), max(mode, other)], int(mode < other), direction)


class ImplicitResidual:
    """None is kept: the model's part comes from Gram matrices, and the tensor's from a pass over its entries."""

    def __init__(self, coupling: Coupling, tensor_pair: Pair, derivative: Derivative) -> None:
        self._coupling = coupling
        self._tensor_pair = tensor_pair
        self._derivative = derivative
        self.flops = 6.0 * sum(len(factor) * factor.size for factor in coupling.factors)

    def pair(self, first: int, second: int) -> Array:
        return self._coupling.model_pair(first, second) - self._tensor_pair(first, second)

    def row(self, mode: int, directions: Mapping[int, Array]) -> Array:
        if next(iter(directions.values())).ndim > 2:
            return np.array([self.row(mode, dict(zip(directions, each))) for each in zip(*directions.values())])
        factors = self._coupling.factors
        weights = self._coupling.weights
        mixing = sum(weights[mode, other] * (move.conj() @ factors[other].T) for other, move in directions.items())
        return mixing @ factors[mode] - self._derivative(mode, directions)
