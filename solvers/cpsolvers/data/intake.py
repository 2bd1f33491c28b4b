"""Checks an array's entries, and chooses its store and its kind of data."""

import sys
from collections.abc import Callable
from math import isfinite, prod
from typing import Any

import numpy as np
from scipy.sparse import issparse

from cpsolvers.data.complete import CompleteData, SparseData
from cpsolvers.data.masked import MaskedData, WeightedData
from cpsolvers.data.tensor import TensorData
from cpsolvers.data.units import Units
from cpsolvers.loss import SQUARES, Loss, loss_named
from cpsolvers.storage.dense import DenseStore
from cpsolvers.storage.sparse import SparseStore
from cpsolvers.storage.store import Store, Survey
from cpsolvers.storage.threads import slab_threads

# The unit-norm view divides factors by the norm, which must leave them room in floating point.
_NORM_RANGE = (1e-290, 1e290)
# The arrays of the tensor's size that weights take at once, without and with equilibration.
_WEIGHTED_COPIES = 3
_COPIES_IN_UNITS = 6


def is_chunked(array: Any) -> bool:
    """Whether this is a Dask array, found without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(array, module.Array)


@slab_threads()
def as_data(
    array: Any,
    reserve: Callable[[int, str], object] = lambda nbytes, purpose: None,
    explain_empty: Callable[[list[list[int]]], str] = "these slices of each mode are wholly missing: {}".format,
    *,
    weights: Any = None,
    loss: Loss | str = SQUARES,
    unit: float | None = None,
    equilibrate: bool = False,
) -> TensorData:
    """Wrap a float64 or complex128 array, of NumPy, Dask or SciPy's COO kind, after one pass that checks its entries.

    `reserve` is told of each copy before it is made, and may refuse it by raising. A tensor with a wholly
    missing slice is refused, in the words that `explain_empty` finds for the empty indices of each mode.
    `weights` are finite, not negative, and broadcast against a dense array. They are divided by `unit`, which by
    default is the largest. With `equilibrate`, weighted least squares is posed in the `Units` of its slices.
    """
    if unit is None:
        unit = 1.0 if weights is None else float(weights.max())
    if weights is not None and (weights == 0).any():
        reserve(array.nbytes, "a tensor with some weights of zero")
        array = np.where(weights > 0, array, np.nan)
    data = _unweighted(array, reserve, explain_empty)
    if weights is not None and ((weights > 0) & (weights != unit)).any():
        has_units = equilibrate and loss_named(loss).is_least_squares
        copies = _COPIES_IN_UNITS if has_units else _WEIGHTED_COPIES
        reserve(copies * array.nbytes * (not is_chunked(array)), "the weights, and the tensor times its weights")
        weigh = _equilibrated if has_units else _weighted
        data = weigh(data._raw, data.missing, weights / unit)
    data.weight_unit = unit
    return loss_named(loss).objective(data, reserve)


def _store(array: Any) -> Store:
    if is_chunked(array):
        from cpsolvers.storage.chunked import ChunkedStore

        return ChunkedStore(array)
    return DenseStore(array)


def _weighted(raw: Store, missing: int, weights: Any) -> TensorData:
    is_missing = np.isnan(raw.array)
    weights = np.where(is_missing, 0.0, weights)
    filled = np.where(is_missing, 0.0, raw.array)
    survey = Survey(_store(np.sqrt(weights) * filled).survey().norm, missing)
    _check(survey, prod(raw.shape))
    return WeightedData(raw, _store(weights), _store(weights * filled), survey)


def _equilibrated(raw: Store, missing: int, weights: Any) -> TensorData:
    units = Units.of(raw.array, weights)
    entries = units.entries(np.ones_like(raw.array, float))
    data = _weighted(_store(raw.array / entries), missing, weights * entries * entries)
    data.units = units
    return data


def _unweighted(
    array: Any, reserve: Callable[[int, str], object], explain_empty: Callable[[list[list[int]]], str]
) -> TensorData:
    if issparse(array):
        reserve(SparseStore.nbytes(array), f"the sorted copies of a sparse tensor with {array.nnz} entries")
        entries = SparseStore(array)
        survey = entries.survey()
        _check(survey, prod(entries.shape))
        return SparseData(entries, survey)
    store = _store(array)
    survey = store.survey()
    _check(survey, prod(store.shape))
    if not survey.missing:
        return CompleteData(store, store, survey)
    if isinstance(store, DenseStore) and store.copies_to_read:
        reserve(2 * array.nbytes, "the mask and the zero-filled copy of a tensor with missing entries")
    data = MaskedData(store, survey)
    empty = data.empty_slices()
    if any(empty):
        raise ValueError(explain_empty(empty))
    return data


def _check(survey: Survey, size: int) -> None:
    if survey.first_infinite is not None:
        raise ValueError(
            f"the tensor has an infinite entry (inf), first at index {survey.first_infinite}; "
            "replace it by NaN to treat it as missing"
        )
    if survey.missing == size:
        raise ValueError("every entry of the tensor is missing (NaN): there is nothing to fit")
    if survey.norm == 0:
        raise ValueError("the tensor is all zero: there is nothing to fit")
    if not (isfinite(survey.norm) and _NORM_RANGE[0] < survey.norm < _NORM_RANGE[1]):
        raise ValueError(f"the tensor's norm, {survey.norm:.3g}, is outside {_NORM_RANGE}: rescale it")
