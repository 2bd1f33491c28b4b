"""Preconditioned conjugate gradients that can meet negative curvature, which SciPy's `cg` cannot."""

import numpy as np

from cpsolvers.arrays import Array, LinearMap, norm

# The longest move along a direction of negative curvature, in preconditioned residuals.
_LONGEST_ESCAPE = 4.0


def conjugate_gradients(
    operator: LinearMap, precondition: LinearMap, rhs: Array, tol: float, max_iter: int
) -> tuple[Array, int]:
    """An approximate solution with a relative residual of `tol`, and the number of products used.

    At a direction of negative curvature it takes one bounded step downhill along it, and stops.
    """
    solution, residual, target = np.zeros_like(rhs), rhs, tol * norm(rhs)
    direction = precondition(residual)
    product = float(residual @ direction)
    for used in range(1, max_iter + 1):
        if not product > 0:
            return solution, used - 1
        image = operator(direction)
        curvature = float(direction @ image)
        if not curvature > 0:
            return solution + product / max(-curvature, product / _LONGEST_ESCAPE) * direction, used
        solution = solution + product / curvature * direction
        residual = residual - product / curvature * image
        if norm(residual) <= target:
            break
        preconditioned = precondition(residual)
        product, earlier = float(residual @ preconditioned), product
        direction = preconditioned + product / earlier * direction
    return solution, used
