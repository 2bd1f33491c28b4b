"""A tensor that is a CP model, and is never formed."""

from collections.abc import Sequence
from math import prod
from typing import Any, NoReturn

import numpy as np

from cpsolvers.arrays import Array, Factors, Modes
from cpsolvers.storage.kernels import full, khatri_rao
from cpsolvers.storage.store import Partial, Survey


class KruskalStore:
    """`norm` times the tensor of these R x I_n factors, which must itself have unit norm."""

    def __init__(self, factors: Factors, norm: float) -> None:
        self._factors, self._norm = factors, norm
        self.shape, self.dtype = tuple(factor.shape[1] for factor in factors), factors[0].dtype
        self.layout, self.partial_limit = tuple(range(len(factors))), 0.0

    def pass_cost(self, rank: int) -> float:
        return 2.0 * rank * sum(factor.size for factor in self._factors)

    def survey(self) -> Survey:
        return Survey(self._norm)

    def contract(self, factors: Factors, keep: Modes, scale: float) -> Partial:
        start = np.full((len(factors[0]), len(self._factors[0])), self._norm / scale)
        weights = prod((factors[n].conj() @ self._factors[n].T for n in self.layout if n not in keep), start=start)
        values = weights @ khatri_rao([self._factors[mode] for mode in keep])
        return Partial(values.reshape(len(values), *(self.shape[mode] for mode in keep)), keep)

    def multiply(self, matrices: Sequence[Array | None], scale: float) -> Array:
        return full([f if m is None else f @ m.T for f, m in zip(self._factors, matrices)]) * (self._norm / scale)

    def squared_residual(self, factors: Factors, scale: float) -> float:
        """The terms of the difference are orthogonalized mode by mode, so that nothing cancels in a square."""
        triangle: Any = np.append(np.full(len(self._factors[0]), self._norm / scale), -np.ones(len(factors[0])))[None]
        for own, other in zip(self._factors, factors):
            triangle = np.linalg.qr(khatri_rao([triangle.T, np.vstack([own, other])]).T, mode="r")
        return float(np.linalg.norm(triangle.sum(axis=1)) ** 2)

    def _has_no_entries(self, *_: object) -> NoReturn:
        raise ValueError("a model's tensor is never formed, so its entries cannot be read")

    take = first_negative = read_as = _has_no_entries
    array = property(_has_no_entries)
