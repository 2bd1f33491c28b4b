"""The spectrum of a user's map, with errors that cover both its Jacobian and its fixed point."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cpanalysis.maps.derivative import Weighted
from cpanalysis.spectra import Enclosure, KrylovSchur, OperatorSpectrum, enclose_entries
from cptheory.stationary.factor import Factor

NEUTRAL_TOLERANCE = 1e-6
"""Declared neutral eigenvalues must be this close to 1, beyond their own error."""


class MapSpectrum(OperatorSpectrum):
    """`bend` is the size of q'' times that of the residual, which tells how far q' here may be from q' at x*."""

    operator: Weighted

    def __init__(self, operator: Weighted, neutral: NDArray, bend: float) -> None:
        super().__init__(operator, neutral, "auto")
        self._bend = bend

    def without(self, neutral: NDArray) -> "MapSpectrum":
        """That on the quotient by these orthonormal columns."""
        if not neutral.size:
            return self
        rest = MapSpectrum(self.operator, neutral, self._bend)
        if "_with_neutral" in vars(self):
            rest._with_neutral = self._with_neutral
        return rest

    @property
    def blur(self) -> float:
        """How far an eigenvalue that is 1 at x* may be from 1 here."""
        return 4 * self._bend**0.5

    @property
    def is_from_matrix(self) -> bool:
        """Whether rho comes from the whole matrix, and not from products."""
        return self._by_products is None

    @property
    def ones(self) -> int:
        """The number of eigenvalues of the whole matrix that may be 1."""
        return _ones(self._with_neutral, self.blur)

    @cached_property
    def _all(self) -> Enclosure:
        return without_neutral(self._with_neutral, self.neutral, self.blur)

    @cached_property
    @np.errstate(invalid="ignore")  # SciPy's balancing casts its scalings to integers, which may overflow harmlessly
    def _with_neutral(self) -> Enclosure:
        matrix, errors = self.operator.entries()
        found = enclose_entries(matrix, errors)
        is_poor = found.radii.max() > 1e3 * self.operator.matrix_error
        if is_poor and errors[zeros := self.operator.derivative.exact_zeros()].any():
            found = enclose_entries(matrix, np.where(zeros, 0, errors))
        return found

    @property
    def jacobian_error(self) -> float:
        """That of the products which rho rests on."""
        return self.operator.matrix_error if self.is_from_matrix else self._krylov.product_error

    @cached_property
    def _drift(self) -> float:
        """x* is off by the residual over the gap between the spectrum and 1, or if that closes, by its root."""
        return 4 * self._bend / max(self.gap, self._bend**0.5) if self._bend else 0.0

    @property
    def error(self) -> float:
        return super().error + self._drift

    def _bounds(self, factor: Factor, krylov: KrylovSchur | None = None) -> tuple[float, float]:
        known, (least, most) = self._listed(krylov) if krylov else self.enclosure, super()._bounds(factor, krylov)
        known = known[np.isfinite(known.radii)]
        low, high = Enclosure(known.values, known.radii + self._drift, known.normal).bounds(factor)
        return min(least, low), max(most, high)


def without_neutral(found: Enclosure, neutral: int, blur: float = 0.0) -> Enclosure:
    """What is left once the `neutral` eigenvalues nearest to 1, which must be 1, are dropped."""
    if (count := _ones(found, blur)) < neutral:
        raise ValueError(f"{neutral} neutral direction(s) were declared, but {count} eigenvalue(s) of q' equal 1")
    return found[np.argsort(np.abs(found.values - 1))[neutral:]]


def _ones(found: Enclosure, blur: float) -> int:
    return int((np.abs(found.values - 1) <= NEUTRAL_TOLERANCE + blur + found.radii).sum())
