"""The whole spectrum of ALS's Jacobian from a matrix that leaves out the largest mode."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orth

from cpanalysis.linear.enclosure import Enclosure, eigensystem
from cpanalysis.linear.linearization import Linearization
from cpanalysis.linear.operator import Operator, complement, without
from cpanalysis.linear.spectrum import OperatorSpectrum, Route
from cpsolvers import Als

_CHEAP_UP_TO = 600


class AlsSpectrum(OperatorSpectrum):
    """A sweep that starts at another mode has the same eigenvalues, and ignores that mode's block of its argument."""

    def __init__(self, linear: Linearization, route: Route, error: float) -> None:
        super().__init__(linear.sweep_jacobian(Als()), linear.gauge.neutral, route, error=error)
        self._linear, sizes = linear, [part.stop - part.start for part in linear.ranges]
        self._first = int(np.argmax(sizes))
        self._rest = np.delete(np.arange(linear.size), linear.ranges[self._first])
        if route == "auto" and len(self._rest) <= _CHEAP_UP_TO:
            self.route = "dense"

    def _to_end_of_sweep(self, rest: NDArray) -> NDArray:
        linear = self._linear
        x = np.zeros((*rest.shape[:-1], linear.size))
        x[..., self._rest] = rest
        return linear.balancing(linear.updated(Als(), x, range(self._first, linear.structure.order)))

    def _turned_sweep(self, rest: NDArray) -> NDArray:
        return self._linear.updated(Als(), self._to_end_of_sweep(rest), range(self._first))[..., self._rest]

    def _decomposed(self) -> tuple[Enclosure, NDArray]:
        size, neutral = len(self._rest), self._linear.gauge.neutral
        basis, zeros = complement(orth(neutral[self._rest])), np.zeros(self._linear.size - size)
        if not basis.size:
            return Enclosure(zeros + 0j, zeros), complement(neutral)[:, 0]
        matrix = basis.T @ Operator(size, self._turned_sweep).toarray() @ basis
        found, vectors, _ = eigensystem(matrix, self._operator_error)
        top = basis @ vectors[:, np.abs(found.values).argmax()]
        vector = [1, 1j] @ without(neutral)(self._to_end_of_sweep(np.array([top.real, top.imag])))
        vector = vector / np.linalg.norm(vector) if vector.any() else complement(neutral)[:, 0]
        return Enclosure(np.append(found.values, zeros), np.append(found.radii, zeros), found.normal), vector
