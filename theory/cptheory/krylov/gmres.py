"""The residual history of unrestarted GMRES."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from cptheory.arguments import as_count, as_finite, as_operator

_NEGLIGIBLE = 1e-14


def gmres_residuals(matrix: ArrayLike | LinearOperator, rhs: ArrayLike, steps: int) -> NDArray:
    """|r_k| / |r_0| for k = 0..steps, from x_0 = 0. The matrix is real, and may be singular.

    Once the Krylov space is exhausted or the residual is at rounding level, the last value repeats.
    (SciPy's `gmres` reports a zero residual when it breaks down on a singular matrix.)
    """
    operator, b = as_operator(matrix, "matrix"), as_finite(rhs, "rhs")
    if b.shape != operator.shape[:1] or not b.any():
        raise ValueError(f"rhs must be a nonzero vector of length {operator.shape[0]}")
    residuals = np.ones(as_count(steps, "steps") + 1)
    depth = min(steps, b.size)
    krylov = np.zeros((depth + 1, b.size))  # orthonormal rows that span the Krylov space
    images = np.zeros((depth, depth + 1))  # ... and its image under the matrix, in that basis
    krylov[0] = b / np.abs(b).max()
    krylov[0] /= np.linalg.norm(krylov[0])
    residual, scale = np.eye(1, depth + 1)[0], 0.0
    for k in range(depth):
        product = as_finite(operator.matvec(krylov[k]), "a product with the matrix")
        scale = max(scale, float(np.linalg.norm(product)))
        krylov[k + 1] = _new_direction(product, krylov[: k + 1], scale)
        images[k] = _new_direction(np.pad(krylov[: k + 2] @ product, (0, depth - k - 1)), images[:k], scale)
        residual -= (images[k] @ residual) * images[k]
        residuals[k + 1 :] = min(residuals[k], np.linalg.norm(residual))
        if not krylov[k + 1].any() or residuals[k + 1] < np.finfo(float).eps:
            break
    return residuals


def _new_direction(vector: NDArray, basis: NDArray, scale: float) -> NDArray:
    """The unit vector that `vector` adds to orthonormal rows, or zero if it adds only rounding."""
    for _ in range(2):
        vector = vector - (basis @ vector) @ basis
    length = np.linalg.norm(vector)
    return vector / length if length > _NEGLIGIBLE * scale else np.zeros_like(vector)
