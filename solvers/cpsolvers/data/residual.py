"""The part of the Hessian that the residual gives: for each pair of modes, one I_n x I_p matrix per component."""

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Protocol

import numpy as np

from cpsolvers.arrays import Array
from cpsolvers.data.coupling import Coupling
from cpsolvers.storage.kernels import reduce_axis

Pair = Callable[[int, int], Array]
Derivative = Callable[[int, Mapping[int, Array]], Array]


class ResidualTerm(Protocol):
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
            self._pairs[first, second] = residual = coupling.model_pair(first, second)
            residual -= tensor_pair(first, second)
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
        self._coupling, self._tensor_pair, self._derivative = coupling, tensor_pair, derivative
        self.flops = 6.0 * sum(len(factor) * factor.size for factor in coupling.factors)

    def pair(self, first: int, second: int) -> Array:
        return self._coupling.model_pair(first, second) - self._tensor_pair(first, second)

    def row(self, mode: int, directions: Mapping[int, Array]) -> Array:
        if next(iter(directions.values())).ndim > 2:
            return np.array([self.row(mode, dict(zip(directions, each))) for each in zip(*directions.values())])
        factors, weights = self._coupling.factors, self._coupling.weights
        mixing = sum(weights[mode, other] * (move.conj() @ factors[other].T) for other, move in directions.items())
        return mixing @ factors[mode] - self._derivative(mode, directions)
