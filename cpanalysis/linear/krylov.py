"""A few extreme eigenpairs of an operator, with their residuals, or no number at all."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, eigsh

from cpanalysis.linear.operator import Action
from cpsolvers.engine import slab_threads
from cptheory import ConvergenceError

TOLERANCE = 1e-11
_MAX_PRODUCTS = 6000


class Eigenpairs(NamedTuple):
    values: NDArray
    vectors: NDArray
    """One unit vector per column."""
    residual: float
    """The largest |A v - lambda v|, recomputed."""


def start_vector(size: int) -> NDArray:
    """The same generic vector each time, so that results repeat."""
    return np.random.default_rng(size).standard_normal(size)


def arnoldi(
    apply: Action, size: int, count: int, which: str = "LM", tol: float = TOLERANCE, start: NDArray | None = None
) -> Eigenpairs:
    """`count` eigenpairs from one end of the spectrum of a real operator, by ARPACK.

    They are eigenpairs, but on a circle or a cluster they need not be the outermost: `Arnoldi` establishes that.
    """
    return _arpack(eigs, "Arnoldi", apply, size, count, which, tol, start)


def lanczos(apply: Action, size: int, count: int, which: str, tol: float = TOLERANCE) -> Eigenpairs:
    """The same for a symmetric operator."""
    return _arpack(eigsh, "Lanczos", apply, size, count, which, tol, None)


@slab_threads()
def _arpack(
    solver: Any, name: str, apply: Action, size: int, count: int, which: str, tol: float, start: NDArray | None
) -> Eigenpairs:
    """A short basis is cheapest when the wanted eigenvalues stand apart; clusters need a long one."""
    operator = LinearOperator((size, size), apply, dtype=float)
    start = start_vector(size) if start is None else start
    for length, products in ((min(10 * count, 2 * count + 20), 400), (2 * count + 150, _MAX_PRODUCTS)):
        try:
            values, vectors = solver(
                operator,
                count,
                which=which,
                v0=start,
                ncv=min(size, length),
                maxiter=products // (length - count),
                tol=tol,
            )
        except ArpackError:
            continue
        lengths = np.linalg.norm(vectors, axis=0)
        if not lengths.all():
            continue
        vectors = vectors / lengths  # ARPACK can return vectors of length 1e-15, for which any residual is small
        images = [apply(v.real.copy()) + (1j * apply(v.imag.copy()) if v.imag.any() else 0) for v in vectors.T]
        residual = float(np.linalg.norm(np.transpose(images) - vectors * values, axis=0).max())
        if residual <= 1e3 * tol * max(1.0, np.abs(values).max()):
            return Eigenpairs(values, vectors, residual)
    raise ConvergenceError(f"the {name} iteration did not converge within {_MAX_PRODUCTS} products")
