"""`analyze_spectrum`: the rates of any iteration, from its Jacobian or its eigenvalues."""

from collections.abc import Mapping
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import eigvals, schur
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator

import cptheory
from cpanalysis.analysis.on_demand import OnDemand
from cpanalysis.analysis.result import Convergence
from cpanalysis.files.arrays.conversion import first_index
from cpanalysis.limits import require_memory
from cpanalysis.linear.fields import Field, field_of
from cpanalysis.linear.operator import Operator, from_matrix
from cpanalysis.linear.rates import SCHEMES, Rate, per_digit, scheme_rate
from cpanalysis.linear.spectrum import Spectrum
from cpsolvers import Stationary
from cpsolvers.engine import make_map_method, real_form
from cptheory import Scheme

# Declared neutral eigenvalues must be this close to 1.
NEUTRAL_TOLERANCE = 1e-6


class FixedPointKind(StrEnum):
    """A repelling point has rates, since acceleration may still converge to it; a degenerate one has none."""

    ATTRACTING = "attracting"
    REPELLING = "repelling"
    DEGENERATE = "degenerate"


class SpectralAnalysis(Convergence[Spectrum]):
    """The analysis of a Jacobian, or of its eigenvalues alone, which are known to within `accuracy`."""

    base = "plain"
    _rate_names = (base, *SCHEMES)

    def __init__(self, spectrum: Spectrum, jacobian: Operator | None, accuracy: float) -> None:
        self._given, self._accuracy = spectrum, accuracy
        self.jacobian = jacobian
        """q' as an operator, on interleaved real and imaginary parts if it is complex; None for a bare list."""
        self._at_one = int((np.abs(spectrum.eigenvalues - 1) <= accuracy).sum())

    @property
    def point(self) -> FixedPointKind:
        if self._at_one or abs(self._given.rho - 1) <= self._accuracy:
            return FixedPointKind.DEGENERATE
        return FixedPointKind.ATTRACTING if self._given.rho < 1 else FixedPointKind.REPELLING

    @property
    def _spectrum(self) -> Spectrum | None:
        return None if self.point is FixedPointKind.DEGENERATE else self._given

    @property
    def verdict(self) -> str:
        rho = self._given.rho
        if self._at_one:
            return (
                f"No rate: {self._at_one} eigenvalue(s) of q' equal 1 to within {self._accuracy:.1g}. If the fixed "
                "points form a continuum, declare those directions with `neutral`; if not, convergence is sublinear."
            )
        if self.point is FixedPointKind.DEGENERATE:
            return "No rate: the spectral radius of q' is 1, so the linearization does not decide convergence."
        if self.point is FixedPointKind.REPELLING:
            return (
                f"The iteration diverges from this fixed point: the spectral radius of q' is {rho:.6g}. "
                "Only a method whose rate is below 1 converges to it."
            )
        return f"The iteration converges with factor {rho:.6g}: {per_digit(rho):.3g} iterations per digit."

    def rate(self, method: str, **options: Any) -> Rate:
        chosen = make_map_method(method, **options)
        if method != self.base and not isinstance(chosen, Stationary):
            raise ValueError(f"method {method!r} is not stationary, so it has no rate of its own")
        spectrum = self._spectrum
        if spectrum is None:
            return Rate(method, None, note=self.verdict)
        if isinstance(chosen, Stationary):
            return scheme_rate(method, spectrum, Scheme.parse(method), chosen.beta)
        return Rate(method, spectrum.rho, route=spectrum.route, residual=spectrum.residual)

    def companion(self, scheme: str = "saa1", beta: ArrayLike | None = None) -> NDArray:
        """A scheme's companion matrix T, by default at the optimal coefficients."""
        if self.jacobian is None:
            raise ValueError("a companion matrix needs the Jacobian, not only its eigenvalues")
        return cptheory.companion_matrix(self.jacobian.toarray(), scheme, self._coefficients(scheme, beta))

    @cached_property
    def field_of_values(self) -> Mapping[str, Field]:
        return OnDemand(() if self._spectrum is None else ["euclidean"], lambda _: self._field())

    def _field(self) -> Field:
        if self.jacobian is None:
            return Field(note="A field of values needs the Jacobian, not only its eigenvalues.")
        if self._given.route != "dense":
            return Field(note="A field of values needs the Jacobian as a matrix, which is too large here.")
        self._report("field of values")
        matrix = np.eye(self.jacobian.shape[0]) - self.jacobian.toarray()
        if self.neutral:  # restrict to the invariant subspace of the other eigenvalues
            moduli = np.sort(np.abs(eigvals(matrix)))
            cut = moduli[self.neutral - 1 : self.neutral + 1].mean()
            form, _, kept = schur(matrix, sort=lambda re, im: np.hypot(re, im) > cut)
            matrix = form[:kept, :kept]
        return field_of(matrix)


def without_neutral(eigenvalues: NDArray, neutral: Any, tolerance: float = NEUTRAL_TOLERANCE) -> Spectrum:
    """The spectrum that is left once the `neutral` eigenvalues nearest to 1, which must be 1, are dropped."""
    if isinstance(neutral, bool) or not isinstance(neutral, int | np.integer) or not 0 <= neutral < len(eigenvalues):
        raise ValueError(f"neutral must be a count from 0 to {len(eigenvalues) - 1}, not {neutral!r}")
    distances = np.abs(eigenvalues - 1)
    if (found := int((distances <= tolerance).sum())) < neutral:
        raise ValueError(f"{neutral} neutral direction(s) were declared, but {found} eigenvalue(s) of q' equal 1")
    return Spectrum(eigenvalues[np.argsort(distances)[neutral:]], int(neutral))


def as_numbers(value: Any, name: str) -> NDArray:
    """A finite real or complex array, from an array, a sparse matrix or an operator."""
    if issparse(value) or isinstance(value, LinearOperator):
        require_memory(40 * value.shape[0] * value.shape[1], f"the eigenvalues of a matrix of shape {value.shape}")
        value = value @ np.eye(value.shape[1])
    array = np.asarray(value)
    if array.dtype.kind not in "biufc" or array.size == 0:
        raise ValueError(f"{name} must be a non-empty array of numbers")
    if not np.isfinite(array).all():
        index = first_index(~np.isfinite(np.atleast_1d(array)))
        raise ValueError(f"{name} has a non-finite value (NaN or inf), first at index {index}")
    return array.astype(np.result_type(array, np.float64))


def analyze_spectrum(eigenvalues: Any, *, neutral: int = 0) -> SpectralAnalysis:
    """Rates and optimal coefficients from the eigenvalues of q', or from the square Jacobian itself.

    `neutral` counts the eigenvalues 1 that belong to a continuum of fixed points and do not slow convergence.
    """
    array = as_numbers(eigenvalues, "the spectrum")
    if array.ndim <= 1 or (array.ndim == 2 and min(array.shape) == 1 < max(array.shape)):
        return SpectralAnalysis(without_neutral(array.ravel(), neutral), None, 4 * np.finfo(float).eps)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"expected a list of eigenvalues or a square Jacobian, not an array of shape {array.shape}")
    require_memory(40 * array.size, f"the eigenvalues of a matrix of order {len(array)}")
    spectrum = without_neutral(eigvals(array), neutral)
    if np.iscomplexobj(array):
        spectrum = Spectrum(np.concatenate([spectrum.eigenvalues, spectrum.eigenvalues.conj()]), 2 * neutral)
    return SpectralAnalysis(spectrum, from_matrix(real_form(array)), 1e-12)
