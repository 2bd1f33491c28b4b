"""The operator seam: a SciPy linear operator that can also give its dense matrix."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from cpanalysis.limits import require_memory

Action = Callable[[NDArray], NDArray]
"""Applies a real matrix to a vector, or to each row of a stack of vectors."""

_ROWS_AT_ONCE = 256


class Operator(LinearOperator):
    """A real square matrix given by its action. `toarray()` or `numpy.asarray` assembles it."""

    error = 0.0
    """How far a product with a unit vector is typically off, if products are only approximate."""

    def __init__(
        self, size: int, apply: Action, transposed: Action | None = None, dense: Callable[[], NDArray] | None = None
    ) -> None:
        super().__init__(np.dtype(np.float64), (size, size))
        self.apply, self._transposed, self._dense = apply, transposed, dense

    def product(self, x: NDArray) -> tuple[NDArray, float]:
        """The product with a unit vector, and how far it may be off."""
        return self.apply(x), self.error

    def _matvec(self, x: NDArray) -> NDArray:
        return _on_parts(self.apply, np.asarray(x).reshape(-1))

    def _matmat(self, columns: NDArray) -> NDArray:
        return _on_parts(self.apply, np.asarray(columns).T).T if columns.size else np.zeros(columns.shape)

    def _rmatvec(self, x: NDArray) -> NDArray:
        return self._adjoint()._matvec(x)

    def _adjoint(self) -> "Operator":
        if self._transposed is None:
            raise NotImplementedError("this operator has no transpose; use toarray().T")
        return Operator(self.shape[0], self._transposed, self.apply)

    _transpose = _adjoint

    def toarray(self) -> NDArray:
        """The dense matrix."""
        size = self.shape[0]
        require_memory(24 * size**2, f"a dense matrix of order {size}")
        if self._dense is not None:
            return self._dense()
        chunks = range(0, size, _ROWS_AT_ONCE)
        return np.vstack([self.apply(np.eye(min(_ROWS_AT_ONCE, size - top), size, top)) for top in chunks]).T

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray:
        return np.asarray(self.toarray(), dtype)

    def times(self, factor: float) -> "Operator":
        """This operator in other units."""
        transposed = self._transposed
        return Operator(
            self.shape[0],
            lambda x: factor * self.apply(x),
            transposed and (lambda x: factor * transposed(x)),
            lambda: factor * self.toarray(),
        )

    def between(self, left: NDArray, right: NDArray) -> "Operator":
        """The product of this operator with a diagonal matrix on either side."""
        transposed = self._transposed
        return Operator(
            self.shape[0],
            lambda x: left * self.apply(right * x),
            transposed and (lambda x: right * transposed(left * x)),
            lambda: left[:, None] * self.toarray() * right,
        )


def from_matrix(matrix: NDArray) -> Operator:
    return Operator(len(matrix), partial(_times, matrix.T), partial(_times, matrix), partial(np.array, matrix))


def _times(matrix: NDArray, rows: NDArray) -> NDArray:
    return rows @ matrix


def start_vector(size: int) -> NDArray:
    """The same generic vector each time, so that results repeat."""
    return np.random.default_rng(size).standard_normal(size)


def row_by_row(apply: Action) -> Action:
    """Extend an action on one vector to stacks."""
    return lambda x: apply(x) if x.ndim == 1 else np.array([apply(row) for row in x])


def without(basis: NDArray) -> Action:
    """The orthogonal projector that removes the span of these orthonormal columns."""
    return lambda x: x - (x @ basis) @ basis.T if basis.size else x


def complement(basis: NDArray) -> NDArray:
    """Orthonormal columns that span what these independent columns do not."""
    return np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]


def _on_parts(apply: Action, x: NDArray) -> NDArray:
    if np.iscomplexobj(x):
        return _on_parts(apply, x.real) + 1j * _on_parts(apply, x.imag)
    return apply(np.ascontiguousarray(x, np.float64))
