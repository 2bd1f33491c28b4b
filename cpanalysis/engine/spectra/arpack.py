"""A few extreme eigenpairs of an operator, with their residuals, or no number at all."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, eigsh

from cpanalysis.engine.spectra.operator import Action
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


@slab_threads()
def extreme_eigenpairs(
    apply: Action, start: NDArray, count: int, which: str = "LM", tol: float = TOLERANCE, *, symmetric: bool = False
) -> Eigenpairs:
    """`count` eigenpairs from one end of the spectrum of a real operator, by ARPACK.

    They are eigenpairs, but on a circle or a cluster they need not be the outermost: `KrylovSchur` establishes that.
    A short basis is cheapest when the wanted eigenvalues stand apart; clusters need a long one.
    """
    size, (solver, name) = len(start), (eigsh, "Lanczos") if symmetric else (eigs, "Arnoldi")
    operator = LinearOperator((size, size), apply, dtype=float)
    for length, products in ((min(10 * count, 2 * count + 20), 400), (2 * count + 150, _MAX_PRODUCTS)):
        try:
            limits = {"ncv": min(size, length), "maxiter": products // (length - count), "tol": tol}
            values, vectors = solver(operator, count, which=which, v0=start, **limits)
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
