"""The spectrum of q' without its neutral directions: all of it, or the part that decides a question."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

import cptheory
from cpanalysis.display.digits import has_digits, rounded_up
from cpanalysis.linear.arnoldi import Arnoldi
from cpanalysis.linear.enclosure import EPS, Enclosure, eigensystem
from cpanalysis.linear.krylov import TOLERANCE
from cpanalysis.linear.operator import Operator, complement, without
from cpsolvers.engine import slab_threads
from cptheory import ConvergenceError, Optimum, Scheme
from cptheory.stationary.factor import Factor

Route = Literal["auto", "dense", "matrix-free"]

KRYLOV_FROM = 200
"""From this many unknowns on, a few eigenvalues come quicker by Arnoldi or Lanczos than by dense algebra."""
DENSE_UP_TO = 2000
"""Up to this many unknowns the whole spectrum is computed when a question needs more than its edge."""
FALLBACK_UP_TO = 5000
"""Up to this many unknowns dense algebra takes over from a Krylov method that fails."""
TOO_SMALL_FOR_KRYLOV = 30

_MAX_PRODUCTS = 3000
# After this many products times unknowns, it is enough to know the iterations per digit to half a percent.
_AMPLE_WORK = 1e7
_PRODUCTS_PER_ROUND = 150
_ROUNDS = 4
# An eigenvalue that the matrix-free route knows less well than this is not listed.
_LISTED_WITHIN = 1e-4


def dense_for(route: Route, size: int, limit: int) -> bool:
    """Whether to use dense algebra, for a job that `auto` does that way up to `limit` unknowns."""
    if route not in ("auto", "dense", "matrix-free"):
        raise ValueError(f"route must be 'auto', 'dense' or 'matrix-free', not {route!r}")
    return route == "dense" or size <= (limit if route == "auto" else TOO_SMALL_FOR_KRYLOV)


class Leading(NamedTuple):
    """The eigenvalue of largest modulus."""

    value: complex
    vector: NDArray
    route: str
    residual: float
    error: float = 0.0
    """The true spectral radius is within this of the modulus."""


class Spectrum:
    """A list of eigenvalues, each known to within its `errors`. `neutral` counts the eigenvalues 1 left out of it."""

    route = "dense"
    residual: float | None = None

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
    def rho(self) -> float:
        return float(abs(self.eigenvalues[0]))

    @property
    def error(self) -> float:
        """The true spectral radius is within this of `rho`."""
        return _error(self.rho, self._bounds(Factor()))

    def optimum(self, scheme: Scheme) -> Optimum:
        return self._solved(lambda values: cptheory.optimize(values, scheme, neutral=self.neutral))

    def at(self, scheme: Scheme, beta: Sequence[float]) -> Optimum:
        """The factor for given coefficients."""

        def solve(values: NDArray) -> Optimum:
            return Optimum(scheme, cptheory.spectral_radius(values, scheme, beta, neutral=self.neutral), tuple(beta))

        return self._solved(solve)

    def error_of(self, found: Optimum) -> float:
        """The true factor of a scheme with these coefficients is within this of `found.rho`."""
        return _error(found.rho, self._bounds(self._factor(found)))

    def _factor(self, found: Optimum) -> Factor:
        return Factor(found.scheme, found.beta, self.neutral > 0)

    def _solved(self, solve: Callable[[NDArray], Optimum]) -> Optimum:
        return solve(self.eigenvalues)

    def _bounds(self, factor: Factor) -> tuple[float, float]:
        return self.enclosure.bounds(factor)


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
    The operator may ignore its first `ignored` coordinates, which shrinks the dense eigenproblem. It is within
    `error` of the true one in the 2-norm, rounding aside. The matrix-free route aims at the accuracy `tol`.
    """

    neighbours: Sequence[Spectrum] = ()
    """Those of operators that are further from this one than the true one is. What they differ by is error too."""

    def __init__(
        self,
        operator: Operator,
        neutral: NDArray,
        route: Route,
        ignored: int = 0,
        tol: float = TOLERANCE,
        *,
        error: float = 0.0,
    ) -> None:
        self.operator, self.neutral = operator, neutral.shape[1]
        self._neutral, self._route, self._ignored, self._tol = neutral, route, ignored, tol
        self._size, self._given_error = operator.shape[0], error
        self.route = "dense" if dense_for(route, self._size, DENSE_UP_TO) else "matrix-free"

    @cached_property
    def leading(self) -> Leading:
        """Raises ConvergenceError if the matrix-free route cannot give a digit of rho, and there is no other."""
        if self._by_products is not None:
            return self._by_products
        enclosure, vector = self._whole
        value = complex(enclosure.values[np.abs(enclosure.values).argmax()])
        return Leading(value, vector, "dense", self._residual(value, vector), Spectrum(enclosure, 0).error)

    @property
    def rho(self) -> float:
        return Spectrum(self._all, 0).rho if self._by_products is None else abs(self._by_products.value)

    @property
    def error(self) -> float:
        return self._own_error + max((abs(other.rho - self.rho) for other in self.neighbours), default=0.0)

    @property
    def _own_error(self) -> float:
        return Spectrum(self._all, 0).error if self._by_products is None else self._by_products.error

    def error_of(self, found: Optimum) -> float:
        drifts = (abs(other.at(found.scheme, found.beta).rho - found.rho) for other in self.neighbours)
        return super().error_of(found) + max(drifts, default=0.0)

    @property
    def enclosure(self) -> Enclosure:
        """All eigenvalues on the dense route, and those found so far on the matrix-free one."""
        if self._is_dense:
            return self._all
        found = self._arnoldi.ritz.enclosure
        moduli = np.abs(found.values)
        return found[(found.radii <= max(_LISTED_WITHIN, 10 * self._own_error)) | (moduli == moduli.max())]

    @property
    def _is_dense(self) -> bool:
        return self.route == "dense" or self._by_products is None

    @cached_property
    def _by_products(self) -> Leading | None:
        """The leading eigenvalue, unless it is left to dense algebra."""
        if dense_for(self._route, self._size, KRYLOV_FROM):
            return None
        has_fallback = dense_for(self._route, self._size, FALLBACK_UP_TO)
        try:
            found = self._leading_by_products(has_fallback)
            if not has_fallback or self._is_good_enough(found):
                return found
        except ConvergenceError:
            if not has_fallback:
                raise
        self.route, self.residual = "dense", None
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
    def _whole(self) -> tuple[Enclosure, NDArray]:
        """Every eigenvalue, and the eigenvector of the largest."""
        with slab_threads():
            return self._decomposed()

    def _decomposed(self) -> tuple[Enclosure, NDArray]:
        matrix, rest, zeros = self.operator.toarray(), slice(self._ignored, None), np.zeros(self._ignored)
        basis = complement(self._neutral[rest])
        if not basis.size:
            return Enclosure(zeros + 0j, zeros), complement(self._neutral)[:, 0]
        found, vectors, _ = eigensystem(basis.T @ matrix[rest, rest] @ basis, self._operator_error)
        vector = np.append(zeros, basis @ vectors[:, np.abs(found.values).argmax()])
        if self._ignored and (image := without(self._neutral)(matrix @ vector)).any():
            vector = image / np.linalg.norm(image)
        return Enclosure(np.append(found.values, zeros), np.append(found.radii, zeros), found.normal), vector

    @cached_property
    def _arnoldi(self) -> Arnoldi:
        return Arnoldi(self.operator, self._neutral, self._operator_error)

    def _leading_by_products(self, has_fallback: bool) -> Leading:
        arnoldi, plain = self._arnoldi, Factor()
        budget = max(200, self._size // 3) if has_fallback else _MAX_PRODUCTS
        self._refine(plain, budget)
        values = arnoldi.ritz.enclosure.values
        top, bounds = int(np.abs(values).argmax()), arnoldi.bounds(plain)
        value, vector = complex(values[top]), arnoldi.vector(top)
        if not has_digits(abs(value), error := _error(abs(value), bounds)):
            raise ConvergenceError(
                f"the Arnoldi iteration did not converge within {arnoldi.products} products, as the leading "
                f"eigenvalues are too crowded or too ill-conditioned; "
                f"it shows only that rho is below {rounded_up(bounds[1])}"
            )
        residual = self._residual(value, vector)
        if self.route != "dense":
            self.residual = residual
        return Leading(value, vector, "matrix-free", residual, error)

    def _is_good_enough(self, found: Leading) -> bool:
        """Whether dense algebra would add too little for its cost, which is far less for a symmetric matrix."""
        is_cheap = self._size <= 500 or self._arnoldi.ritz.enclosure.normal
        if not is_cheap and self._size > 1000 and self._arnoldi.is_settled(Factor(), self._tol):
            return True  # what is left is the operator's own error
        return found.error <= (1e-7 if is_cheap else max(1e-7, 1e-2 * abs(1 - abs(found.value))))

    @slab_threads()
    def _refine(self, factor: Factor, budget: int) -> None:
        """Grow the Krylov space until the largest factor is known as well as the operator's error allows."""
        arnoldi = self._arnoldi
        limit = arnoldi.products + budget
        if not arnoldi.products:
            arnoldi.extend(20, factor)
        while not (arnoldi.exhausted or arnoldi.products >= limit or arnoldi.is_settled(factor, self._tol)):
            if arnoldi.products * self._size > _AMPLE_WORK:
                least, most = arnoldi.bounds(factor)
                if most - least <= 4e-3 * abs(1 - most):
                    return
            arnoldi.extend(min(limit - arnoldi.products, 10 + arnoldi.products // 3), factor)

    def _solved(self, solve: Callable[[NDArray], Optimum]) -> Optimum:
        """Solve on the Ritz values, and again as long as a closer look at those that decide moves the result."""
        if self._is_dense:
            return super()._solved(solve)
        arnoldi = self._arnoldi
        for _ in range(_ROUNDS):
            found, before = solve(arnoldi.roots), arnoldi.products
            self._refine(self._factor(found), _PRODUCTS_PER_ROUND)
            if arnoldi.products == before:
                break
        return found

    def _bounds(self, factor: Factor) -> tuple[float, float]:
        return super()._bounds(factor) if self._is_dense else self._arnoldi.bounds(factor)
