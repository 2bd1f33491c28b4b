"""The Jacobian of a user's map, whose products come with their errors."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cpanalysis.limits import require_memory
from cpanalysis.spectra import KRYLOV_FROM, Operator, row_by_row, start_vector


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
    """A derivative as an operator on x / weights."""

    def __init__(self, derivative: Derivative, weights: NDArray) -> None:
        super().__init__(len(weights), self._apply, dense=lambda: self.entries()[0])
        self.derivative, self.weights, self.is_assembled = derivative, weights, len(weights) <= KRYLOV_FROM

    def entries(self) -> tuple[NDArray, NDArray]:
        matrix, errors = (part * self.weights / self.weights[:, None] for part in self.derivative.entries)
        return matrix, errors

    @cached_property
    def matrix_error(self) -> float:
        """That of the worst column."""
        return float(np.linalg.norm(self.entries()[1], axis=0).max())

    @cached_property
    def error(self) -> float:  # type: ignore[override]
        return self.matrix_error if self.is_assembled else self.product(start_vector(len(self.weights)))[1]

    @cached_property
    def _small_matrix(self) -> NDArray:
        return self.entries()[0]

    def product(self, x: NDArray) -> tuple[NDArray, float]:
        if self.is_assembled:
            return super().product(x)
        image, errors = self.derivative.product(x * self.weights)
        return image / self.weights, float(np.linalg.norm(errors / self.weights) / (np.linalg.norm(x) or 1))

    def _apply(self, x: NDArray) -> NDArray:
        return x @ self._small_matrix.T if self.is_assembled else row_by_row(lambda row: self.product(row)[0])(x)


def best_weighted(derivative: Derivative) -> Weighted:
    """In units of the unknowns' sizes, unless the matrix is symmetric as it is, which no scaling improves."""
    sizes = derivative.sizes
    if not (as_it_is := Weighted(derivative, np.ones_like(sizes))).is_assembled:
        probes = np.random.default_rng(0).standard_normal((3, len(sizes))) / len(sizes) ** 0.5
        images, errors = zip(*map(as_it_is.product, probes))
        products = probes @ np.transpose(images)
        if np.abs(products - products.T).max() * len(sizes) ** 0.5 <= max(errors) + 1e-13 <= 1e-3:
            return as_it_is
    return Weighted(derivative, sizes)
