"""The Jacobian of a user's map, whose products come with their errors."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cpanalysis.limits import require_memory
from cpanalysis.linear.operator import Operator

# Up to this order, products use the assembled matrix.
_ASSEMBLE_UP_TO = 200


class Derivative(ABC):
    """q' on flat real vectors in the user's units, for unknowns of these `sizes`."""

    def __init__(self, sizes: NDArray) -> None:
        self.sizes = sizes

    @abstractmethod
    def product(self, direction: NDArray) -> tuple[NDArray, NDArray]:
        """q' times a vector, and the error of each entry."""

    @cached_property
    def entries(self) -> tuple[NDArray, NDArray]:
        """The matrix, and the error of each entry."""
        size = len(self.sizes)
        require_memory(100 * size**2, f"the eigenvalues of a Jacobian of order {size}")
        matrix, errors = np.empty((2, size, size))
        for column in range(size):
            matrix[column], errors[column] = self.product(np.eye(1, size, column)[0])
        return matrix.T, errors.T

    def exact_zeros(self) -> NDArray:
        """Which entries are zero because one unknown has no bearing on another."""
        return self.entries[1] == 0


class Weighted(Operator):
    """A derivative as an operator on x / weights. Its `error` follows the worst product so far."""

    def __init__(self, derivative: Derivative, weights: NDArray) -> None:
        super().__init__(len(weights), self._apply, dense=self._matrix)
        self.derivative, self.weights = derivative, weights

    def entries(self) -> tuple[NDArray, NDArray]:
        matrix, errors = (part * self.weights / self.weights[:, None] for part in self.derivative.entries)
        self.error = max(self.error, float(np.linalg.norm(errors, axis=0).max()))
        return matrix, errors

    @property
    def is_assembled(self) -> bool:
        return len(self.weights) <= _ASSEMBLE_UP_TO

    def _matrix(self) -> NDArray:
        return self.entries()[0]

    @cached_property
    def _small_matrix(self) -> NDArray:
        return self._matrix()

    def _apply(self, x: NDArray) -> NDArray:
        if self.is_assembled:
            return x @ self._small_matrix.T
        if x.ndim > 1:
            return np.array([self._apply(row) for row in x])
        image, errors = self.derivative.product(x * self.weights)
        self.error = max(self.error, float(np.linalg.norm(errors / self.weights) / (np.linalg.norm(x) or 1)))
        return image / self.weights


def best_weighted(derivative: Derivative) -> Weighted:
    """In units of the unknowns' sizes, unless the matrix is symmetric as it is, which no scaling improves."""
    sizes = derivative.sizes
    if len(sizes) > _ASSEMBLE_UP_TO:
        as_it_is = Weighted(derivative, np.ones_like(sizes))
        probes = np.random.default_rng(0).standard_normal((3, len(sizes))) / len(sizes) ** 0.5
        products = probes @ as_it_is.apply(probes).T
        skew = np.abs(products - products.T).max() * len(sizes) ** 0.5
        if skew <= as_it_is.error + 1e-13 <= 1e-3:
            return as_it_is
    return Weighted(derivative, sizes)
