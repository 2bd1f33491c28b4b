"""The spectrum of q' without its neutral directions: all of it, or the part that decides a question."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eig, eigvals, orth

import cptheory
from cpanalysis.linear.krylov import TOLERANCE, arnoldi, start_vector
from cpanalysis.linear.operator import Operator, complement, without
from cpsolvers.engine import slab_threads
from cptheory import ConvergenceError, Optimum, Scheme

Route = Literal["auto", "dense", "matrix-free"]

KRYLOV_FROM = 200
"""From this many unknowns on, a few eigenvalues come quicker by Arnoldi or Lanczos than by dense algebra."""
DENSE_UP_TO = 2000
"""Up to this many unknowns the whole spectrum is computed when a question needs more than its edge."""
FALLBACK_UP_TO = 5000
"""Up to this many unknowns dense algebra takes over from a Krylov method that fails."""
TOO_SMALL_FOR_KRYLOV = 30

_ROUNDS = 25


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


class Spectrum:
    """A list of eigenvalues. `neutral` counts the eigenvalues 1 that were left out of it."""

    route = "dense"
    residual: float | None = None

    def __init__(self, eigenvalues: NDArray, neutral: int) -> None:
        self._known, self.neutral = np.asarray(eigenvalues, complex), neutral

    @property
    def eigenvalues(self) -> NDArray:
        """By falling modulus."""
        return by_modulus(self._known)

    @property
    def rho(self) -> float:
        return float(abs(self.eigenvalues[0]))

    def optimum(self, scheme: Scheme) -> Optimum:
        return cptheory.optimize(self.eigenvalues, scheme, neutral=self.neutral)

    def at(self, scheme: Scheme, beta: Sequence[float]) -> Optimum:
        """The factor for given coefficients."""
        rho = cptheory.spectral_radius(self.eigenvalues, scheme, beta, neutral=self.neutral)
        return Optimum(scheme, rho, tuple(beta))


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
    The operator may ignore its first `ignored` coordinates, which shrinks the dense eigenproblem.
    """

    def __init__(
        self, operator: Operator, neutral: NDArray, route: Route, ignored: int = 0, tol: float = TOLERANCE
    ) -> None:
        super().__init__(np.empty(0), neutral.shape[1])
        self.operator, self._neutral, self._route, self._ignored, self._tol = (operator, neutral, route, ignored, tol)
        self._size, self._invariant = operator.shape[0], neutral
        self._is_dense = dense_for(route, self._size, DENSE_UP_TO)
        self.route = "dense" if self._is_dense else "matrix-free"

    @cached_property
    def leading(self) -> Leading:
        if not dense_for(self._route, self._size, KRYLOV_FROM):
            try:
                values, vectors, residual = self._arnoldi(count=2)
                top = np.abs(values).argmax()
                return Leading(complex(values[top]), vectors[:, top], "matrix-free", residual)
            except ConvergenceError:
                if not dense_for(self._route, self._size, FALLBACK_UP_TO):
                    raise
        basis = complement(self._neutral)
        matrix = basis.T @ self.operator.toarray() @ basis
        values, vectors = eig(matrix)
        top = np.abs(values).argmax()
        residual = float(np.linalg.norm(matrix @ vectors[:, top] - values[top] * vectors[:, top]))
        return Leading(complex(values[top]), basis @ vectors[:, top], "dense", residual)

    @property
    def rho(self) -> float:
        return abs(self.leading.value)

    @property
    def eigenvalues(self) -> NDArray:
        """By falling modulus: all of them on the dense route, and those found so far on the matrix-free one."""
        if not self._known.size:
            if self._is_dense:
                self._known = self._all()
            else:
                _, vectors, residual = self._arnoldi(count=6)
                self._absorb(vectors, residual)
        return by_modulus(self._known)

    @slab_threads()
    def _all(self) -> NDArray:
        rest = slice(self._ignored, None)
        basis = complement(self._neutral[rest])
        values = eigvals(basis.T @ self.operator.toarray()[rest, rest] @ basis) if basis.size else []
        return np.concatenate([values, np.zeros(self._ignored, complex)])

    def _deflated(self) -> Operator:
        """The operator with every eigenvalue found so far moved to zero."""
        project = without(self._invariant)
        return Operator(self._size, lambda x: project(self.operator.apply(project(x))))

    def _arnoldi(self, count: int) -> tuple[NDArray, NDArray, float]:
        project = without(self._neutral)
        return arnoldi(lambda x: project(self.operator.apply(x)), self._size, count, tol=self._tol)

    def _absorb(self, vectors: NDArray, residual: float) -> None:
        """Add eigenvectors of the deflated operator to the known invariant subspace, and read off its spectrum."""
        fresh = orth(without(self._invariant)(np.hstack([vectors.real, vectors.imag]).T).T, rcond=1e-7)
        fresh = np.linalg.qr(without(self._invariant)(fresh.T).T)[0]
        images = without(self._invariant)(self.operator.apply(np.ascontiguousarray(fresh.T))).T
        block = fresh.T @ images
        self.residual = max(self.residual or 0.0, residual, float(np.linalg.norm(images - fresh @ block, 2)))
        if self.residual > 1e4 * self._tol:
            raise ConvergenceError(f"the computed invariant subspace has a residual of {self.residual:.1e}")
        self._known = np.concatenate([self._known if self._known.size else [0], eigvals(block)])
        self._invariant = np.hstack([self._invariant, fresh])

    def optimum(self, scheme: Scheme) -> Optimum:
        return self._confirmed(lambda: Spectrum.optimum(self, scheme))

    def at(self, scheme: Scheme, beta: Sequence[float]) -> Optimum:
        return self._confirmed(lambda: Spectrum.at(self, scheme, beta))

    def _confirmed(self, solve: Callable[[], Optimum]) -> Optimum:
        """Solve on the known eigenvalues until the companion operator shows that no other one spoils the result.

        The check runs on the deflated operator, whose companion has no multiple root at the optimum to resolve.
        """
        for _ in range(_ROUNDS):
            result = solve()
            if self._is_dense:
                return result
            companion = cptheory.companion_operator(self._deflated(), result.scheme, result.beta)
            size, start = companion.shape[0], start_vector(companion.shape[0])
            for tol in (1e-2, 1e-5, self._tol):
                values, vectors, residual = arnoldi(companion.matvec, size, 2, tol=tol, start=start)
                if np.abs(values).max() + (10 * residual if tol > self._tol else -1e-9) <= result.rho:
                    return result
                start = (vectors.real + vectors.imag).sum(axis=1)
            self._absorb(vectors[: self._size], residual)
        raise ConvergenceError(f"the eigenvalues that decide {result.scheme.label} were not found in {_ROUNDS} rounds")
