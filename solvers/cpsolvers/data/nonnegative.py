"""Nonnegative least squares for all the columns of a block at once, from their normal equations."""

import numpy as np

from cpsolvers.arrays import EPS, Array

_FULL_EXCHANGES = 3


def on_free_entries(matrix: Array, free: Array) -> Array:
    """For each row of the I x R mask `free`, the Gram matrix with the identity in place of its other entries."""
    return np.where(free[:, :, None] & free[:, None, :], matrix, np.eye(free.shape[1]))


def nonnegative_minimizer(matrix: Array, rhs: Array, current: Array) -> Array:
    """The exact solution, by block principal pivoting (Kim and Park 2011) from the zeros of `current`.

    `matrix` is positive definite: R x R, or one such for each of the I columns of the R x I array `rhs`.
    """
    rank, size = rhs.shape
    matrices, targets = np.broadcast_to(matrix, (size, rank, rank)), rhs.T
    solution, free, todo = np.empty((size, rank)), current.T > 0, np.arange(size)
    fewest, chances = np.full(size, rank + 1), np.full(size, _FULL_EXCHANGES)
    for _ in range(30 + 10 * rank):
        gram, target, guess = matrices[todo], targets[todo], free[todo]
        x = np.linalg.solve(on_free_entries(gram, guess), (target * guess)[..., None])
        solution[todo] = x[..., 0]
        pull, noise = target - (gram @ x)[..., 0], 4 * EPS * (abs(gram) @ abs(x))[..., 0]
        wrong = np.where(guess, x[..., 0] < 0, pull > noise)
        counts = wrong.sum(axis=1)
        todo, wrong, counts = todo[counts > 0], wrong[counts > 0], counts[counts > 0]
        if not todo.size:
            break
        chances[todo] = np.where(counts < fewest[todo], _FULL_EXCHANGES, chances[todo] - 1)
        fewest[todo] = np.minimum(fewest[todo], counts)
        # Where exchanging all the wrong entries has stopped helping, Murty's rule takes the last one, and must end.
        is_last = wrong.cumsum(axis=1) == counts[:, None]
        free[todo] ^= wrong & (is_last | (chances[todo] >= 0)[:, None])
    return np.maximum(solution.T, 0, order="C")


def nonnegative_pass(matrix: Array, rhs: Array, current: Array) -> Array:
    """Minimize over each component in turn, clipping it at zero. One with a zero diagonal is left as it is."""
    block = current.copy()
    for r in range(len(block)):
        row, pivot = matrix[..., r, :], matrix[..., r, r]
        pull = rhs[r] - np.vecdot(row, block.T)
        block[r] = np.maximum(block[r] + pull / np.where(pivot > 0, pivot, np.inf), 0)
    return block
