"""The tensors in a MATLAB file: plain arrays, toolbox objects, cells of matrices and unfolded matrices."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cpanalysis.file_errors import InputError
from cpanalysis.files.arrays.entries import Entries
from cpanalysis.files.arrays.stacking import stack
from cpanalysis.files.arrays.unfolding import reshaped
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.binary.mat_tree import read_tree, walk
from cpanalysis.files.options import ReadOptions
from cpanalysis.limits import MAX_ORDER
from cpanalysis.source import Caveat, Labels, as_labels
from cpanalysis.wording import by, option


def mat_variables(path: Path, only: str | None = None, included: bool = False) -> list[Variable]:
    """Every array in the file, however deep in structs and cells, under its name in MATLAB."""
    variables = list(_variables(read_tree(path, only), "", included))
    if only is None or all(variable.name != only for variable in variables):
        variables += _stacks(variables, only)
    if only is not None and all(variable.name != only for variable in variables):
        return mat_variables(path, None, included)  # so that the refusal can list them all
    return variables


def _stacks(variables: list[Variable], only: str | None) -> list[Variable]:
    """The cells of matrices, such as `eems{1}`, `eems{2}`, ..., each as one array called `eems`.

    Beside a multiway array they are more likely its factors, so they are then stacked only if `only` names them.
    """
    cells: dict[str, dict[str, Variable]] = {}
    for variable in variables:
        name, count = re.subn(r"\{\d+\}(?!.*\{)", "", str(variable.name))
        if count:
            cells.setdefault(name, {})[str(variable.name)] = variable
    if only is None and any(len(variable.shape) > 2 for variable in variables):
        return []
    return [
        _stacked(name, members)
        for name, members in cells.items()
        if only == name or (only is None and sum(min(cell.shape) > 1 for cell in members.values()) > 1)
    ]


def _stacked(name: str, members: dict[str, Variable]) -> Variable:
    usual = Counter(member.shape for member in members.values()).most_common(1)[0][0]
    if odd := [member for member in members.values() if member.shape != usual]:
        reason = (
            f"the cells of {name} cannot be stacked: {odd[0]} is not {by(usual)}, as others are; resize or remove it"
        )
        return _refusing(name, (len(members), *usual), np.dtype(float), reason)
    return replace(stack(members, ReadOptions(), as_labels(np.arange(1, len(members) + 1))), name=name)


def _variables(node: Any, name: str, included: bool) -> Iterator[Variable]:
    fields = {k for k, v in node.items() if isinstance(v, Variable)} if name and isinstance(node, dict) else ()
    if "data" in fields and "axisscale" in node:
        yield _dataset(node, name, included)
    elif fields == {"data", "size"}:
        yield _dense_tensor(node, name)
    elif {"subs", "vals", "size"}.issubset(fields):
        yield _sparse_tensor(node, name)
    else:
        for path, child in walk(node, name):
            if isinstance(child, Variable):
                yield _labelled(_refolded_if_marked(replace(child, name=path), node), node)
            elif child is None:
                reason = f"{path} is of a class that only MATLAB reads; save it as a full numeric array"
                yield _refusing(path, (1, 1), np.dtype(object), reason)
            else:
                yield from _variables(child, path, included)


def _refusing(name: str, shape: tuple[int, ...], dtype: np.dtype, reason: str) -> Variable:
    """A variable that is listed, but says why it cannot be read if it is chosen."""

    def refuse() -> np.ndarray:
        raise InputError(reason)

    return Variable(name, shape, dtype, refuse)


def _sizes(node: Any) -> tuple[int, ...] | None:
    """The node's values, if it is a short vector of positive integers."""
    if not isinstance(node, Variable) or not node.is_numeric or not 0 < math.prod(node.shape) <= MAX_ORDER:
        return None
    values = node.read().ravel().tolist()
    are_sizes = all(isinstance(value, float) and value >= 1 and value.is_integer() for value in values)
    return tuple(map(int, values)) if are_sizes else None


def _refolded_if_marked(variable: Variable, siblings: Any) -> Variable:
    """Apply the N-way Toolbox's convention: beside a matrix X, a vector DimX holds the tensor's sizes."""
    if not isinstance(siblings, dict) or len(variable.shape) != 2:
        return variable
    own = "Dim" + str(variable.name).rpartition(".")[2]
    key = own if own in siblings else "DimX"
    shape = _sizes(siblings.get(key))
    if shape and len(shape) > 2 and variable.shape == (shape[0], math.prod(shape[1:])):
        return reshaped(variable, shape, "F").noting(f"refolded from {by(variable.shape)} by {key}")
    if shape and key == own and shape != variable.shape:
        return variable.noting(Caveat(f"not refolded, since {key} ({by(shape)}) does not fit it"))
    return variable


