"""Tensors and models from other libraries, recognised by their attributes so that none is imported."""

import json
import os
from typing import Any

import numpy as np
from scipy.sparse import coo_array, issparse

from cpanalysis.file_errors import reading
from cpanalysis.files import ReadOptions, Tensor, load_model, read
from cpanalysis.files.arrays.conversion import as_float, check_shape, float_type
from cpanalysis.files.arrays.entries import Entries
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.binary.hdf5 import hdf5_variable
from cpanalysis.files.binary.netcdf import netcdf_variable
from cpanalysis.files.binary.zarr_stores import zarr_variable
from cpanalysis.files.loading import is_frame, read_to_fit, realize
from cpanalysis.files.models.foreign import weighted_model
from cpanalysis.limits import prepare_address_space
from cpanalysis.model import Model
from cpanalysis.preprocessing import Preprocessing
from cpanalysis.source import Source, announced, as_labels

__all__ = ["as_array", "as_model", "balance"]


def as_model(obj: Any) -> Model:
    """The `Model` that `obj` stands for. Weights go into the first factor, and `obj` is left unchanged.

    Args:
        obj: A `Model`, a run, a sequence of factor matrices, a `(weights, factors)` pair, a TensorLy `CPTensor`, a
            pyttb `ktensor`, the `Dataset` of `Model.to_xarray`, or the path of a model file; also the whole result
            of a solver that returns a model first, as `pyttb.cp_als` and TensorLy's `parafac` can; or a fitted
            estimator, such as TensorLy's `CP`.

    Returns:
        The model.

    Example:
        >>> as_model(([2.0], [np.ones((2, 1)), np.ones((3, 1))])).full().tolist()
        [[2.0, 2.0, 2.0], [2.0, 2.0, 2.0]]
    """
    if isinstance(obj, Model):
        return obj
    if _is_path(obj):
        return load_model(obj)
    if is_estimator(obj):
        return as_model(_decomposition_of(obj))
    if isinstance(getattr(obj, "model", None), Model):
        return obj.model
    if _has(obj, "data_vars", "attrs"):
        return _model_of_dataset(obj)
    if _has(obj, "core") or _has(obj, "projections"):
        raise ValueError(f"a {type(obj).__name__} is a Tucker or PARAFAC2 model, not a CP model")
    for attribute in ("factors", "factor_matrices"):
        if _has(obj, "weights", attribute):
            return weighted_model(obj.weights, getattr(obj, attribute))
    if isinstance(obj, list | tuple):
        if _is_weighted_pair(obj):
            return weighted_model(*obj)
        return as_model(obj[0]) if _begins_with_model(obj) else Model(list(obj))
    raise ValueError(
        f"an object of type {type(obj).__name__} is not a model; give a list of factor matrices, a "
        "(weights, factors) pair, a run, a TensorLy CPTensor, a pyttb ktensor or the path of a model file"
    )


def is_estimator(obj: Any) -> bool:
    """Whether this is a decomposition in the manner of scikit-learn, as TensorLy has them. It may not be fitted."""
    return _has(obj, "fit_transform", "rank")


def _decomposition_of(estimator: Any) -> Any:
    if not _has(estimator, "decomposition_"):
        raise ValueError(f"this {type(estimator).__name__} has not been fitted; call its fit(tensor) first")
    return estimator.decomposition_


def with_weights_last(obj: Any) -> Model:
    """What `as_model` gives, but with any weights in the last factor, where TensorLy puts those of a start."""
    model = as_model(obj)
    if is_estimator(obj):
        obj = _decomposition_of(obj)
    if _has(obj, "weights", "factors"):
        obj = (obj.weights, obj.factors)
    if not _is_weighted_pair(obj):
        return model
    weights, factors = obj
    return Model(weighted_model(weights, factors[::-1]).factors[::-1])


