"""The least-squares problem of one block with the others held fixed, and the steps that sweeps take in it.

Where the block is nonnegative, all its columns are solved at once from their normal equations.
"""

from typing import NamedTuple

import numpy as np

from cpsolvers import compiled
from cpsolvers.arrays import EPS, Array, inner
from cpsolvers.data.gram import Gram, on_free_entries

# Singular equations are tied to the current block with this weight, relative to their diagonal.
_PROXIMAL = 1e-11
# The exchanges of all wrong entries that may fail to lower their number, before single ones take over.
_FULL_EXCHANGES = 3


class Equations(NamedTuple):
    """The normal equations gram(block) = rhs."""

    gram: Gram
    rhs: Array

    def value_and_slope(self, block: Array) -> tuple[float, Array]:
        """<block, gram(block)> / 2 - <block, rhs>, and its gradient."""
        gram, rhs = self
        if compiled.takes(block):
            return compiled.slope(gram.matrix, rhs, block)
        slope = gram.apply(block) - rhs
        return inner(block, slope - rhs) / 2, slope

    def curvature(self, block: Array) -> Gram:
        """The Hessian of this block."""
        return self.gram

    def pull_and_push(self, block: Array) -> tuple[Array, Array]:
        """The parts of the gradient, push - pull, whose ratio multiplies a nonnegative block."""
        return self.rhs, self.gram.apply(block)

    def minimizer(self, block: Array) -> Array:
        """The best block. What the equations leave open is kept as in `block`."""
        return self.gram.minimizer(self.rhs, block)

    def coordinate_pass(self, block: Array) -> Array:
        """Minimize over one component after the other."""
        return block + self.gram.solve_lower(self.rhs - self.gram.apply(block))

    def feasible(self, block: Array) -> Array:
        """The nearest block that is allowed."""
        return block


class NonnegativeEquations(Equations):
    """The same over nonnegative blocks."""

    def minimizer(self, block: Array) -> Array:
        gram, rhs = self
        solution = compiled.solve(gram.matrix, rhs, block) if compiled.takes(block) else None
        if solution is not None:
            return solution
        if not gram.singular:
            return nonnegative_minimizer(gram.matrix, rhs, block)
        if not np.isfinite(gram.matrix).all():
            return np.full_like(block, np.nan)
        weights = _PROXIMAL * gram.diagonal
        regular = gram.matrix + weights[..., None] * np.eye(len(rhs))
        return nonnegative_minimizer(regular, rhs + (weights * block.T).T, block)

    def coordinate_pass(self, block: Array) -> Array:
        if compiled.takes(block):
            return compiled.clipped_pass(self.gram.matrix, self.rhs, block)
        return nonnegative_pass(self.gram.matrix, self.rhs, block)

    def feasible(self, block: Array) -> Array:
        return np.maximum(block, 0)


def nonnegative_minimizer(matrix: Array, rhs: Array, current: Array) -> Array:
    """The exact solution, by block principal pivoting (Kim and Park 2011) from the zeros of `current`.

    `matrix` is positive definite: R x R, or one such for each of the I columns of the R x I array `rhs`.
    """
    rank, size = rhs.shape
    matrices = np.broadcast_to(matrix, (size, rank, rank))
    targets = rhs.T
    solution = np.empty((size, rank))
    free = current.T > 0
    todo = np.arange(size)
    fewest = np.full(size, rank + 1)
    chances = np.full(size, _FULL_EXCHANGES)
    for _ in range(30 + 10 * rank):  # far more than it takes, unless rounding makes it cycle
        gram, target, guess = matrices[todo], targets[todo], free[todo]
        x = np.linalg.solve(on_free_entries(gram, guess), (target * guess)[..., None])
        solution[todo] = x[..., 0]
        pull = target - (gram @ x)[..., 0]
        noise = 4 * EPS * (abs(gram) @ abs(x))[..., 0]
        # A free entry is wrong if it is negative, and a zero is wrong if it is pulled upward.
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
