"""Finding the factors and weights in files that users and other tools wrote."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cpanalysis.file_errors import InputError
from cpanalysis.files.arrays.conversion import as_float
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.binary.mat_tree import walk
from cpanalysis.limits import LimitError
from cpanalysis.model import Model
from cpanalysis.wording import listing

_WEIGHT_NAMES = {"weights", "weight", "lambda", "lambdas", "lambda_", "lmbda", "lam", "w", "arr_0"}


def checked_model(factors: Any, **extras: Any) -> Model:
    """`Model(...)`, with its refusals marked as already written for the user."""
    try:
        return Model(factors, **extras)
    except LimitError:
        raise
    except ValueError as error:
        raise InputError(str(error)) from error


def weighted_model(weights: Any, factors: Any) -> Model:
    """The model with the weights, if any, absorbed into its first factor."""
    model = checked_model(factors)
    if weights is None:
        return model
    weights = as_float(weights).ravel()
    if weights.size != model.rank or not np.isfinite(weights).all():
        raise InputError(f"the weights must be {model.rank} finite numbers, one per component, not {weights}")
    with np.errstate(over="ignore", invalid="ignore"):
        return checked_model([model.factors[0] * weights, *model.factors[1:]])


def model_of_arrays(arrays: Mapping[str, Variable]) -> Model:
    """The model in separately saved arrays, such as A, B, C and weights."""
    for array in arrays.values():
        if array.dtype.hasobject:
            array.fetch()  # refuses the pickle, saying so
    arrays = {name: array for name, array in arrays.items() if array.is_numeric}
    if "core" in arrays:
        raise InputError("the file holds a Tucker model, not a CP model")
    if "factors" in arrays and len(arrays["factors"].shape) == 3:  # factors of one size, which NumPy stacked
        factors, names = list(arrays["factors"].read()), ["factors"]
    else:
        names = _in_mode_order([name for name, array in arrays.items() if len(array.shape) == 2])
        if len(names) < 2 or len({arrays[name].shape[1] for name in names}) > 1:
            found = listing(str(replace(array, name=name)) for name, array in arrays.items()) or "no array"
            raise InputError(f"expected one factor matrix per mode, with equally many columns, but found {found}")
        factors = [arrays[name].read() for name in names]
    others = {name: array for name, array in arrays.items() if name not in names}
    model = weighted_model(_weights(others, factors[0].shape[1], strict=True), factors)
    return replace(model, metadata={"variables": names})


def model_of_tree(tree: dict[str, Any], variable: str | None) -> Model:
    """The model in a MATLAB file: a ktensor, a cell array of factors, or separate matrices."""
    found = {name: (cells, siblings) for name, cells, siblings in _cell_models(tree, "")}
    if variable is not None and variable not in found:
        raise InputError(f"there is no model {variable!r}; the file's models are: {listing(found) or 'none'}")
    if variable is None and len(found) > 1:
        raise InputError(
            f"the file holds several models: {listing(found)}; save one by itself, "
            "or choose in Python with load_model(path, variable=...)"
        )
    if not found:
        return model_of_arrays({k: _as_vector(v) for k, v in tree.items() if isinstance(v, Variable)})
    cells, siblings = found[variable or next(iter(found))]
    factors = [cell.read() for cell in cells.flat]
    return weighted_model(_weights(siblings, factors[0].shape[1], strict=False), factors)


def _cell_models(node: Any, name: str) -> Iterator[tuple[str, np.ndarray, dict[str, Variable]]]:
    """Each cell array of factors, with the arrays that lie beside it and may be its weights."""
    fields = node if isinstance(node, dict) else {}
    if "core" in fields or "axisscale" in fields:  # a Tucker model or a dataset
        return
    siblings = {key: value for key, value in fields.items() if isinstance(value, Variable)}
    count = sum(_is_factor_cell(child) for _, child in walk(node))
    for path, child in walk(node, name):
        if _is_factor_cell(child):
            yield (name if name and fields and count == 1 else path), child, siblings
        else:
            yield from _cell_models(child, path)


def _is_factor_cell(node: Any) -> bool:
    if not isinstance(node, np.ndarray) or node.size < 2 or node.size != max(node.shape):
        return False
    if not all(isinstance(cell, Variable) and len(cell.shape) == 2 for cell in node.flat):
        return False
    return len({cell.shape[1] for cell in node.flat}) == 1 and node.flat[0].shape[1] > 0


def _as_vector(array: Variable) -> Variable:
    """MATLAB has no vectors or scalars, so a row or a column stands for one."""
    is_line = len(array.shape) == 2 and 1 in array.shape
    return replace(array, shape=(math.prod(array.shape),)) if is_line else array


def _weights(arrays: Mapping[str, Variable], rank: int, *, strict: bool) -> np.ndarray | None:
    """The array named as weights are. If `strict`, another that merely could be the weights is refused."""
    vectors = {name: array for name, array in arrays.items() if sum(size > 1 for size in array.shape) < 2}
    named = [name for name in vectors if name.lower() in _WEIGHT_NAMES]
    doubtful = named or [name for name, array in vectors.items() if strict and array.shape == (rank,)]
    if len(named) == 1:
        return vectors[named[0]].read()
    if doubtful:
        raise InputError(
            f"cannot tell whether {listing(doubtful)} should scale the components; "
            "call the weights 'weights', and leave out other vectors of that length"
        )
    return None


def _in_mode_order(names: Sequence[str]) -> list[str]:
    """U1, U2, ..., U10 by number, A, B, C by letter, and other names in the order of saving."""
    parts = [re.fullmatch(r"(.*?)(\d+|[A-Za-z])", name) for name in names]
    if not all(parts) or len({part[1] for part in parts if part}) != 1:
        return list(names)
    places = [int(part[2]) if part[2].isdigit() else ord(part[2]) for part in parts if part]
    if max(places) - min(places) == len(places) - 1:
        return [name for _, name in sorted(zip(places, names))]
    if max(places) < ord("A"):
        raise InputError(f"the numbers of the factors {listing(names)} have a gap, so a mode is missing")
    return list(names)
