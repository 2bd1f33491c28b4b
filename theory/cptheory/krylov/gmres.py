"""The residual history of unrestarted GMRES."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from cptheory.arguments import as_count, as_finite, as_operator
from cptheory.krylov.arnoldi import Arnoldi, orthogonalized

_NEGLIGIBLE = 1e-14


def gmres_residuals(matrix: ArrayLike | LinearOperator, rhs: ArrayLike, steps: int) -> NDArray:
    """Run GMRES without restarts from x = 0, and record its relative residuals.
    Once the Krylov space is exhausted or the residual is at rounding level, the last value repeats. SciPy's `gmres` is
    not used, because it reports a zero residual when it breaks down on a singular matrix.

    Args:
        matrix: A real square array or operator, which may be singular.
        rhs: The right-hand side.
        steps: The number of steps.

    Returns:
        The `steps + 1` residual norms, each divided by the first.

    Example:
        >>> cptheory.gmres_residuals(np.diag([1.0, 2.0]), [1, 1], 2).round(3).tolist()
        [1.0, 0.316, 0.0]
    """
    operator, b = as_operator(matrix, "matrix"), as_finite(rhs, "rhs")
    if b.shape != operator.shape[:1] or not b.any():
        raise ValueError(f"rhs must be a nonzero vector of length {operator.shape[0]}")
    residuals = np.ones(as_count(steps, "steps") + 1)
    depth = min(steps, b.size)
    process = Arnoldi(b / np.abs(b).max(), depth, _NEGLIGIBLE)
    images = np.zeros((depth, depth + 1))  # orthonormal rows that span the image of the Krylov space, in its basis
    residual = np.eye(1, depth + 1)[0]
    for k in range(depth):
        length = process.step(lambda v: as_finite(operator.matvec(v), "a product with the matrix"))
        image = orthogonalized(np.pad(process.hessenberg[:, k], (0, depth - k - 1)), images[:k])[1]
        if (size := np.linalg.norm(image)) > _NEGLIGIBLE * np.linalg.norm(process.hessenberg, axis=0).max():
            images[k] = image / size
        residual -= (images[k] @ residual) * images[k]
        residuals[k + 1 :] = min(residuals[k], np.linalg.norm(residual))
        if not length or residuals[k + 1] < np.finfo(float).eps:
            break
    return residuals