def balance(decomposition: Any, error: float | None = None) -> None:
    """Give each component the same norm in every mode, in place. The tensor that it stands for does not change.

    As the `callback` of TensorLy's `parafac`, it removes the slowest modes of a run with `l2_reg`.

    Args:
        decomposition: A TensorLy `CPTensor` whose factors are NumPy arrays.
        error: It is ignored. TensorLy passes it to a callback.

    Example:
        >>> model = Model([np.full((1, 1), 8.0), np.full((1, 1), 2.0)])
        >>> cpa.balance(model)
        >>> [round(factor.item(), 6) for factor in model.factors]
        [4.0, 4.0]
    """
    factors = getattr(decomposition, "factors", None)
    if not factors or not all(isinstance(factor, np.ndarray) and factor.dtype.kind in "fc" for factor in factors):
        raise ValueError("balance takes a decomposition whose factors are NumPy arrays of floats, such as a CPTensor")
    norms = np.array([np.linalg.norm(factor, axis=0) for factor in factors])
    norms[:, ~norms.all(axis=0)] = 1  # A component that is zero has no scale to share.
    common = np.exp(np.log(norms).mean(axis=0))
    for factor, own in zip(factors, norms):
        factor *= common / own


def as_array(obj: Any) -> tuple[Any, Source | None]:
    """`obj` as a NumPy or Dask array of float64 or complex128, and its `Source` if it has one.

    Masked entries become NaN. Paths and data frames are read as `load` reads them. A NumPy array that already
    has the right type is neither copied nor scanned, so looking for NaN and inf in it is left to the caller.

    Args:
        obj: An array of NumPy, Dask, xarray, pyttb, h5py, netCDF4 or Zarr, nested lists, or whatever `load` takes.

    Returns:
        The array, and its `Source` or None.

    Example:
        >>> as_array(np.ma.masked_equal([[1, 2], [3, -9]], -9))[0].tolist()
        [[1.0, 2.0], [3.0, nan]]
    """
    prepare_address_space()
    if _is_readable(obj):
        array, source = read(obj)
        return (np.asarray(array) if isinstance(array, Tensor) else array), source
    if isinstance(obj, Tensor):
        return _plain_array(np.asarray(obj)), obj.source
    if _has(obj, "data_vars"):
        raise ValueError(f"a Dataset holds several arrays; pass one of {list(obj.data_vars)}")
    if _has(obj, "dims", "coords", "data"):
        return _plain_array(obj.data), _source_of_data_array(obj)
    if _has(obj, "id", "file", "dtype"):
        with reading("the HDF5 dataset"):
            variable, path = hdf5_variable(obj), obj.file.filename
        return _stored_array(variable, path, "hdf5")
    if _has(obj, "ncattrs", "get_dims"):
        with reading("the netCDF variable"):
            variable, path = netcdf_variable(obj), obj.group().filepath()
        return _stored_array(variable, path, "netcdf")
    if _has(obj, "store", "attrs", "oindex"):
        return _stored_array(zarr_variable(obj), None, "zarr")
    return _plain_array(obj), None


def as_tensor(obj: Any) -> tuple[Any, Source | None]:
    """What `as_array` gives; but a `coo_array` for a sparse array, or for a file that is much the cheaper as one."""
    prepare_address_space()
    if _is_readable(obj):
        array, source = read_to_fit(obj)
        return (np.asarray(array) if isinstance(array, Tensor) else array), source
    if _has(obj, "subs", "vals", "shape") and not np.isnan(obj.vals).any():
        return _entries_of_sptensor(obj).sparse(), None
    return (_coo_array(obj), None) if is_sparse(obj) else as_array(obj)


def is_sparse(obj: Any) -> bool:
    """Whether this is a sparse array of SciPy, or of pydata's `sparse`."""
    return issparse(obj) or _has(obj, "fill_value", "nnz", "asformat")


def _coo_array(array: Any) -> coo_array:
    check_shape(array.shape)
    if not issparse(array) and array.fill_value != 0:
        raise ValueError(
            f"the absent entries of a sparse array must be zeros, but its fill_value is {array.fill_value}"
        )
    array = array.asformat("coo")
    if issparse(array) and array.dtype == bool:  # True and True make True, but as floats they would make 2
        array = array.copy()
        array.sum_duplicates()
    return coo_array((as_float(array.data), tuple(array.coords)), array.shape)


def _entries_of_sptensor(tensor: Any) -> Entries:
    shape = tuple(map(int, tensor.shape))
    return Entries(list(np.reshape(tensor.subs, (-1, len(shape))).T), as_float(tensor.vals).ravel(), shape)


