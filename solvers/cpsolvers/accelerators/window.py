"""A sliding least-squares problem, kept as an updated QR factorization."""

from math import inf

import numpy as np
from scipy.linalg import lapack, qr_delete

from cpsolvers.arrays import Array, norm

# Oldest columns go while the condition number of the unit-length columns is above this.
_CONDITION_LIMIT = 1e12
_LATEST = 5


class Window:
    """Up to `size` pairs of a residual difference and the difference of iterates that goes with it."""

    def __init__(self, length: int, size: float = inf) -> None:
        self._length, self._size = length, min(size, length)
        self.clear()

    def clear(self) -> None:
        self._q, self._r = np.empty((self._length, 0)), np.empty((0, 0))
        self._steps = np.empty((0, self._length))

    def forget_older_half(self) -> None:
        """Drop the older half of the pairs, but keep five."""
        for _ in range(min(len(self) // 2, len(self) - 5)):
            self._drop_oldest()

    def __len__(self) -> int:
        return len(self._steps)

    def push(self, residual_change: Array, step: Array) -> None:
        """Add a pair, dropping old ones to make room or to keep the problem well posed."""
        length = norm(residual_change)
        if not 0 < length < inf or self._size == 0:
            return
        if len(self) >= self._size:
            self._drop_oldest()
        while not self._append(residual_change / length, step / length):
            self._drop_oldest()

    def correction(self, residual: Array, extra: tuple[Array, Array] | None = None) -> Array:
        """The combination of the steps whose residual changes best cancel `residual`.

        `extra` is one more pair, used this once.
        """
        saved = self._q, self._r, self._steps
        if extra is not None and 0 < (length := norm(extra[0])) < inf:
            while not self._append(extra[0] / length, extra[1] / length):
                self._drop_oldest()
        correction = np.zeros(self._length)
        if len(self):
            correction = -lapack.dtrtrs(self._r, self._q.T @ residual)[0] @ self._steps
        self._q, self._r, self._steps = saved
        return correction

    def least_gain(self) -> float:
        """The least real part of an eigenvalue of the map from residual changes to steps, on the latest pairs."""
        if not len(self):
            return inf
        latest = slice(-_LATEST, None)
        gains = np.linalg.lstsq(self._r[:, latest], (self._steps[latest] @ self._q).T)[0]
        return float(np.linalg.eigvals(gains).real.min()) if np.isfinite(gains).all() else -inf

    def _append(self, column: Array, step: Array) -> bool:
        """Gram-Schmidt, twice; nothing changes if the column is numerically dependent on the others."""
        count = len(self)
        r = np.zeros((count + 1, count + 1))
        r[:count, :count] = self._r
        for _ in range(2):
            overlap = self._q.T @ column
            column = column - self._q @ overlap
            r[:count, count] += overlap
        r[count, count] = norm(column)
        if count and not lapack.dtrcon(r)[0] * _CONDITION_LIMIT > 1:
            return False
        self._q, self._r = np.column_stack([self._q, column / r[count, count]]), r
        self._steps = np.vstack([self._steps, step])
        return True

    def _drop_oldest(self) -> None:
        count = len(self) - 1
        if count == 0:
            self.clear()
            return
        q, r = qr_delete(self._q, self._r, 0, which="col", check_finite=False)
        self._q, self._r, self._steps = q[:, :count], r[:count], self._steps[1:]
