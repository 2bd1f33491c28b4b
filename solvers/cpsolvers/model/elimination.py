"""Direct solves with a block matrix, after eliminating its largest mode.

That mode's own block is only one R x R matrix for each index, so the dense system that is left has the order of
the other modes together: 204, not 2408, for a 27 x 551 x 24 tensor at rank 4.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from math import prod

import numpy as np
from scipy.linalg import lapack

from cpsolvers.arrays import Array, LinearMap
from cpsolvers.data.gram import Gram
from cpsolvers.model.structure import Structure


def largest_mode(structure: Structure) -> int:
    return max(range(structure.order), key=lambda mode: prod(structure.block_shapes[mode]))


def remaining_size(structure: Structure) -> int:
    """The order of the dense system."""
    return structure.entries[-1].stop - prod(structure.block_shapes[largest_mode(structure)])


def elimination_flops(structure: Structure) -> float:
    size = remaining_size(structure)
    return size**2 * (structure.entries[-1].stop - size) + size**3 / 3


class Elimination:
    """The Hermitian matrix with these Gram operators on its diagonal and `block(n, p)` off it."""

    def __init__(self, structure: Structure, grams: Sequence[Gram], block: Callable[[int, int], Array]) -> None:
        self._structure, mode = structure, largest_mode(structure)
        self._own, self._gram, self._shape = structure.entries[mode], grams[mode], structure.block_shapes[mode]
        others = [n for n in range(structure.order) if n != mode]
        edges = np.cumsum([0, *(prod(structure.block_shapes[n]) for n in others)])
        parts = dict(zip(others, map(slice, edges, edges[1:])))
        self._border = np.hstack([block(mode, n) for n in others])
        self._rest = np.zeros((edges[-1],) * 2, structure.dtype)  # only its lower triangle is read
        for n, part in parts.items():
            self._rest[part, part] = grams[n].dense(structure.shape[n]).reshape(part.stop - part.start, -1)
        for first, second in combinations(others, 2):
            self._rest[parts[second], parts[first]] = block(second, first)

    def inverse(self, shift: float, across: Array | None = None) -> LinearMap | None:
        """The inverse of the matrix plus `shift` times the identity, or None unless that is positive definite.

        The real columns of `across` are directions that change nothing, along which it may be singular. A penalty
        keeps a solution clear of them, in the modes that are left.
        """
        try:
            root = np.linalg.inv(np.linalg.cholesky(self._gram.shifted(shift).matrix))
        except np.linalg.LinAlgError:
            return None
        (rank, size), dtype = self._shape, self._structure.dtype
        border = (root @ self._border.reshape(rank, size, -1).swapaxes(0, 1)).reshape(rank * size, -1)
        schur = self._rest - border.conj().T @ border
        schur.flat[:: len(schur) + 1] += shift
        if across is not None:
            directions = np.linalg.qr(np.delete(across, self._own, axis=0))[0]
            schur += self._rest.diagonal().mean() * directions @ directions.T
        factorize, solve = lapack.get_lapack_funcs(("potrf", "potrs"), (schur,))
        factor, failed = factorize(schur, lower=True, clean=False)
        if failed or not (shift or factor.diagonal().real.min() ** 2 > 1e-11 * schur.diagonal().real.max()):
            return None

        def inverse(x: Array) -> Array:
            x = x.view(dtype)
            own = (root @ x[self._own].reshape(rank, size).T[:, :, None]).ravel()
            rest = solve(factor, np.delete(x, self._own) - (own.conj() @ border).conj(), lower=True)[0]
            own = (root.conj().mT @ (own - border @ rest).reshape(size, rank, 1))[:, :, 0].T.ravel()
            return np.concatenate([rest[: self._own.start], own, rest[self._own.start :]]).view(np.float64)

        return inverse
