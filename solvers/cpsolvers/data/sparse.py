"""A sparse tensor as the solvers see it."""

from collections.abc import Mapping
from functools import partial

from cpsolvers.arrays import Array, Factors
from cpsolvers.data.complete import CompleteData
from cpsolvers.data.coupling import Coupling
from cpsolvers.data.residual import ImplicitResidual, ResidualTerm
from cpsolvers.storage.sparse import SparseStore
from cpsolvers.storage.store import Survey


class SparseData(CompleteData):
    """Every entry is observed, and most are zeros. A pass is far cheaper than a contraction over two modes."""

    is_sparse = True

    def __init__(self, store: SparseStore, survey: Survey) -> None:
        super().__init__(store, store, survey)
        self._store = store

    @property
    def stored(self) -> int:
        return self._store.stored

    def residual_term(self, coupling: Coupling) -> ResidualTerm:
        return ImplicitResidual(
            coupling, partial(self.pair, coupling.factors), partial(self._derivative, coupling.factors)
        )

    def _derivative(self, factors: Factors, mode: int, directions: Mapping[int, Array]) -> Array:
        self._tree.count(2 * len(factors[0]))
        return self._store.derivative(factors, mode, directions, self.scale)
