"""The extreme eigenvalues of a symmetric operator, across null vectors that are known."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import lobpcg

from cpanalysis.engine.spectra.arpack import Eigenpairs, extreme_eigenpairs, start_vector
from cpanalysis.engine.spectra.operator import Action, Operator, complement, without
from cptheory import ConvergenceError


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
    return extreme_eigenpairs(apply, start_vector(size), 1, "LA", 1e-10, symmetric=True)


def by_decomposition(matrix: NDArray, null: NDArray) -> Curvature:
    basis = complement(null)
    values, vectors = np.linalg.eigh(matrix := basis.T @ matrix @ basis)
    residual = float(np.linalg.norm(matrix @ vectors[:, 0] - values[0] * vectors[:, 0]))
    return Curvature(float(values[0]), float(values[-1]), basis @ vectors[:, 0], "dense", residual)


def by_cholesky(matrix: NDArray, null: NDArray) -> Curvature:
    """The extremes of a symmetric matrix, which is overwritten, across the orthonormal null vectors `null`.

    Lanczos runs on it and on its inverse. That the factorization exists also proves it positive definite.
    """
    matrix, size = np.asfortranarray(matrix.T), len(matrix)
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
    largest, project = float(top.values[0]), without(null)
    solve = approximate_inverse(1e-9 * largest)
    lifted = Operator(size, lambda x: hessian.apply(x) + largest * (x @ null) @ null.T)
    preconditioner = Operator(size, lambda x: project(solve(project(x))))
    vector, tol = project(start_vector(size)), 1e-7 * largest
    for _ in range(4):
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # the residual is checked here
            vector = lobpcg(lifted, vector[:, None], M=preconditioner, tol=tol, maxiter=1000, largest=False)[1][:, 0]
        image = lifted.apply(vector)
        smallest = float(vector @ image)
        residual, tol = (float(np.linalg.norm(image - smallest * vector)), max(1e-6 * abs(smallest), 1e-13 * largest))
        if residual <= 10 * tol:
            return Curvature(
                smallest, largest, vector, "matrix-free", max(residual, top.residual), (residual, top.residual)
            )
    raise ConvergenceError(f"LOBPCG did not find the Hessian's smallest eigenvalue (residual {residual:.1e})")
