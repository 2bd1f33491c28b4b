"""Contractions of a C-contiguous array with factor matrices, with no copy of the array: compiled, or on BLAS."""

from collections.abc import Iterator
from math import prod

import numpy as np

from cpsolvers import compiled
from cpsolvers.arrays import Array, Factors
from cpsolvers.storage.threads import share, slab_threads

# Entries in a slab that stays in the cache of one core.
_SLAB = 2**16
# OpenBLAS multiplies without packing up to this many multiplications and entries of the result.
_SMALL_PRODUCT, _SMALL_RESULT = 10**6, 1200
_SHARED_REDUCTION = 600_000


def khatri_rao(factors: Factors) -> Array:
    """The row-wise Kronecker product of R x I_n factors, the last index running fastest."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, :, None] * factor[:, None, :]).reshape(len(factor), -1)
    return product


def full(factors: Factors) -> Array:
    """The tensor that R x I_n factors represent."""
    left, right = _halves(factors)
    return (left @ right).reshape([factor.shape[1] for factor in factors])


def _halves(factors: Factors) -> tuple[Array, Array]:
    """Two Khatri-Rao products, as small as can be, whose matrix product is the model."""
    sizes = [factor.shape[1] for factor in factors]
    cut = min(range(1, len(sizes)), key=lambda k: prod(sizes[:k]) + prod(sizes[k:]))
    return khatri_rao(factors[:cut]).T, khatri_rao(factors[cut:])


@slab_threads()
def contract_axes(array: Array, start: int, stop: int, weights: Array) -> Array:
    """Contract the adjacent axes start..stop-1 with each row of `weights`. This is one pass over the array.

    The result has the rows of `weights` as its first axis, then the remaining axes.
    """
    before, after = array.shape[:start], array.shape[stop:]
    rank, lead, trail = len(weights), prod(before), prod(after)
    cube = array.reshape(lead, -1, trail)
    out = np.empty((rank, lead, trail), weights.dtype if weights.dtype.kind == "c" else array.dtype)
    slabs, work = out.transpose(1, 0, 2), array.size * rank
    if trail == 1:
        _contract_rows(cube[:, :, 0], weights, out[:, :, 0])
    elif lead < 8:
        share(lambda columns: np.matmul(weights, cube[..., columns], out=slabs[..., columns]), trail, work)
    else:
        share(lambda rows: np.matmul(weights, cube[rows], out=slabs[rows]), lead, work)
    return out.reshape(rank, *before, *after)


def _contract_rows(matrix: Array, weights: Array, out: Array) -> None:
    """out = weights @ matrix.T, at low rank in blocks small enough for BLAS to read without packing a copy."""
    rank, (count, length) = len(weights), matrix.shape
    height = min(_SMALL_RESULT // rank, _SMALL_PRODUCT // weights.size) // 8 * 8
    if rank > 24 or length < 32 or not 0 < height <= count:
        share(lambda rows: np.matmul(weights, matrix[rows].T, out=out[:, rows]), count, matrix.size * rank)
        return
    whole = count - count % height
    blocks, results = (
        matrix[:whole].reshape(-1, height, length).mT,
        out[:, :whole].reshape(rank, -1, height).swapaxes(0, 1),
    )
    share(lambda part: np.matmul(weights, blocks[part], out=results[part]), len(blocks), matrix.size * rank)
    np.matmul(weights, matrix[whole:].T, out=out[:, whole:])


def reduce_axis(partial: Array, axis: int, weights: Array) -> Array:
    """Contract `axis` of each partial[r] with weights[r]."""
    if compiled.core is not None and partial.dtype == weights.dtype == compiled.REAL and partial.flags.c_contiguous:
        shape, after = partial.shape, partial.shape[axis + 2 :]
        return compiled.reduce(partial, weights, shape[: axis + 1] + after, prod(after))
    return _reduce_axis(partial, axis, weights)


def _reduce_axis(partial: Array, axis: int, weights: Array) -> Array:
    if partial.ndim > 3:
        before, after = partial.shape[: axis + 1], partial.shape[axis + 2 :]
        if len(before) > 1 and after:
            cube = partial.reshape(len(partial), -1, weights.shape[1], prod(after))
            return (weights[:, None, None, :] @ cube).reshape(*before, *after)
        sizes = (weights.shape[1], -1) if after else (-1, weights.shape[1])
        return _reduce_axis(partial.reshape(len(partial), *sizes), int(not after), weights).reshape(*before, *after)
    matrices = partial if axis else partial.mT
    if partial.size < _SHARED_REDUCTION:
        return (matrices @ weights[:, :, None])[:, :, 0]
    out = np.empty((*matrices.shape[:2], 1), np.result_type(partial, weights))
    share(lambda rows: np.matmul(matrices[rows], weights[rows, :, None], out=out[rows]), len(out), 4 * partial.size)
    return out[:, :, 0]


def flat_slabs(array: Array) -> Iterator[tuple[int, Array]]:
    """Cache-sized flat views of the array, each with its offset."""
    flat = array.reshape(-1)
    for offset in range(0, flat.size, _SLAB):
        yield offset, flat[offset : offset + _SLAB]


def squared_residual(array: Array, factors: Factors, scale: float) -> float:
    """|array / scale - model|^2 over the entries that are not NaN, formed entry by entry, slab by slab."""
    left, right = _halves(factors)
    matrix = array.reshape(len(left), -1)
    height = max(1, _SLAB // matrix.shape[1])
    total = 0.0
    for top in range(0, len(matrix), height):
        slab = matrix[top : top + height]
        residual = left[top : top + height] @ right - slab / scale
        square = np.vdot(residual, residual).real
        total += np.sum(np.abs(residual) ** 2, where=~np.isnan(slab)) if np.isnan(square) else square
    return float(total)
