"""The spectrum of q' without its neutral directions: all of it, or the part that decides a question."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import cptheory
from cpanalysis.engine.spectra.enclosure import EPS, Enclosure, eigensystem
from cpanalysis.engine.spectra.extremes import TOLERANCE
from cpanalysis.engine.spectra.krylov_schur import KrylovSchur
from cpanalysis.engine.spectra.operator import Operator, complement, without
from cpanalysis.engine.spectra.thresholds import (
    CHEAP_DENSE_UP_TO,
    DENSE_UP_TO,
    FACTORIZE_UP_TO,
    FALLBACK_UP_TO,
    KRYLOV_FROM,
    Route,
    dense_for,
)
from cpanalysis.wording import has_digits, rounded_up
from cpsolvers.engine import slab_threads
from cptheory import ConvergenceError, Optimum, Scheme
from cptheory.stationary.factor import Factor

_MAX_PRODUCTS = 3000
# After this many products times unknowns, it is enough to know the iterations per digit to half a percent.
_AMPLE_WORK = 1e7
_PRODUCTS_PER_ROUND = 150
_ROUNDS = 4
# An eigenvalue that the matrix-free route knows less well than this is not listed.
_LISTED_WITHIN = 1e-4


class Leading(NamedTuple):
    """The eigenvalue of largest modulus."""

    value: complex
    vector: NDArray
    route: str
    residual: float | None
    error: float = 0.0
    """The true spectral radius is within this of the modulus."""


class Accelerated(NamedTuple):
    """A scheme's factor, which is within `error` of the true one, and the eigenvalues of q' that it rests on."""

    rho: float
    beta: tuple[float, ...]
    error: float
    eigenvalues: NDArray


class Spectrum:
    """A list of eigenvalues, each known to within its `errors`. `neutral` counts the eigenvalues 1 left out of it."""

    def __init__(self, eigenvalues: NDArray | Enclosure, neutral: int, errors: float | NDArray = 0.0) -> None:
        if not isinstance(eigenvalues, Enclosure):
            values = np.asarray(eigenvalues, complex)
            eigenvalues = Enclosure(values, errors + EPS * np.abs(values), normal=True)
        self._given, self.neutral = eigenvalues, neutral

    @property
    def enclosure(self) -> Enclosure:
        """The eigenvalues with their errors."""
        return self._given

    @property
    def eigenvalues(self) -> NDArray:
        """By falling modulus."""
        return by_modulus(self.enclosure.values)

    @property
    def leading(self) -> Leading:
        return Leading(complex(self.eigenvalues[0]), np.empty(0), "dense", None, self.error)

    @property
    def route(self) -> str:
        return "dense"

    @property
    def residual(self) -> float | None:
        """That of the leading eigenpair, on the matrix-free route."""
        return None

    @property
    def rho(self) -> float:
        return float(abs(self.eigenvalues[0]))

    @property
    def gap(self) -> float:
        """A lower bound on the distance from 1 to the eigenvalues."""
        return 1 - self.rho if self.rho < 1 else float(np.abs(1 - self.eigenvalues).min())

    @property
    def error(self) -> float:
        """The true spectral radius is within this of `rho`."""
        return _error(self.rho, self._bounds(Factor()))

    def accelerated(self, scheme: Scheme, beta: Sequence[float] | None = None) -> Accelerated:
        """A scheme on this spectrum: for `beta` or, without it, at the optimum."""
        found = self._solved(self.eigenvalues, scheme, beta)
        return Accelerated(
            found.rho, found.beta, _error(found.rho, self._bounds(self._factor(found))), self.eigenvalues
        )

    def _solved(self, values: NDArray, scheme: Scheme, beta: Sequence[float] | None) -> Optimum:
        if beta is None:
            return cptheory.optimize(values, scheme, neutral=self.neutral)
        return Optimum(scheme, cptheory.spectral_radius(values, scheme, beta, neutral=self.neutral), tuple(beta))

    def _factor(self, found: Optimum) -> Factor:
        return Factor(found.scheme, found.beta, self.neutral > 0)

    def _bounds(self, factor: Factor, krylov: KrylovSchur | None = None) -> tuple[float, float]:
        """Between what the largest factor lies: over the list, or over all that a Krylov space leaves possible."""
        return krylov.bounds(factor) if krylov else self.enclosure.bounds(factor)


def _error(rho: float, bounds: tuple[float, float]) -> float:
    return max(rho - bounds[0], bounds[1] - rho, EPS * rho)


def by_modulus(values: NDArray) -> NDArray:
    return values[np.lexsort((-values.imag, -values.real, -np.abs(values)))]


def multiplicity(roots: NDArray, rho: float) -> int:
    """The most roots in one row that have a modulus near `rho` and are too close for a run to tell apart."""
    close = 0.05 * min(rho, abs(1 - rho))
    together = (np.abs(roots[:, :, None] - roots[:, None, :]) <= 2 * close).sum(axis=2)
    return int(together[np.abs(roots) >= rho - close].max(initial=1))


class OperatorSpectrum(Spectrum):
    """The spectrum of an operator that leaves the orthonormal columns of `neutral` fixed, on the quotient by them.

    Deflating these known vectors, and not the eigenvalues near 1, keeps a true factor of 0.99999 in sight.
    The operator is within `error` of the true one in the 2-norm, rounding aside. On the matrix-free route each
    question grows a copy of the Krylov space, so that no answer depends on what was asked before.
    """

    neighbours: Sequence[Spectrum] = ()
    """Those of operators that are further from this one than the true one is. What they differ by is error too."""

    def __init__(
        self, operator: Operator, neutral: NDArray, route: Route, *, error: float = 0.0, dense_up_to: int = DENSE_UP_TO
    ) -> None:
        self.operator, self.neutral, self._size = operator, neutral.shape[1], operator.shape[0]
        self._neutral, self._route, self._given_error = neutral, route, error
        self._prefers_dense = dense_for(route, self._size, dense_up_to)

    @cached_property
    def leading(self) -> Leading:
        """Raises ConvergenceError if the matrix-free route cannot give a digit of rho, and there is no other."""
        if self._by_products is not None:
            return self._by_products
        enclosure, vector = self._whole
        value = complex(enclosure.values[np.abs(enclosure.values).argmax()])
        return Leading(value, vector, "dense", self._residual(value, vector), Spectrum(enclosure, 0).error)

    @property
    def route(self) -> str:
        return "dense" if self._prefers_dense or self._by_products is None else "matrix-free"

    @property
    def residual(self) -> float | None:
        return None if self.route == "dense" else self.leading.residual

    @property
    def rho(self) -> float:
        return Spectrum(self._all, 0).rho if self._by_products is None else abs(self._by_products.value)

    @property
    def error(self) -> float:
        return self._own_error + max((abs(other.rho - self.rho) for other in self.neighbours), default=0.0)

    @property
    def _own_error(self) -> float:
        return Spectrum(self._all, 0).error if self._by_products is None else self._by_products.error

    @property
    def enclosure(self) -> Enclosure:
        """All eigenvalues on the dense route, and on the other those that are found on the way to sAA(1)'s optimum."""
        return self._all if self.route == "dense" else self._listed(self._widened)

    def _listed(self, krylov: KrylovSchur) -> Enclosure:
        found = krylov.ritz.enclosure
        moduli = np.abs(found.values)
        return found[(found.radii <= max(_LISTED_WITHIN, 10 * self._own_error)) | (moduli == moduli.max())]

    def accelerated(self, scheme: Scheme, beta: Sequence[float] | None = None) -> Accelerated:
        if self.route == "dense":
            result = super().accelerated(scheme, beta)
        else:
            found = self._settled(krylov := self._widened.fork(), scheme, beta)
            error = _error(found.rho, self._bounds(self._factor(found), krylov))
            result = Accelerated(found.rho, found.beta, error, self._listed(krylov).values)
        drifts = (abs(other.accelerated(scheme, result.beta).rho - result.rho) for other in self.neighbours)
        return result._replace(error=result.error + max(drifts, default=0.0))

    @cached_property
    def _by_products(self) -> Leading | None:
        """The leading eigenvalue, unless it is left to dense algebra."""
        if dense_for(self._route, self._size, KRYLOV_FROM):
            return None
        if not dense_for(self._route, self._size, FALLBACK_UP_TO):
            return self._leading_by_products(_MAX_PRODUCTS)
        with suppress(ConvergenceError):
            if self._is_good_enough(found := self._leading_by_products(max(200, self._size // 3))):
                return found
        return None

    @property
    def _all(self) -> Enclosure:
        return self._whole[0]

    @cached_property
    def _operator_error(self) -> float:
        """Neutral directions are fixed in theory, so that what they move by is error too."""
        images = self.operator.apply(np.ascontiguousarray(self._neutral.T)) if self.neutral else self._neutral.T
        return self._given_error + float(np.linalg.norm(images - self._neutral.T, axis=1).max(initial=0))

    def _residual(self, value: complex, vector: NDArray) -> float:
        return float(np.linalg.norm(without(self._neutral)(self.operator @ vector) - value * vector))

    @cached_property
    @slab_threads()
    def _whole(self) -> tuple[Enclosure, NDArray]:
        """Every eigenvalue, and the eigenvector of the largest."""
        matrix, basis = self.operator.toarray(), complement(self._neutral)
        if not np.isfinite(matrix).all():
            raise ConvergenceError("the Jacobian is not finite")
        found, vectors, _ = eigensystem(basis.T @ matrix @ basis, self._operator_error)
        return found, basis @ vectors[:, np.abs(found.values).argmax()]

    @cached_property
    def _krylov(self) -> KrylovSchur:
        """The space that gives rho."""
        return KrylovSchur(self.operator, self._neutral, self._operator_error)

    @cached_property
    def _widened(self) -> KrylovSchur:
        self._settled(krylov := self._krylov.fork(), Scheme("saa", 1), None)
        return krylov

    def _leading_by_products(self, budget: int) -> Leading:
        krylov, plain = self._krylov, Factor()
        self._refine(krylov, plain, budget)
        values = krylov.ritz.enclosure.values
        top, bounds = int(np.abs(values).argmax()), krylov.bounds(plain)
        value, vector = complex(values[top]), krylov.vector(top)
        if not has_digits(abs(value), error := _error(abs(value), bounds)):
            raise ConvergenceError(
                f"the Arnoldi iteration did not converge within {krylov.products} products, as the leading "
                f"eigenvalues are too crowded or too ill-conditioned; "
                f"it shows only that rho is below {rounded_up(bounds[1])}"
            )
        return Leading(value, vector, "matrix-free", self._residual(value, vector), error)

    def _is_good_enough(self, found: Leading) -> bool:
        """Whether dense algebra would add too little for its cost, which is far less for a symmetric matrix."""
        is_cheap = self._size <= CHEAP_DENSE_UP_TO or self._krylov.ritz.enclosure.normal
        if not is_cheap and self._size > FACTORIZE_UP_TO and self._krylov.is_settled(Factor(), TOLERANCE):
            return True  # what is left is the operator's own error
        return found.error <= (1e-7 if is_cheap else max(1e-7, 1e-2 * abs(1 - abs(found.value))))

    @slab_threads()
    def _refine(self, krylov: KrylovSchur, factor: Factor, budget: int) -> None:
        """Grow the Krylov space until the largest factor is known as well as the operator's error allows."""
        limit = krylov.products + budget
        if not krylov.products:
            krylov.extend(20, factor)
        while not (krylov.exhausted or krylov.products >= limit or krylov.is_settled(factor, TOLERANCE)):
            if krylov.products * self._size > _AMPLE_WORK:
                least, most = krylov.bounds(factor)
                if most - least <= 4e-3 * abs(1 - most):
                    return
            krylov.extend(min(limit - krylov.products, 10 + krylov.products // 3), factor)

    def _settled(self, krylov: KrylovSchur, scheme: Scheme, beta: Sequence[float] | None) -> Optimum:
        """Solve on the Ritz values, and again as long as a closer look at those that decide moves the result."""
        for _ in range(_ROUNDS):
            found, before = self._solved(krylov.roots, scheme, beta), krylov.products
            self._refine(krylov, self._factor(found), _PRODUCTS_PER_ROUND)
            if krylov.products == before:
                break
        return found
