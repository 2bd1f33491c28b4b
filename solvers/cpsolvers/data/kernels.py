"""Contractions of a C-contiguous array with factor matrices, on BLAS, with no copy of the array."""

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np

from cpsolvers.arrays import Array, Factors
from cpsolvers.data.threads import share

# Entries in a slab that stays in the cache of one core.
_SLAB = 2**16


def khatri_rao(factors: Factors) -> Array:
    """The row-wise Kronecker product of R x I_n factors, the last index running fastest."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, :, None] * factor[:, None, :]).reshape(len(factor), -1)
    return product


def full(factors: Factors) -> Array:
    """The tensor that R x I_n factors represent."""
    half = len(factors) // 2
    matrix = khatri_rao(factors[:half]).T @ khatri_rao(factors[half:])
    return matrix.reshape([factor.shape[1] for factor in factors])


def contract_axes(array: Array, start: int, stop: int, weights: Array) -> Array:
    """Contract the adjacent axes start..stop-1 with each row of `weights`. This is one pass over the array.

    The result has the rows of `weights` as its first axis, then the remaining axes.
    """
    before, after = array.shape[:start], array.shape[stop:]
    rank, lead, trail = len(weights), prod(before), prod(after)
    cube = array.reshape(lead, -1, trail)
    out = np.empty((rank, lead, trail), np.result_type(array, weights))
    work = array.size * rank
    if trail == 1:
        share(lambda rows: np.matmul(weights, cube[rows, :, 0].T, out=out[:, rows, 0]), lead, work)
    elif lead < 8:
        slabs = out.transpose(1, 0, 2)
        share(lambda columns: np.matmul(weights, cube[..., columns], out=slabs[..., columns]), trail, work)
    else:
        slabs = out.transpose(1, 0, 2)
        share(lambda rows: np.matmul(weights, cube[rows], out=slabs[rows]), lead, work)
    return out.reshape(rank, *before, *after)


def reduce_axis(partial: Array, axis: int, weights: Array) -> Array:
    """Contract `axis` of each partial[r] with weights[r]."""
    rank, shape = len(partial), partial.shape[1:]
    before, after = shape[:axis], shape[axis + 1 :]
    if after:
        left, right = weights[:, None, None, :], partial.reshape(rank, prod(before), shape[axis], -1)
    else:
        left, right = partial.reshape(rank, -1, shape[axis]), weights[:, :, None]
    if partial.size < _SLAB:
        return (left @ right).reshape(rank, *before, *after)
    out = np.empty((*right.shape[:-2], left.shape[-2], right.shape[-1]), np.result_type(left, right))
    share(lambda rows: np.matmul(left[rows], right[rows], out=out[rows]), rank, 8 * partial.size)
    return out.reshape(rank, *before, *after)


def multiply_axes(array: Array, matrices: Sequence[Array | None]) -> Array:
    """Multiply each axis by its k x I matrix (None leaves the axis alone), the most reducing one first."""
    todo = [(axis, matrix) for axis, matrix in enumerate(matrices) if matrix is not None]
    for axis, matrix in sorted(todo, key=lambda pair: pair[1].shape[0] / pair[1].shape[1]):
        array = np.ascontiguousarray(np.moveaxis(contract_axes(array, axis, axis + 1, matrix), 0, axis))
    return array


def flat_slabs(array: Array) -> Iterator[tuple[int, Array]]:
    """Cache-sized flat views of the array, each with its offset."""
    flat = array.reshape(-1)
    for offset in range(0, flat.size, _SLAB):
        yield offset, flat[offset : offset + _SLAB]


def squared_residual(array: Array, factors: Factors, scale: float) -> float:
    """|array / scale - model|^2 over the entries that are not NaN, formed entry by entry, slab by slab."""
    cut = min(range(1, array.ndim), key=lambda k: prod(array.shape[:k]) + prod(array.shape[k:]))
    left, right = khatri_rao(factors[:cut]).T, khatri_rao(factors[cut:])
    matrix = array.reshape(len(left), -1)
    height = max(1, _SLAB // matrix.shape[1])
    total = 0.0
    for top in range(0, len(matrix), height):
        slab = matrix[top : top + height]
        residual = left[top : top + height] @ right - slab / scale
        square = np.vdot(residual, residual).real
        total += np.sum(np.abs(residual) ** 2, where=~np.isnan(slab)) if np.isnan(square) else square
    return float(total)
