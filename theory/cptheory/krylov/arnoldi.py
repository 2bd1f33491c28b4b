"""Arnoldi's process, on which the eigensolver, GMRES, its bound and the forecasts all rest."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray


def orthogonalized(vector: NDArray, basis: NDArray, project: Callable = np.asarray) -> tuple[NDArray, NDArray]:
    """A vector's overlaps with orthonormal rows, and what is left of it. Leading axes hold separate cases.

    In Arnoldi's process most of the overlap is with the last two rows, after which one full pass usually does.
    """
    overlaps, length = np.zeros(basis.shape[:-1]), 0.0
    for number, rows in enumerate((slice(-2, None), slice(None), slice(None))):
        overlap = vector[..., None, :] @ basis[..., rows, :].mT
        vector = project(vector - (overlap @ basis[..., rows, :])[..., 0, :])
        overlaps[..., rows] += overlap[..., 0, :]
        before, length = length, np.linalg.norm(vector, axis=-1)
        if number and np.all(length > 0.7 * before):
            break
    return overlaps, vector


class Arnoldi:
    """An orthonormal basis of the Krylov space of a real operator, or one for each row of a stack of starts.

    `project` maps onto the subspace that the basis must stay in. A new direction shorter than `negligible` times
    the longest product is rounding error, and becomes zero: the space is then invariant.
    """

    def __init__(self, start: NDArray, capacity: int, negligible: float = 0.0, project: Callable = np.asarray) -> None:
        self._basis = np.empty((*start.shape[:-1], capacity + 1, start.shape[-1]))
        self._hessenberg = np.zeros((*start.shape[:-1], capacity + 1, capacity))
        self._basis[..., 0, :] = start / np.linalg.norm(start, axis=-1, keepdims=True)
        self.steps, self.capacity, self._negligible, self._project, self._scale = 0, capacity, negligible, project, 0.0

    @property
    def basis(self) -> NDArray:
        """One row more than there were steps. The next product is with the last."""
        return self._basis[..., : self.steps + 1, :]

    @property
    def hessenberg(self) -> NDArray:
        """Column k holds the coordinates of the product with row k."""
        return self._hessenberg[..., : self.steps + 1, : self.steps]

    def step(self, apply: Callable[[NDArray], NDArray]) -> NDArray:
        """Add a row to the basis, and return the length that it had."""
        k, product = self.steps, self._project(apply(self.basis[..., -1, :].copy()))
        self._scale = np.maximum(self._scale, np.linalg.norm(product, axis=-1))
        self._hessenberg[..., : k + 1, k], rest = orthogonalized(product, self.basis, self._project)
        length = np.linalg.norm(rest, axis=-1)
        self._hessenberg[..., k + 1, k] = length = np.where(length > self._negligible * self._scale, length, 0.0)
        self._basis[..., k + 1, :], self.steps = rest / np.where(length > 0, length, np.inf)[..., None], k + 1
        return length

    def restart(self, rotation: NDArray, form: NDArray) -> None:
        """Keep the span of the columns of `rotation`, on which the square part of the matrix is `form`."""
        kept, coupling = len(form), self.hessenberg[-1] @ rotation
        self._basis[:kept], self._basis[kept] = rotation.T @ self.basis[:-1], self.basis[-1]
        self._hessenberg[:] = 0
        self._hessenberg[:kept, :kept], self._hessenberg[kept, :kept], self.steps = form, coupling, kept
