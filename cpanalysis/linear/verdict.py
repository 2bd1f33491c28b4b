"""What kind of point this is, from the gradient and the extreme eigenvalues of the Hessian."""

import warnings
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import lobpcg

from cpanalysis.linear.krylov import lanczos, start_vector
from cpanalysis.linear.linearization import Linearization
from cpanalysis.linear.operator import Operator, complement, row_by_row, without
from cpanalysis.linear.spectrum import FALLBACK_UP_TO, KRYLOV_FROM, Route, dense_for
from cpsolvers.engine import slab_threads
from cptheory import ConvergenceError

STATIONARY = 1e-9
"""The scale-free gradient norm above which a point is not treated as stationary."""

# An eigenvalue of H below this share of the largest cannot be told from zero.
_ROUNDING = 1e-12
_FACTORIZE_UP_TO = 1200


class PointKind(StrEnum):
    """Only a minimum has a rate."""

    MINIMUM = "minimum"
    SADDLE = "saddle"
    DEGENERATE = "degenerate"
    NOT_STATIONARY = "not_stationary"
    KINK = "kink"


class Curvature(NamedTuple):
    """The extreme eigenvalues of H across the scaling directions, in the unit-norm problem."""

    smallest: float
    largest: float
    softest: NDArray
    """The eigenvector of the smallest."""
    route: str
    residual: float
    errors: tuple[float, float] = (0.0, 0.0)
    """What the residuals of the eigensolvers leave of the smallest and of the largest."""


@slab_threads()
def curvature(linear: Linearization, route: Route) -> Curvature:
    if not dense_for(route, linear.size, KRYLOV_FROM):
        try:
            if dense_for(route, linear.size, _FACTORIZE_UP_TO):
                return by_cholesky(linear.hessian.toarray(), linear.gauge.basis)
            return _by_products(linear)
        except (ConvergenceError, np.linalg.LinAlgError):
            if not dense_for(route, linear.size, FALLBACK_UP_TO):
                raise
    basis = complement(linear.gauge.basis)
    matrix = basis.T @ linear.hessian.toarray() @ basis
    values, vectors = np.linalg.eigh(matrix)
    residual = float(np.linalg.norm(matrix @ vectors[:, 0] - values[0] * vectors[:, 0]))
    return Curvature(float(values[0]), float(values[-1]), basis @ vectors[:, 0], "dense", residual)


def by_cholesky(matrix: NDArray, null: NDArray) -> Curvature:
    """The extremes of a symmetric matrix, which is overwritten, across the orthonormal null vectors `null`.

    Lanczos runs on it and on its inverse. That the factorization exists also proves it positive definite.
    """
    matrix, size = np.asfortranarray(matrix.T), len(matrix)
    top = lanczos(lambda x: blas.dsymv(1.0, matrix, x), size, 1, "LA", tol=1e-10)
    largest = float(top.values[0])
    lifted = blas.dsyrk(largest, null, 1.0, matrix, overwrite_c=True) if null.size else matrix
    factor, failed = lapack.dpotrf(lifted, clean=False, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the Hessian is not positive definite")
    bottom = lanczos(lambda x: blas.dtrsv(factor, blas.dtrsv(factor, x, trans=1)), size, 1, "LA", tol=1e-10)
    smallest = 1 / float(bottom.values[0])
    errors = bottom.residual * smallest**2, top.residual
    return Curvature(smallest, largest, bottom.vectors[:, 0], "dense", max(errors), errors)


def _by_products(linear: Linearization) -> Curvature:
    """Lanczos finds the top. The bottom is far harder for it, so LOBPCG, preconditioned by J^T J, finds that."""
    hessian, null, size = linear.hessian, linear.gauge.basis, linear.size
    top = lanczos(hessian.apply, size, 1, "LA", tol=1e-10)
    largest, project = float(top.values[0]), without(null)
    matrix, shift = linear.blocks.gauss_newton, 1e-9 * largest
    inverse = matrix.inverse(shift) if matrix.direct_flops <= 1.2e9 else matrix.damped(shift).solve_diagonal
    solve = linear.face.restricted(row_by_row(inverse))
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


def classify(linear: Linearization, route: Route) -> tuple[PointKind, Curvature | None]:
    """The kind of point and, unless that is clear without it, its curvature."""
    point = linear.point
    gradient = point.gradient_norm
    if not gradient <= STATIONARY:
        return PointKind.NOT_STATIONARY, None
    if any(linear.gram(mode).singular for mode in range(linear.structure.order)):
        return PointKind.DEGENERATE, None
    if linear.size <= linear.gauge.basis.shape[1]:  # the constraints have left nothing
        return PointKind.DEGENERATE, None
    found = curvature(linear, route)
    if abs(found.smallest) <= max(_ROUNDING * found.largest, 1e3 * gradient) or _vanishes(linear, found, route):
        return PointKind.DEGENERATE, found
    if found.smallest < 0:
        return PointKind.SADDLE, found
    return PointKind.KINK if undecided_entries(linear, found).any() else PointKind.MINIMUM, found


def position_error(linear: Linearization, found: Curvature) -> float:
    """A bound, to first order, on the distance from the point to x*."""
    return (linear.point.gradient_norm + linear.point.f_noise / 30) / abs(found.smallest)


def undecided_entries(linear: Linearization, found: Curvature) -> NDArray:
    """The constrained entries whose value and multiplier are both zero, as far as the point's accuracy tells.

    Nearby they are zero on one side and free on the other, so that q has no one Jacobian.
    """
    face, accuracy = linear.face, 10 * position_error(linear, found)
    weak = face.constrained & np.where(face.free, face.values <= accuracy, face.multipliers <= accuracy * found.largest)
    # A zero that no other entry can move stays zero: in a slice of zeros, or in a component that a ridge removed.
    return weak & (face.free | linear.feels(face.free | weak)) if weak.any() else weak


def _vanishes(linear: Linearization, found: Curvature, route: Route) -> bool:
    """Whether the smallest eigenvalue is only what is left of a zero one, as at the bottom of a quartic valley.

    If the Newton-Kantorovich condition holds with a wide margin, a regular stationary point is near. If not,
    take the Newton step along the softest direction: at a regular point that leaves the eigenvalue as it is.
    """
    point = linear.point
    if found.smallest**2 > 1e3 * point.gradient_norm:
        return False
    moved = linear.at(
        linear.x - float(linear.face.restrict(point.gradient) @ found.softest) / found.smallest * found.softest
    )
    return abs(curvature(Linearization(moved), route).smallest - found.smallest) > 0.05 * abs(found.smallest)
