"""The whole spectrum of ALS's Jacobian from a matrix that leaves out the largest mode."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orth

from cpanalysis.spectra import Enclosure, Operator, OperatorSpectrum, complement, eigensystem, without
from cpanalysis.spectra.thresholds import CHEAP_DENSE_UP_TO, Route
from cpanalysis.tensors.linearization import Linearization
from cpsolvers.engine import Splitting, slab_threads


class AlsSpectrum(OperatorSpectrum):
    """A sweep that starts at another mode has the same eigenvalues, and ignores that mode's block of its argument."""

    def __init__(self, linear: Linearization, jacobian: Operator, route: Route, error: float) -> None:
        super().__init__(jacobian, linear.neutral, route, error=error)
        self._linear, self._first = linear, int(np.argmax([part.stop - part.start for part in linear.ranges]))
        self._rest = np.delete(np.arange(linear.size), linear.ranges[self._first])
        self._prefers_dense |= route == "auto" and len(self._rest) <= CHEAP_DENSE_UP_TO

    def _swept(self, x: NDArray, modes: range) -> NDArray:
        active = self._linear.active
        return active.restrict(Splitting(self._linear.blocks).swept(active.embed(x), modes))

    def _to_end_of_sweep(self, rest: NDArray) -> NDArray:
        x = np.zeros((*rest.shape[:-1], self._size))
        x[..., self._rest] = rest
        return without(self._linear.penalized)(self._swept(x, range(self._first, len(self._linear.ranges))))

    def _turned_sweep(self, rest: NDArray) -> NDArray:
        return self._swept(self._to_end_of_sweep(rest), range(self._first))[..., self._rest]

    @cached_property
    @slab_threads()
    def _whole(self) -> tuple[Enclosure, NDArray]:
        size, neutral = len(self._rest), self._linear.neutral
        basis, zeros = complement(orth(neutral[self._rest])), np.zeros(self._linear.size - size)
        if not basis.size:
            return Enclosure(zeros + 0j, zeros), complement(neutral)[:, 0]
        matrix = basis.T @ Operator(size, self._turned_sweep).toarray() @ basis
        found, vectors, _ = eigensystem(matrix, self._operator_error)
        top = basis @ vectors[:, np.abs(found.values).argmax()]
        vector = [1, 1j] @ without(neutral)(self._to_end_of_sweep(np.array([top.real, top.imag])))
        vector = vector / np.linalg.norm(vector) if vector.any() else complement(neutral)[:, 0]
        return Enclosure(np.append(found.values, zeros), np.append(found.radii, zeros), found.normal), vector
