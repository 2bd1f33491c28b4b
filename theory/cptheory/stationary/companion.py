"""The companion matrix T of a scheme, whose spectral radius is the convergence factor.

T is the Jacobian of the step (x_k, ..., x_{k-m}) -> (x_{k+1}, ..., x_{k-m+1}) at the fixed point
(De Sterck and He, Theorem 2.1).
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from cptheory.arguments import as_count, as_operator, as_spectrum, as_square
from cptheory.stationary.modes import Modes
from cptheory.stationary.polynomials import eigenvalue_roots
from cptheory.stationary.schemes import Scheme, as_beta


def companion_blocks(jacobian: NDArray, scheme: Scheme, beta: tuple) -> NDArray:
    """T from unchecked entries of any kind, symbols included."""
    n = len(jacobian)
    top = [u * jacobian + v * np.eye(n, dtype=int) for u, v in scheme.weights(beta)]
    return np.vstack([np.hstack(top), np.eye(scheme.m * n, (scheme.m + 1) * n, dtype=int)])


def companion_matrix(jacobian: ArrayLike, scheme: Scheme | str, beta: ArrayLike) -> NDArray:
    """Build the companion matrix T, which advances the last m + 1 errors of a scheme by one step.

    Args:
        jacobian: The Jacobian q' at the fixed point.
        scheme: A `Scheme`, or its name, such as "saa1".
        beta: The coefficients of the scheme.

    Returns:
        T as a dense matrix of m + 1 by m + 1 blocks.

    Example:
        >>> cptheory.companion_matrix([[0.5]], "saa1", 0.2).tolist()
        [[0.6, -0.1], [1.0, 0.0]]

    References:
        De Sterck and He, arXiv:2007.01996, equations (2.9), (3.3) and (4.4).
    """
    scheme = Scheme.parse(scheme)
    return companion_blocks(as_square(jacobian, "jacobian", real=False), scheme, as_beta(beta, scheme))


def companion_operator(
    linear_operator: ArrayLike | LinearOperator, scheme: Scheme | str, beta: ArrayLike
) -> LinearOperator:
    """Build the companion matrix T as an operator, for a Jacobian that is too large to store.

    Args:
        linear_operator: The Jacobian q', as an array or an operator.
        scheme: A `Scheme`, or its name, such as "saa1".
        beta: The coefficients of the scheme.

    Returns:
        The operator. A product with it, or with its transpose, costs one with q' or its transpose.

    Example:
        >>> (cptheory.companion_operator([[0.5]], "saa1", 0.2) @ np.ones(2)).tolist()
        [0.5, 1.0]

    References:
        De Sterck and He, arXiv:2007.01996, equations (2.9), (3.3) and (4.4).
    """
    scheme = Scheme.parse(scheme)
    jacobian = as_operator(linear_operator, "linear_operator")
    u, v = np.array(scheme.weights(as_beta(beta, scheme)), float).T
    n = jacobian.shape[0]

    def matvec(stacked: NDArray) -> NDArray:
        history = stacked.reshape(-1, n)
        return np.concatenate([jacobian.matvec(u @ history) + v @ history, history[:-1].ravel()])

    def rmatvec(stacked: NDArray) -> NDArray:
        blocks = stacked.reshape(-1, n)
        result = np.outer(u, jacobian.rmatvec(blocks[0])) + np.outer(v, blocks[0])
        result[:-1] += blocks[1:]
        return result.ravel()

    return LinearOperator((u.size * n, u.size * n), matvec, rmatvec, dtype=float)


def companion_spectrum(eigenvalues: ArrayLike, scheme: Scheme | str, beta: ArrayLike, *, neutral: int = 0) -> NDArray:
    """Find the eigenvalues of the companion matrix T from those of the Jacobian.

    Args:
        eigenvalues: The eigenvalues of the Jacobian q' at the fixed point, without those of neutral directions.
        scheme: A `Scheme`, or its name, such as "saa1".
        beta: The coefficients of the scheme.
        neutral: The number of eigenvalues 1 that were left out because the fixed points form a continuum.

    Returns:
        For each given eigenvalue in turn, the m + 1 that it gives T. Then follow m for each neutral direction, whose
        further eigenvalue 1 is left out.

    Example:
        >>> np.abs(cptheory.companion_spectrum([0.5], "saa1", 0.5)).round(6).tolist()
        [0.5, 0.5]

    References:
        De Sterck and He, arXiv:2007.01996, Sections 3 and 4.
    """
    scheme = Scheme.parse(scheme)
    polynomials = Modes(scheme, as_spectrum(eigenvalues), True).polynomials(as_beta(beta, scheme))
    others = np.tile(eigenvalue_roots(polynomials[-1, :-1].real), as_count(neutral, "neutral"))
    return np.concatenate([eigenvalue_roots(polynomials[:-1]).ravel(), others])


def spectral_radius(eigenvalues: ArrayLike, scheme: Scheme | str, beta: ArrayLike, *, neutral: int = 0) -> float:
    """Find the convergence factor of a scheme with given coefficients.
    Nearly multiple roots are resolved in 60-digit arithmetic, so the result is exact for the floats that were given. An
    eigensolver would lose half of the digits there, or more.

    Args:
        eigenvalues: The eigenvalues of the Jacobian q' at the fixed point, without those of neutral directions.
        scheme: A `Scheme`, or its name, such as "saa1".
        beta: The coefficients of the scheme.
        neutral: The number of eigenvalues 1 that were left out because the fixed points form a continuum.

    Returns:
        The largest modulus among the eigenvalues of the companion matrix.

    Example:
        >>> round(cptheory.spectral_radius([0.9, 0.2], "saa1", 0.6), 4)
        0.7348

    References:
        De Sterck and He, arXiv:2007.01996, Sections 3 and 4.
    """
    modes = Modes.distinct(eigenvalues, scheme, neutral)
    return modes.radius(as_beta(beta, modes.scheme))
