"""`analyze_spectrum`: the rates of any iteration, from its Jacobian or its eigenvalues."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import eigvals, schur, svd
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator

import cptheory
from cpanalysis.analysis.forecast import Forecaster
from cpanalysis.analysis.on_demand import OnDemand
from cpanalysis.analysis.result import Convergence
from cpanalysis.analysis.runs import FORECASTS, random_error
from cpanalysis.display.digits import has_digits, rounded_up, supported
from cpanalysis.files.arrays.conversion import first_index
from cpanalysis.limits import LimitError, require_memory
from cpanalysis.linear.balancing import enclose_entries
from cpanalysis.linear.derivative import Weighted
from cpanalysis.linear.enclosure import EPS, Enclosure
from cpanalysis.linear.fields import Field, field_of
from cpanalysis.linear.krylov import start_vector
from cpanalysis.linear.map_spectrum import without_neutral
from cpanalysis.linear.operator import Operator, from_matrix, quotient, without
from cpanalysis.linear.rates import SCHEMES, Rate, scheme_rate
from cpanalysis.linear.spectrum import Spectrum
from cpanalysis.linear.transient import Transient, transient
from cpsolvers import Method, Stationary
from cpsolvers.engine import make_map_method, real_form
from cptheory import Conjectures, ConvergenceError, Scheme, iterations_per_digit


class FixedPointKind(StrEnum):
    """A repelling point has rates, since acceleration may still converge to it; the last two kinds have none."""

    ATTRACTING = "attracting"
    REPELLING = "repelling"
    DEGENERATE = "degenerate"
    UNDETERMINED = "undetermined"


class SpectralAnalysis(Convergence[Spectrum]):
    """The analysis of a Jacobian, or of its eigenvalues alone. Those within `accuracy` of 1 count as 1."""

    base = "plain"
    _rate_names = (base, *SCHEMES)
    _seed: int | None = 0
    jacobian: Operator | None
    """q' as an operator, on interleaved real and imaginary parts if it is complex; None for a bare list."""

    def __init__(self, spectrum: Spectrum, jacobian: Operator | None, accuracy: float) -> None:
        self._given, self.jacobian, self._accuracy = spectrum, jacobian, accuracy

    @cached_property
    def _judgement(self) -> tuple[FixedPointKind, str]:
        try:
            rho, error = self._given.rho, self._given.error
        except (ConvergenceError, LimitError) as failure:
            return FixedPointKind.UNDETERMINED, f"No rate: {failure}."
        if not has_digits(rho, error):
            reason = f"{self._why_uncertain()}. The spectral radius may be anything up to {rounded_up(rho + error)}"
            return FixedPointKind.UNDETERMINED, f"No rate: {reason}."
        margin, shown = error + self._accuracy, supported(rho, error, 6)
        if rho <= margin < 1e-3:
            return FixedPointKind.ATTRACTING, f"The iteration converges superlinearly: rho is 0 to within {margin:.0e}."
        if rho < 1 - margin:
            pace, is_sharp = iterations_per_digit(rho), error < 1e-2 * (1 - rho)
            steps = f"{pace:.3g}" if is_sharp else f"about {float(f'{pace:.1g}'):g}"
            return (
                FixedPointKind.ATTRACTING,
                f"The iteration converges with factor {shown}: {steps} iterations per digit.",
            )
        if at_one := int((np.abs(self._given.eigenvalues - 1) <= margin).sum()):
            return FixedPointKind.DEGENERATE, (
                f"No rate: {at_one} eigenvalue(s) of q' equal 1 to within {margin:.1g}. If the fixed points form a "
                "continuum, declare those directions with `neutral`; if not, convergence is sublinear or very slow."
            )
        if rho <= 1 + margin:
            return FixedPointKind.DEGENERATE, (
                f"No rate: the spectral radius of q' is 1 to within {margin:.1g}, so the linearization does not "
                "decide convergence."
            )
        return FixedPointKind.REPELLING, (
            f"The iteration diverges from this fixed point: the spectral radius of q' is {shown}. "
            "Only a method whose rate is below 1 converges to it."
        )

    def _why_uncertain(self) -> str:
        return "the eigenvalues of q' are too ill-conditioned for the accuracy to which it is known"

    @property
    def point(self) -> FixedPointKind:
        return self._judgement[0]

    @property
    def _spectrum(self) -> Spectrum | None:
        return self._given if self.point in (FixedPointKind.ATTRACTING, FixedPointKind.REPELLING) else None

    @property
    def verdict(self) -> str:
        return self._judgement[1] + (f" {self.transient.text}" if self.transient else "") + self._contradiction()

    @cached_property
    def transient(self) -> Transient | None:
        """How long the plain iteration really takes, where rho misleads about that or is unknown."""
        if self.point in (FixedPointKind.ATTRACTING, FixedPointKind.UNDETERMINED):
            with suppress(ConvergenceError, LimitError):
                return self._transient()
        return None

    def _transient(self) -> Transient | None:
        if self.jacobian is None:
            return None
        operator, neutral = self._linearization
        return transient(quotient(operator, neutral), without(neutral)(start_vector(len(neutral))), self.rho)

    @cached_property
    def _linearization(self) -> tuple[Operator, NDArray]:
        """q', and its neutral directions as orthonormal columns."""
        if self.jacobian is None:
            raise cptheory.HypothesisError("a forecast needs the Jacobian, not only its eigenvalues")
        size, count = self.jacobian.shape[0], self._given.neutral
        neutral = svd(self.jacobian.toarray() - np.eye(size))[2][-count:].T if count else np.empty((size, 0))
        return self.jacobian, neutral

    @cached_property
    def _isotropic_forecaster(self) -> Forecaster:
        operator, neutral = self._linearization
        project = without(neutral)
        return Forecaster(operator.apply, None, lambda k: project(random_error(len(neutral), self._seed, k, FORECASTS)))

    def _forecaster(self, method: str, options: dict[str, Any]) -> tuple[Method, Forecaster]:
        return make_map_method(method, **options), self._isotropic_forecaster

    def rate(self, method: str, **options: Any) -> Rate:
        chosen = make_map_method(method, **options)
        if method != self.base and not isinstance(chosen, Stationary):
            raise ValueError(f"method {method!r} is not stationary, so it has no rate of its own")
        spectrum = self._spectrum
        if spectrum is None:
            return Rate(method, None, note=self._judgement[1])
        if isinstance(chosen, Stationary):
            return scheme_rate(method, spectrum, Scheme.parse(method), chosen.beta)
        return Rate(method, spectrum.rho, route=spectrum.route, residual=spectrum.residual, error=spectrum.error)

    @cached_property
    def conjectures(self) -> Conjectures | None:
        """As for a tensor, but None if eigenvalues that the matrix-free route has not resolved decide them."""
        checked = super().conjectures
        return checked if checked and abs(checked.optimal_rho - (self.rates["saa1"].rho or 0)) <= 1e-6 else None

    def __getstate__(self) -> dict[str, Any]:
        dropped = ("field_of_values", "_isotropic_forecaster", "_outlook")
        return {name: part for name, part in self.__dict__.items() if name not in dropped}

    def _own_fields(self) -> dict[str, Any]:
        return {"transient": self.transient and asdict(self.transient)}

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
        if isinstance(self.jacobian, Weighted):
            return Field(note="A field of values needs the Jacobian as a matrix, which is too large here.")
        self._report("field of values")
        matrix = np.eye(self.jacobian.shape[0]) - self.jacobian.toarray()
        if self.neutral:  # restrict to the invariant subspace of the other eigenvalues
            moduli = np.sort(np.abs(eigvals(matrix)))
            cut = moduli[self.neutral - 1 : self.neutral + 1].mean()
            form, _, kept = schur(matrix, sort=lambda re, im: np.hypot(re, im) > cut)
            matrix = form[:kept, :kept]
        return field_of(matrix)


