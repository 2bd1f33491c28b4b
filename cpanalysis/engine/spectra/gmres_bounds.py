"""Two bounds on GMRES for a matrix B: one from its field of values, and a sharp one from a polynomial.

The second holds because |r_k| / |r_0| <= |p(B)| for every polynomial p of degree k with p(0) = 1, and every start. A
good p is the one that GMRES itself finds for many starts at once. It is kept in Arnoldi form, since its coefficients
would have no digits left.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigvalsh

import cptheory
from cpanalysis.engine.spectra.operator import Action, Operator
from cpanalysis.limits import require_memory
from cpsolvers.engine import slab_threads
from cptheory import Box, ConvergenceError, GmresBound, HypothesisError
from cptheory.krylov.arnoldi import Arnoldi

CHANCE = 1e-12
"""The chance, for each step, that `sampled_bound` falls short: over its own random probes, not over the starts."""

# So many random vectors choose the polynomial, and so many others measure its norm.
_SAMPLES = 8
_PROBES = 32
# These limit the memory: the entries of a batch of probes, and those of the Arnoldi basis.
_ENTRIES_AT_ONCE = 4e5
_LARGEST_BASIS = 2 * 10**8
# Below this the residual is rounding error.
_EXHAUSTED = 1e-15


@dataclass(frozen=True, eq=False)
class Field:
    """A field of values, and Theorem 5.1's bound on GMRES from it: |r_k| / |r_0| <= constant * rho^k."""

    box: Box | None = None
    bound: GmresBound | None = None
    """From the field of values itself."""
    box_bound: GmresBound | None = None
    """From its bounding box."""
    norm_factor: float | None = 1.0
    """What the constant is multiplied by when residuals are measured in the 2-norm."""
    route: str | None = None
    residual: float | None = None
    note: str = ""
    _outline: Callable[[], NDArray] | None = None

    @property
    def rho(self) -> float | None:
        return None if self.bound is None else self.bound.rho

    @property
    def rho_box(self) -> float | None:
        return None if self.box_bound is None else self.box_bound.rho

    @cached_property
    @slab_threads()
    def boundary(self) -> NDArray | None:
        """A closed polygon of points on the edge."""
        return None if self._outline is None else self._outline()

    def to_dict(self) -> dict[str, Any]:
        best = self.bound or self.box_bound
        return {
            "rho": self.rho,
            "rho_box": self.rho_box,
            "constant": best.constant if best else None,
            "norm_factor": self.norm_factor,
            "box": self.box._asdict() if self.box else None,
            "route": self.route,
            "residual": self.residual,
            "note": self.note,
        }


def field_of(matrix: NDArray | Operator, norm_factor: float = 1.0) -> Field:
    """The field of a matrix or an operator, with a note in place of what cannot be had."""
    field = cptheory.field_of_values(matrix)
    bound = box_bound = None
    note = ""
    try:
        box = field.box
        bound, box_bound = field.bound(), field.box_bound()
    except HypothesisError:
        note = "The origin is inside the field of values, so Theorem 5.1 gives no bound."
    except ConvergenceError as error:
        return Field(note=f"No field of values: {error}.")
    route = "dense" if field.route == "dense" else "matrix-free"
    return Field(box, bound, box_bound, norm_factor, route, field.residual, note, lambda: field.boundary)


class ResidualPolynomials:
    """Those of GMRES, in the Frobenius inner product, on the rows of `samples`. Later degrees would add nothing."""

    def __init__(self, apply: Action, samples: NDArray, steps: int) -> None:
        self._apply = apply
        self._weights = [np.ones(1)]
        capacity = min(steps, samples.shape[1], _LARGEST_BASIS // samples.size)
        require_memory(capacity * samples.nbytes, "the bound on GMRES")
        process = Arnoldi(samples.ravel(), capacity)
        while process.steps < capacity and np.linalg.norm(self._weights[-1]) > _EXHAUSTED:
            length = process.step(lambda flat: apply(flat.reshape(samples.shape)).ravel())
            process.hessenberg[-1, -1] = max(length, 1e-30)
            normal = np.linalg.qr(process.hessenberg, mode="complete")[0][:, -1]
            self._weights.append(normal[0] * normal)
        self._hessenberg = process.hessenberg

    def images(self, rows: NDArray) -> Iterator[NDArray]:
        """p(B) times each row, for the degrees 0, 1, 2 and so on."""
        basis = [rows]
        yield rows
        for column, weights in zip(self._hessenberg.T, self._weights[1:]):
            basis.append((self._apply(basis[-1]) - _combined(column, basis)) / column[len(basis)])
            yield _combined(weights, basis)


def _combined(weights: NDArray, arrays: list[NDArray]) -> NDArray:
    return sum((weight * array for weight, array in zip(weights[1:], arrays[1:])), weights[0] * arrays[0])


def _squared_norm(rows: NDArray) -> float:
    return float(eigvalsh(rows @ rows.T, driver="evd")[-1])


def _as_bounds(squares: list[float] | NDArray, steps: int) -> NDArray:
    """GMRES never does worse than a step before."""
    bounds = np.minimum.accumulate(np.append(1.0, np.sqrt(squares[1:])))
    return np.pad(bounds, (0, steps + 1 - len(bounds)), mode="edge")


@slab_threads()
def exact_bound(matrix: NDArray, steps: int) -> NDArray:
    """The bound after 0 to `steps` steps, with each norm from all the entries."""
    identity = np.eye(len(matrix))
    polynomials = ResidualPolynomials(lambda rows: rows @ matrix.T, identity, steps)
    return _as_bounds([_squared_norm(image) for image in polynomials.images(identity)], steps)


@slab_threads()
def sampled_bound(apply: Action, project: Action, size: int, steps: int) -> NDArray:
    """The same for an operator on the range of the orthogonal projector `project`, from products alone.

    For s Gaussian probes G that took no part in the choice of p, |p(B) G|^2 is at least |p(B)|^2 times a chi-squared
    variable with s degrees of freedom. So dividing by a low quantile of that gives a bound, about four times the norm.
    """
    from scipy.special import chdtri

    rng = np.random.default_rng(size)
    at_once = int(np.clip(_ENTRIES_AT_ONCE // size, 2, _PROBES))

    def within(rows: NDArray) -> NDArray:
        return project(apply(rows))

    polynomials = ResidualPolynomials(within, project(rng.standard_normal((min(_SAMPLES, at_once), size))), steps)
    batches = (project(rng.standard_normal((min(at_once, left), size))) for left in range(_PROBES, 0, -at_once))
    squares = np.sum([[_squared_norm(image) for image in polynomials.images(batch)] for batch in batches], axis=0)
    return _as_bounds(squares / chdtri(_PROBES, 1 - CHANCE), steps)
