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
    """T as a dense matrix of m + 1 by m + 1 blocks: (2.9), (3.3) and (4.4)."""
    scheme = Scheme.parse(scheme)
    return companion_blocks(as_square(jacobian, "jacobian", real=False), scheme, as_beta(beta, scheme))


def companion_operator(
    linear_operator: ArrayLike | LinearOperator, scheme: Scheme | str, beta: ArrayLike
) -> LinearOperator:
    """T as an operator. A product with T, or its transpose, costs one with q', or its transpose."""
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
    """The eigenvalues of T: m + 1 for each eigenvalue of q' in turn, then m for each neutral direction.

    `eigenvalues` leaves out the neutral directions (mu = 1), and `neutral` counts them. Each gives T
    an eigenvalue 1, which is left out, and m others.
    """
    scheme = Scheme.parse(scheme)
    polynomials = Modes(scheme, as_spectrum(eigenvalues), True).polynomials(as_beta(beta, scheme))
    others = np.tile(eigenvalue_roots(polynomials[-1, :-1].real), as_count(neutral, "neutral"))
    return np.concatenate([eigenvalue_roots(polynomials[:-1]).ravel(), others])


def spectral_radius(eigenvalues: ArrayLike, scheme: Scheme | str, beta: ArrayLike, *, neutral: int = 0) -> float:
    """The convergence factor of a scheme with given coefficients: the largest modulus in T's spectrum.

    Nearly multiple roots are resolved in 60-digit arithmetic, so the result is that of the very floats
    given, where an eigensolver would lose half the digits or more.
    """
    modes = Modes.distinct(eigenvalues, scheme, neutral)
    return modes.radius(as_beta(beta, modes.scheme))
