"""A tensor in this process's memory."""

from collections.abc import Callable, Sequence
from functools import cache
from math import hypot, isfinite, prod
from typing import Self

import numpy as np
from scipy.linalg import norm

from cpsolvers.arrays import Array, Factors, Modes
from cpsolvers.storage import kernels
from cpsolvers.storage.store import Partial, Survey
from cpsolvers.storage.threads import slab_threads


class DenseStore:
    """A NumPy array, used in place if it is contiguous in some order of its axes and copied once if not."""

    def __init__(self, array: Array) -> None:
        array = np.asarray(array)
        self.shape, self.dtype = array.shape, array.dtype
        self.layout = tuple(sorted(range(array.ndim), key=lambda axis: -abs(array.strides[axis])))
        self.partial_limit = max(0.1 * array.size, 8e6)
        self._array = np.ascontiguousarray(array.transpose(self.layout))
        self._axes = tuple(self.layout.index(mode) for mode in range(array.ndim))

    def pass_cost(self, rank: int) -> float:
        return self._array.size * (8 + rank)

    def take(self, mode: int, indices: Array) -> Array:
        return self._array.transpose(self._axes).take(indices, mode)

    @slab_threads()
    def survey(self) -> Survey:
        with np.errstate(all="ignore"):
            square = float(np.vdot(self._array, self._array).real)
        if 1e-250 < square < 1e250:
            return Survey(square**0.5)
        total, missing = 0.0, 0
        for _, slab in kernels.flat_slabs(self._array):
            present = slab[~np.isnan(slab)]
            missing += slab.size - present.size
            total = hypot(total, norm(present, check_finite=False))  # BLAS scales this against overflow
        return Survey(total, missing, None if isfinite(total) else self._first_infinite())

    def _first_infinite(self) -> tuple[int, ...] | None:
        infinite = np.isinf(self._array).transpose(self._axes)
        index = np.unravel_index(np.argmax(infinite), self.shape)
        return tuple(map(int, index)) if infinite[index] else None

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        return type(self)(function(self._array).transpose(self._axes))

    def contract(self, factors: Factors, keep: Modes, scale: float) -> Partial:
        if len(keep) == len(self.layout):
            values = np.broadcast_to(self._array / scale, (len(factors[0]), *self._array.shape))
            return Partial(values, self.layout)
        start, stop = _longest_run(self._array.shape, self.layout, keep)
        weights = kernels.khatri_rao([factors[mode] for mode in self.layout[start:stop]]).conj() / scale
        values = kernels.contract_axes(self._array, start, stop, weights)
        return Partial(values, self.layout[:start] + self.layout[stop:]).reduced(factors, keep)

    def multiply(self, matrices: Sequence[Array | None], scale: float) -> Array:
        product = kernels.multiply_axes(self._array, [matrices[mode] for mode in self.layout])
        return product.transpose(self._axes) / scale

    @slab_threads()
    def squared_residual(self, factors: Factors, scale: float) -> float:
        return kernels.squared_residual(self._array, [factors[mode] for mode in self.layout], scale)


@cache
def _longest_run(sizes: tuple[int, ...], layout: Modes, keep: Modes) -> tuple[int, int]:
    """The adjacent axes, none of them kept, whose contraction shrinks the array most."""
    runs = [
        (start, stop)
        for start in range(len(layout))
        for stop in range(start + 1, len(layout) + 1)
        if not set(layout[start:stop]) & set(keep)
    ]
    return max(runs, key=lambda run: (prod(sizes[run[0] : run[1]]), run[1] - run[0]))
