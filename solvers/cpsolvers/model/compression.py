"""Dominant subspaces of each mode, and the Tucker core on them, without forming an unfolding."""

from collections.abc import Sequence

import numpy as np

from cpsolvers.arrays import Array, row_basis
from cpsolvers.data.tensor import TensorData


def gaussian(rng: np.random.Generator, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Standard normal entries, in the real and the imaginary part if `dtype` has one."""
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if dtype.kind == "c" else values


def dominant_subspaces(
    data: TensorData, sizes: Sequence[int], rng: np.random.Generator, sweeps: int = 1
) -> tuple[list[Array], Array]:
    """For each mode, about its `sizes[n]` leading singular vectors, as orthonormal rows; and the core on them.

    MTTKRPs with random factors sketch each mode's range, and sweeps of higher-order orthogonal iteration refine
    them. The largest array formed has one full mode. A tensor within these multilinear ranks is kept exactly.
    """
    probes = [gaussian(rng, (max(sizes) + 2, size), data.dtype) for size in data.shape]
    bases = [row_basis(data.mttkrp(probes, mode)) for mode in range(len(sizes))]
    for _ in range(sweeps):
        for mode, size in enumerate(sizes):
            partial = data.multiply([None if n == mode else basis.conj() for n, basis in enumerate(bases)])
            unfolded = np.moveaxis(partial, mode, 0).reshape(data.shape[mode], -1)
            bases[mode] = _leading_rows(unfolded, size)
    return bases, partial @ bases[-1].conj().T


def _leading_rows(matrix: Array, count: int) -> Array:
    if matrix.shape[1] > len(matrix):
        matrix = np.transpose(np.linalg.qr(matrix.T, mode="r"))
    return np.ascontiguousarray(np.linalg.svd(matrix, full_matrices=False)[0][:, :count].T)
