"""A few eigenvalues from the ends of a spectrum, with their residuals, or no number at all.

ARPACK finds them for any operator. For a Hessian, whose null vectors are known, there are three routes to the smallest
and the largest: a full decomposition, a Cholesky factor, and products alone.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, eigsh, lobpcg

from cpanalysis.engine.spectra.operator import Action, Operator, complement, start_vector, without
from cpsolvers.engine import slab_threads
from cptheory import ConvergenceError

TOLERANCE = 1e-11
"""The relative residual of an eigenpair: a few digits above the rounding of a product."""

# ARPACK first tries a short basis for few products, and then a long one for many.
_FEW_PRODUCTS = 400
_MANY_PRODUCTS = 6000
# ARPACK only estimates its residuals, so a recomputed one may exceed the tolerance by this factor.
_RESIDUAL_SLACK = 1e3
# The error of a symmetric eigenvalue is the square of its residual, so this leaves every digit.
_SYMMETRIC_TOLERANCE = 1e-10

# The preconditioner of LOBPCG is shifted by this share of the largest eigenvalue, which makes it invertible.
_SHIFT = 1e-9
# LOBPCG first aims at this share of the largest eigenvalue, since the smallest is not yet known. Later rounds aim at
# the second share of the smallest, but not below rounding.
_FIRST_TOLERANCE = 1e-7
_FINAL_TOLERANCE = 1e-6
_ROUNDING = 1e-13
_ROUNDS = 4


class Eigenpairs(NamedTuple):
    values: NDArray
    vectors: NDArray
    """One unit vector per column."""
    residual: float
    """The largest |A v - lambda v|, recomputed."""


@slab_threads()
def extreme_eigenpairs(
    apply: Action, start: NDArray, count: int, which: str = "LM", tol: float = TOLERANCE, *, symmetric: bool = False
) -> Eigenpairs:
    """`count` eigenpairs from one end of the spectrum of a real operator, by ARPACK.

    They are eigenpairs, but on a circle or a cluster they need not be the outermost: `KrylovSchur` establishes that.
    A short basis is cheapest when the wanted eigenvalues stand apart; clusters need a long one.
    """
    size = len(start)
    solver = eigsh if symmetric else eigs
    operator = LinearOperator((size, size), apply, dtype=float)
    short_basis = min(10 * count, 2 * count + 20)
    long_basis = 2 * count + 150
    for length, products in ((short_basis, _FEW_PRODUCTS), (long_basis, _MANY_PRODUCTS)):
        limits = {"ncv": min(size, length), "maxiter": products // (length - count), "tol": tol}
        try:
            values, vectors = solver(operator, count, which=which, v0=start, **limits)
        except ArpackError:
            continue
        lengths = np.linalg.norm(vectors, axis=0)
        if not lengths.all():
            continue
        vectors = vectors / lengths  # ARPACK can return vectors of length 1e-15, for which any residual is small.
        images = np.transpose([_image(apply, vector) for vector in vectors.T])
        residual = float(np.linalg.norm(images - vectors * values, axis=0).max())
        if residual <= _RESIDUAL_SLACK * tol * max(1.0, np.abs(values).max()):
            return Eigenpairs(values, vectors, residual)
    name = "Lanczos" if symmetric else "Arnoldi"
    raise ConvergenceError(f"the {name} iteration did not converge within {_MANY_PRODUCTS} products")


def _image(apply: Action, vector: NDArray) -> NDArray:
    """The product of a real operator with a vector that may be complex."""
    image = apply(vector.real.copy())
    return image + 1j * apply(vector.imag.copy()) if vector.imag.any() else image


class Curvature(NamedTuple):
    """The smallest and the largest eigenvalue."""

    smallest: float
    largest: float
    softest: NDArray
    """The eigenvector of the smallest."""
    route: str
    residual: float
    errors: tuple[float, float] = (0.0, 0.0)
    """What the residuals of the eigensolvers leave of the smallest and of the largest."""


def _top(apply: Action, size: int) -> Eigenpairs:
    return extreme_eigenpairs(apply, start_vector(size), 1, "LA", _SYMMETRIC_TOLERANCE, symmetric=True)


def by_decomposition(matrix: NDArray, null: NDArray) -> Curvature:
    basis = complement(null)
    matrix = basis.T @ matrix @ basis
    values, vectors = np.linalg.eigh(matrix)
    residual = float(np.linalg.norm(matrix @ vectors[:, 0] - values[0] * vectors[:, 0]))
    return Curvature(float(values[0]), float(values[-1]), basis @ vectors[:, 0], "dense", residual)


def by_cholesky(matrix: NDArray, null: NDArray) -> Curvature:
    """The extremes of a symmetric matrix, which is overwritten, across the orthonormal null vectors `null`.

    Lanczos runs on it and on its inverse. That the factorization exists also proves it positive definite.
    """
    size = len(matrix)
    matrix = np.asfortranarray(matrix.T)
    top = _top(lambda x: blas.dsymv(1.0, matrix, x), size)
    largest = float(top.values[0])
    lifted = blas.dsyrk(largest, null, 1.0, matrix, overwrite_c=True) if null.size else matrix
    factor, failed = lapack.dpotrf(lifted, clean=False, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the Hessian is not positive definite")
    bottom = _top(lambda x: blas.dtrsv(factor, blas.dtrsv(factor, x, trans=1)), size)
    smallest = 1 / float(bottom.values[0])
    errors = bottom.residual * smallest**2, top.residual
    return Curvature(smallest, largest, bottom.vectors[:, 0], "dense", max(errors), errors)


def by_products(hessian: Operator, null: NDArray, approximate_inverse: Callable[[float], Action]) -> Curvature:
    """Lanczos finds the top. The bottom is far harder for it, so LOBPCG finds that, with a shifted preconditioner."""
    size = hessian.shape[0]
    top = _top(hessian.apply, size)
    largest = float(top.values[0])
    project = without(null)
    solve = approximate_inverse(_SHIFT * largest)
    lifted = Operator(size, lambda x: hessian.apply(x) + largest * (x @ null) @ null.T)
    preconditioner = Operator(size, lambda x: project(solve(project(x))))
    vector = project(start_vector(size))
    tol = _FIRST_TOLERANCE * largest
    for _ in range(_ROUNDS):
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # the residual is checked here
            vector = lobpcg(lifted, vector[:, None], M=preconditioner, tol=tol, maxiter=1000, largest=False)[1][:, 0]
        image = lifted.apply(vector)
        smallest = float(vector @ image)
        residual = float(np.linalg.norm(image - smallest * vector))
        tol = max(_FINAL_TOLERANCE * abs(smallest), _ROUNDING * largest)
        if residual <= 10 * tol:
            errors = residual, top.residual
            return Curvature(smallest, largest, vector, "matrix-free", max(errors), errors)
    raise ConvergenceError(f"LOBPCG did not find the Hessian's smallest eigenvalue (residual {residual:.1e})")
