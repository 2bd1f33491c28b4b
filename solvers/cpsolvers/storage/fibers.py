"""A sparse tensor's entries, sorted by one mode, and the pass over them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from cpsolvers import compiled
from cpsolvers.arrays import Array, Factors

# The entries that the NumPy path gathers at once.
_BATCH = 2**15


class Fibers(NamedTuple):
    """The entries of slice i are those from starts[i] to starts[i + 1]."""

    starts: Array
    indices: Array
    """For each entry, its index in each other mode."""
    values: Array

    @classmethod
    def of(cls, coordinates: Factors, values: Array, mode: int, size: int) -> "Fibers":
        """A counting sort, which keeps the order within each slice. The indices must lie within the shape."""
        count = len(values)
        table = csr_array((np.ones(count, bool), (coordinates[mode], np.arange(count, dtype=np.int64))), (size, count))
        indices = np.empty((count, len(coordinates) - 1), np.int32)
        for column, index in zip(indices.T, [index for n, index in enumerate(coordinates) if n != mode]):
            column[:] = index[table.indices]
        return cls(table.indptr.astype(np.int64), indices, values[table.indices])

    def contract(self, factors: Factors, directions: Factors | None = None) -> Array:
        """The sum, for each slice, of its entries times their rows of the other modes' `padded` factors.

        With `directions`, it is the derivative of that sum as the factors move along them.
        """
        if compiled.core is not None and self.values.dtype == factors[0].dtype == compiled.REAL:
            return compiled.contract_fibers(self, factors, directions)
        total = np.zeros((len(self.starts) - 1, factors[0].shape[1]), np.result_type(self.values, *factors))
        for first in range(0, len(self.values), _BATCH):
            indices, values = self.indices[first : first + _BATCH].T, self.values[first : first + _BATCH]
            product, change = factors[0][indices[0]], directions[0][indices[0]] if directions else 0
            for mode in range(1, len(factors)):
                rows = factors[mode][indices[mode]]
                change = change * rows + product * directions[mode][indices[mode]] if directions else 0
                product *= rows
            low, high = np.searchsorted(self.starts, [first, first + len(values) - 1], side="right")
            pointers = np.clip(self.starts[low - 1 : high + 1] - first, 0, len(values))
            total[low - 1 : high] += csr_array((values, np.arange(len(values)), pointers)) @ (
                change if directions else product
            )
        return total


def padded(factor: Array) -> Array:
    """An R x I factor, conjugated, as the I rows that entries gather: each fills whole cache lines if compiled."""
    rank, size = factor.shape
    if compiled.core is None or factor.dtype != compiled.REAL:
        return np.ascontiguousarray(factor.conj().T)
    width = -(-rank // 8) * 8
    memory = np.zeros(size * width + 8)
    rows = memory[-memory.ctypes.data // 8 % 8 :][: size * width].reshape(size, width)
    rows[:, :rank] = factor.T
    return rows