def _is_readable(obj: Any) -> bool:
    return _is_path(obj) or is_frame(obj) or (isinstance(obj, list | tuple) and bool(obj) and all(map(_is_path, obj)))


def _has(obj: Any, *attributes: str) -> bool:
    """Like `hasattr` for each name, without running properties, which may read data or fail."""
    own = getattr(obj, "__dict__", {})
    return all(name in own or hasattr(type(obj), name) for name in attributes)


def _is_path(obj: Any) -> bool:
    return isinstance(obj, str | os.PathLike)


def _begins_with_model(obj: list[Any] | tuple[Any, ...]) -> bool:
    """Whether this is a model followed by a solver's records, and not a list of several models."""

    def is_model(item: Any) -> bool:
        return _has(item, "weights") or _has(item, "core") or _is_weighted_pair(item)

    return len(obj) > 1 and is_model(obj[0]) and not is_model(obj[-1])


def _is_weighted_pair(obj: Any) -> bool:
    if not isinstance(obj, list | tuple) or len(obj) != 2 or not isinstance(obj[1], list | tuple) or not obj[1]:
        return False
    try:
        return np.ndim(obj[0]) < 2 and np.ndim(obj[1][0]) == 2
    except ValueError:  # ragged: `Model` will name the mode
        return False


def _model_of_dataset(dataset: Any) -> Model:
    count = sum(str(name).startswith("factor_") for name in dataset.data_vars)
    names = [f"factor_{mode}" for mode in range(max(count, 2))]
    if not all(name in dataset.data_vars and "component" in dataset[name].dims for name in names):
        raise ValueError(f"the Dataset needs variables {', '.join(names)} with a 'component' dimension")
    keys = [key for key in ("block_sizes", "shared_modes", "metadata") if key in dataset.attrs]
    extras = {key: json.loads(str(dataset.attrs[key])) for key in keys}
    factors = [dataset[name].transpose(..., "component") for name in names]
    sources = list(map(_source_of_data_array, factors))
    mode_names, labels = zip(*((source.mode_names[0], source.labels[0]) for source in sources))
    dims = [factor.dims[0] for factor in factors]
    steps = {
        str(name): part.expand_dims([dim for dim in dims if dim not in part.dims]).transpose(*dims).values
        for name, part in dataset.data_vars.items()
        if str(name).startswith(("means_", "scales_"))
    }
    extras["preprocessing"] = Preprocessing.from_arrays(steps, len(dims)) if steps else None
    return Model([factor.values for factor in factors], **extras, mode_names=mode_names, labels=labels)


def _source_of_data_array(array: Any) -> Source:
    name = None if array.name is None else str(array.name)
    labels = tuple(as_labels(array.coords[dim].values) if dim in array.coords else None for dim in array.dims)
    return Source(None, "xarray", name, tuple(array.shape), None, tuple(map(str, array.dims)), labels)


def _stored_array(variable: Variable, path: str | None, kind: str) -> tuple[Any, Source]:
    with reading(path or "the Zarr array"):
        array, source = realize(variable, path, kind, ReadOptions(sparse=False))
    return (np.asarray(array) if isinstance(array, Tensor) else array), announced(source)


def _plain_array(obj: Any) -> Any:
    if _has(obj, "dask", "map_blocks"):
        return _lazy_array(obj)
    if _has(obj, "factors") or _has(obj, "factor_matrices"):
        raise ValueError(f"a {type(obj).__name__} is a model, not a tensor; expand it to a full array first")
    if _has(obj, "subs", "vals", "shape"):
        array = _entries_of_sptensor(obj).dense()
    else:
        array = as_float(obj.data if _has(obj, "ndims", "data") else obj)
    check_shape(array.shape)
    return array


def _lazy_array(array: Any) -> Any:
    if np.isnan(array.shape).any():
        raise ValueError("the Dask array has chunks of unknown size; call its compute_chunk_sizes() first")
    check_shape(array.shape)
    # Even chunks of floats go through `as_float`: they may be masked, and nothing shows that until they are computed.
    return array.map_blocks(as_float, meta=np.empty((0,) * array.ndim, float_type(array.dtype)))
