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

    def _top_eigenvector(self, turn: complex) -> NDArray:
        if turn.imag and self._lanczos_pays:
            with suppress(ConvergenceError):
                return self._lanczos(turn, self._size // _BASIS + 5)
            self._lanczos_pays = False
        turned = turn * self._matrix
        hermitian = (turned + turned.conj().T) / 2
        _, top = eigh(hermitian, subset_by_index=[self._size - 1] * 2, check_finite=False)
        # LAPACK's bisection can return nothing from a tight cluster.
        return top[:, 0] if top.size else np.linalg.eigh(hermitian)[1][:, -1]


def _times(product: Callable[[NDArray], NDArray], vector: NDArray) -> NDArray:
    """A real operator's product with a real or complex vector."""
    if np.iscomplexobj(vector):
        return _times(product, vector.real.copy()) + 1j * _times(product, vector.imag.copy())
    try:
        return as_finite(product(vector), "a product with the matrix")
    except NotImplementedError as error:
        raise ValueError("the field of values needs an operator with both matvec and rmatvec") from error
