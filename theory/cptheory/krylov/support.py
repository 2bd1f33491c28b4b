"""Supporting lines of the field of values W(A) of a real matrix.

With S and K the symmetric and skew parts of A, the farthest reach of W(A) in the direction e^(it) is
the largest eigenvalue of the Hermitian matrix cos(t) S - i sin(t) K.
"""

import cmath
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from cptheory.arguments import as_finite
from cptheory.errors import ConvergenceError

_LAPACK_SIZE = 150  # above this, try Lanczos before a complex dense eigenproblem
_TOLERANCE = 1e-12
_BASIS = 24
_RESTARTS = 1000
_OUTLINE_STEPS = 100


@dataclass(frozen=True)
class Support:
    """W(A) lies in the half-plane Re(z e^(-i angle)) <= reach, and touches its edge at `point`."""

    angle: float
    reach: float
    point: complex
    residual: float


class OperatorSupport:
    """Supporting lines from products of A and its transpose with real vectors."""

    def __init__(self, operator: LinearOperator) -> None:
        self._operator = operator
        self._size = operator.shape[0]

    def __call__(self, angle: float) -> Support:
        """The line at an angle in [0, pi]. Its reach is rounded outward by the eigenpair's residual."""
        turn = -1.0 if angle == math.pi else 1.0 if angle == 0 else cmath.exp(-1j * angle)
        vector = self._top_eigenvector(turn)
        point = complex(np.vdot(vector, _times(self._operator.matvec, vector)))
        value = (turn * point).real
        residual = float(np.linalg.norm(self._hermitian_product(turn, vector) - value * vector))
        return Support(angle, value + residual, point, residual)

    def points(self, angles: NDArray) -> NDArray:
        """The points of the edge in these directions."""
        return np.array([self(angle).point for angle in angles.tolist()])

    def _hermitian_product(self, turn: complex, vector: NDArray) -> NDArray:
        forward, backward = _times(self._operator.matvec, vector), _times(self._operator.rmatvec, vector)
        return (turn * forward + turn.conjugate() * backward) / 2

    def _top_eigenvector(self, turn: complex) -> NDArray:
        return self._lanczos(turn, _RESTARTS)

    @cached_property
    def _scale(self) -> float:
        """The order of magnitude of |A|, by a few power steps."""
        vector = np.random.default_rng(0).standard_normal(self._size)
        for product in [self._operator.matvec, self._operator.rmatvec] * 2:
            vector = _times(product, vector / (np.linalg.norm(vector) or 1))
        return float(np.linalg.norm(vector)) or 1.0

    def _lanczos(self, turn: complex, restarts: int) -> NDArray:
        """Lanczos on real vectors, with complex ones stored as pairs.

        ARPACK's tolerance is relative to the eigenvalue, which may be zero; hence the shift.
        """
        kind = complex if turn.imag else float
        size = self._size * (2 if turn.imag else 1)

        def shifted(pairs: NDArray) -> NDArray:
            vector = np.ascontiguousarray(pairs).ravel().view(kind)
            return (self._hermitian_product(turn, vector) / self._scale + 3 * vector).view(float)

        operator = LinearOperator((size, size), shifted, dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        try:
            _, top = eigsh(operator, 1, which="LA", v0=start, ncv=min(size, _BASIS), maxiter=restarts, tol=_TOLERANCE)
        except ArpackError as error:
            raise ConvergenceError(f"Lanczos did not find the edge of the field of values: {error}") from error
        return np.ascontiguousarray(top[:, 0]).view(kind)


class DenseSupport(OperatorSupport):
    """Supporting lines of a stored matrix, for which LAPACK is there to fall back on."""

    def __init__(self, matrix: NDArray) -> None:
        super().__init__(LinearOperator(matrix.shape, matrix.dot, matrix.T.dot, dtype=float))
        self._matrix = matrix
        self._lanczos_pays = self._size > _LAPACK_SIZE

    def points(self, angles: NDArray) -> NDArray:
        """For a large matrix, by Lanczos at all angles side by side, so that each step is one matrix product.

        Every point is in W(A), and it stops when none moves outward by more than 1e-9 of the size of A.
        """
        if self._size <= _LAPACK_SIZE:
            return super().points(angles)
        turns, rng = np.exp(-1j * angles)[:, None], np.random.default_rng(0)
        basis = np.empty((len(angles), _OUTLINE_STEPS + 1, self._size), complex)
        basis[:, 0] = (start := rng.standard_normal(self._size)) / np.linalg.norm(start)
        tridiagonal, reach = (
            np.zeros((len(angles), _OUTLINE_STEPS + 1, _OUTLINE_STEPS + 1)),
            np.full(len(angles), np.inf),
        )
        for k in range(_OUTLINE_STEPS):
            parts = np.vstack([basis[:, k].real, basis[:, k].imag])
            forward, backward = (_joined(parts @ matrix) for matrix in (self._matrix.T, self._matrix))
            image = (turns * forward + turns.conj() * backward) / 2
            tridiagonal[:, k, k] = np.vecdot(basis[:, k], image).real
            image -= tridiagonal[:, k, k, None] * basis[:, k] + (
                tridiagonal[:, k, k - 1, None] * basis[:, k - 1] if k else 0
            )
            tridiagonal[:, k + 1, k] = length = np.linalg.norm(image, axis=1)
            basis[:, k + 1] = image / np.where(length > 1e-14 * self._scale, length, np.inf)[:, None]
            if k % 10 == 9:
                values, vectors = np.linalg.eigh(tridiagonal[:, : k + 1, : k + 1])
                earlier, reach = reach, values[:, -1]
                if np.abs(reach - earlier).max() <= 1e-9 * self._scale:
                    break
        tops = (vectors[:, None, :, -1] @ basis[:, : k + 1])[:, 0]
        images = _joined(np.vstack([tops.real, tops.imag]) @ self._matrix.T)
        squares = np.vecdot(tops, tops).real
        if (squares < 1e-6).any():  # a Krylov space ran out, and its padding came out on top
            return super().points(angles)
        return np.vecdot(tops, images) / squares

    def _top_eigenvector(self, turn: complex) -> NDArray:
        if self._lanczos_pays and (turn.imag or self._size > 3 * _LAPACK_SIZE):
            with suppress(ConvergenceError):
                return self._lanczos(turn, self._size // _BASIS + 5)
            self._lanczos_pays = False
        turned = turn * self._matrix
        hermitian = (turned + turned.conj().T) / 2
        _, top = eigh(hermitian, subset_by_index=[self._size - 1] * 2, check_finite=False)
        # LAPACK's bisection can return nothing from a tight cluster.
        return top[:, 0] if top.size else np.linalg.eigh(hermitian)[1][:, -1]


def _joined(parts: NDArray) -> NDArray:
    """Complex rows from their real parts stacked on their imaginary ones."""
    return parts[: len(parts) // 2] + 1j * parts[len(parts) // 2 :]


def _times(product: Callable[[NDArray], NDArray], vector: NDArray) -> NDArray:
    """A real operator's product with a real or complex vector."""
    if np.iscomplexobj(vector):
        return _times(product, vector.real.copy()) + 1j * _times(product, vector.imag.copy())
    try:
        return as_finite(product(vector), "a product with the matrix")
    except NotImplementedError as error:
        raise ValueError("the field of values needs an operator with both matvec and rmatvec") from error