def as_count(neutral: Any, size: int) -> int:
    """The number of neutral directions among `size` in all."""
    if isinstance(neutral, bool) or not isinstance(neutral, int | np.integer) or not 0 <= neutral < size:
        raise ValueError(f"neutral must be a count from 0 to {size - 1}, not {neutral!r}")
    return int(neutral)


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
    given = getattr(eigenvalues, "dtype", array.dtype)
    errors = np.abs(array) * max(EPS, np.finfo(given).eps if given.kind in "fc" else 0)
    if array.ndim <= 1 or (array.ndim == 2 and min(array.shape) == 1 < max(array.shape)):
        found = without_neutral(Spectrum(array.ravel(), 0, errors.ravel()).enclosure, as_count(neutral, array.size))
        return SpectralAnalysis(Spectrum(found, int(neutral)), None, 4 * EPS)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"expected a list of eigenvalues or a square Jacobian, not an array of shape {array.shape}")
    require_memory(100 * array.size, f"the eigenvalues of a matrix of order {len(array)}")
    count = as_count(neutral, len(array))
    found = without_neutral(enclose_entries(array, errors), count)
    if np.iscomplexobj(array):
        values, count = np.append(found.values, found.values.conj()), 2 * count
        found = Enclosure(values, np.tile(found.radii, 2), found.normal)
    return SpectralAnalysis(Spectrum(found, count), from_matrix(real_form(array)), 1e-12)