def _labelled(variable: Variable, siblings: Any) -> Variable:
    """Apply drEEM's convention: `filelist`, `Em` and `Ex` beside a three-way array label its modes."""
    if not isinstance(siblings, dict) or len(variable.shape) != 3:
        return variable
    names, labels = [""] * 3, list[Labels]([None] * 3)
    for usual, name in enumerate(("filelist", "Em", "Ex")):
        axis = _axis(next((node for key, node in siblings.items() if key.lower() == name.lower()), None))
        fits = [mode for mode, size in enumerate(variable.shape) if size == len(axis or ()) and not labels[mode]]
        if usual in fits or len(fits) == 1:
            mode = usual if usual in fits else fits[0]
            names[mode], labels[mode] = name.replace("filelist", "sample"), axis
    return replace(variable, mode_names=tuple(names), labels=tuple(labels))


def _axis(node: Any) -> Labels:
    """The labels in a vector, in rows of text or in a cell array of names."""
    if isinstance(node, np.ndarray) and all(isinstance(cell, tuple) for cell in node.flat):
        return tuple("".join(cell) for cell in node.flat)
    if isinstance(node, Variable) and node.is_numeric and max(node.shape) == math.prod(node.shape):
        return as_labels(node.read())
    return node if isinstance(node, tuple) else None


def _dense_tensor(node: dict[str, Any], name: str) -> Variable:
    """A Tensor Toolbox `tensor`, whose `size` keeps the trailing modes of size 1 that MATLAB drops."""
    data, shape = replace(node["data"], name=name), _sizes(node["size"])
    if shape and shape != data.shape and math.prod(shape) == math.prod(data.shape):
        return reshaped(data, shape, "F")
    return data


def _sparse_tensor(node: dict[str, Any], name: str) -> Variable:
    shape = _sizes(node["size"]) or (0, 0)

    def entries() -> Entries:
        indices, values = node["subs"].read(), node["vals"].read().ravel()
        if values.size and indices.shape != (values.size, len(shape)):
            raise InputError(f"the subs and vals of the sptensor {name} do not fit each other and its size")
        return Entries(list(indices.reshape(-1, len(shape)).T - 1), values, shape)

    return Variable(name, shape, np.result_type(node["vals"].dtype, float), lambda: entries().dense(), entries=entries)


def _dataset(node: dict[str, Any], name: str, included: bool) -> Variable:
    """A PLS_Toolbox `dataset`. Its fields hold one row of cells per mode: the values, then their name."""
    data: Variable = node["data"]
    modes = range(len(data.shape))
    whole = replace(
        data,
        name=name,
        mode_names=tuple(_mode_name(node, mode) for mode in modes),
        labels=tuple(_mode_labels(node, mode, data.shape[mode]) for mode in modes),
    )
    kept = [_included(node, mode, data.shape[mode]) for mode in modes]
    shape = tuple(size if indices is None else len(indices) for size, indices in zip(data.shape, kept))
    if shape == data.shape:
        return whole
    if not included:
        note = f"all entries were used; {option('included', True)} keeps the {by(shape)} of its include lists"
        return replace(whole, notes=(note,))
    return _selection(whole, [np.arange(size) if k is None else k for size, k in zip(shape, kept)])


def _selection(whole: Variable, kept: list[np.ndarray]) -> Variable:
    labels: list[Any] = [old and tuple(old[index] for index in indices) for old, indices in zip(whole.labels, kept)]
    return replace(
        whole,
        shape=tuple(map(len, kept)),
        fetch=lambda: whole.stored()[np.ix_(*kept)],
        window=None,
        labels=tuple(labels),
        notes=(f"selected from {by(whole.shape)} by its include lists",),
    )


def _cell(node: dict[str, Any], field: str, mode: int, column: int = 0) -> Any:
    cells = node.get(field)
    if not isinstance(cells, np.ndarray) or mode >= len(cells) or column >= cells.shape[1]:
        return None
    return cells[(mode, column, *[0] * (cells.ndim - 2))]


def _mode_name(node: dict[str, Any], mode: int) -> str:
    texts = _cell(node, "title", mode), _cell(node, "axisscale", mode, 1), _cell(node, "label", mode, 1)
    return next((text[0] for text in texts if isinstance(text, tuple) and text and text[0]), "")


def _mode_labels(node: dict[str, Any], mode: int, size: int) -> Labels:
    axes = (_axis(_cell(node, field, mode)) for field in ("label", "axisscale"))
    return next((axis for axis in axes if axis and len(axis) == size), None)


def _included(node: dict[str, Any], mode: int, size: int) -> np.ndarray | None:
    cell = _cell(node, "include" if "include" in node else "includ", mode)
    if not isinstance(cell, Variable):
        return None
    indices = cell.read().ravel()
    if not ((indices >= 1) & (indices <= size) & (indices == np.floor(indices))).all():
        raise InputError(f"the include list of mode {mode} is damaged: it has indices outside 1 to {size}")
    return indices.astype(np.intp) - 1
