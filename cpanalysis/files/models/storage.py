"""Saving and loading model files. docs/files.md gives the layout."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from cpanalysis.file_errors import InputError, PathLike, as_path, reading
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.binary.mat_tree import read_tree
from cpanalysis.files.binary.numpy_files import npz_variables
from cpanalysis.files.detect import detect
from cpanalysis.files.models.foreign import checked_model, model_of_arrays, model_of_tree, weighted_model
from cpanalysis.files.text.coordinates import read_ktensor, toolbox_keyword, without_comments
from cpanalysis.files.text.decoding import read_text
from cpanalysis.model import FORMAT_VERSION, VERSION_KEY, Model, writer_for
from cpanalysis.output import check_writable
from cpanalysis.preprocessing import Preprocessing
from cpanalysis.source import Numeral

_HOW_TO_SAVE = (
    'save a TensorLy model with `numpy.savez("model.npz", *model.factors, weights=model.weights)`, '
    'or any other with `cpanalysis.interop.as_model(model).save("model.npz")`, and give that file'
)


def save_model(model: Model, path: PathLike) -> None:
    """Write a model to a file. An existing file is replaced whole or not at all.
    A text file holds the factors exactly, but no labels or metadata. It cannot take a complex, block term or
    preprocessed model.

    Args:
        model: The model.
        path: The file. Its extension chooses the format: .npz, .mat, or ktensor text for .ktensor, .tns and .txt.

    Example:
        >>> cpa.save_model(cpa.Model([np.ones((3, 2)), np.ones((4, 2))]), "model.npz")
    """
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, not a {type(model).__name__}; convert it with cpanalysis.interop.as_model")
    model.save(path)


def check_model_path(path: PathLike) -> None:
    """Refuse a path that `save_model` could not write, before the work of fitting is done.

    Args:
        path: The file that is to hold a model.

    Raises:
        ValueError: If its extension names no format, or it cannot be written.

    Example:
        >>> cpa.files.check_model_path("model.npz")
    """
    writer_for(path)
    check_writable(path, folder=False)


def load_model(path: PathLike, *, variable: str | None = None) -> Model:
    """Read a model from a file.

    Args:
        path: A file from `save_model`, a ktensor text file, a MATLAB cell array of factors, or a .npz file of factors.
        variable: The model to read, in a MATLAB file that holds several.

    Returns:
        The model.

    Example:
        >>> cpa.save_model(cpa.Model([np.ones((3, 2)), np.ones((4, 2))]), "model.mat")
        >>> cpa.load_model("model.mat")
        Model(shape=(3, 4), rank=2)
    """
    file = as_path(path)
    with reading(file, _HOW_TO_SAVE):
        kind = detect(file)
        if kind == "mat":
            return _load_mat(file, variable)
        if variable is not None:
            raise InputError("variable=... applies only to models in MATLAB files")
        if kind == "npz":
            return _load_npz(file)
        if kind == "text":
            return _load_text(file)
        raise InputError(f"the {kind} format holds no model, as .npz, .mat and ktensor text do; {_HOW_TO_SAVE}")


def _labels(mode: dict[str, Any]) -> Any:
    return [Numeral.spelled(float(text), text) for text in mode["labels"]] if mode["numeric"] else mode["labels"]


def _load_text(path: Path) -> Model:
    decoded = read_text(path)
    text = without_comments(decoded.content)
    if toolbox_keyword(text) != "ktensor":
        raise InputError("this is not a model: a model in text begins with the word ktensor")
    model = weighted_model(*read_ktensor(text))
    return replace(model, metadata={"notes": list(decoded.notes)}) if decoded.notes else model


def _load_npz(path: Path) -> Model:
    arrays = {str(variable.name): variable for variable in npz_variables(path)}
    if VERSION_KEY not in arrays:
        return model_of_arrays(arrays)
    version = _version(arrays[VERSION_KEY])
    count = sum(name.startswith("factor_") for name in arrays)
    factors = [_part(arrays, f"factor_{mode}") for mode in range(count)]
    return _own_model(arrays, version, factors, lambda text: text.stored().item())


def _load_mat(path: Path, variable: str | None) -> Model:
    tree = read_tree(path)
    if VERSION_KEY not in tree or variable is not None:
        return model_of_tree(tree, variable)
    return _own_model(tree, _version(tree[VERSION_KEY]), list(_part(tree, "factors").flat), "".join)


def _version(stored: Variable) -> float:
    version = stored.read().item()
    if version > FORMAT_VERSION:
        raise InputError(
            f"this model file has format version {version:g}, which is newer than the version "
            f"{FORMAT_VERSION} that this cpanalysis reads; upgrade cpanalysis"
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"the model file is damaged: there is no format version {version:g}")
    return version


def _part(contents: Mapping[str, Any], name: str) -> Any:
    if name not in contents:
        raise InputError(f"the model file is damaged or cut off: it has no {name}")
    return contents[name]


def _own_model(
    contents: Mapping[str, Any], version: float, factors: list[Variable], text: Callable[[Any], str]
) -> Model:
    modes = json.loads(text(_part(contents, "modes"))) if version > 1 else []
    sizes, shared = (_part(contents, key).stored().ravel().tolist() for key in ("block_sizes", "shared_modes"))
    names = json.loads(text(_part(contents, "preprocessing"))) if version > 2 else []
    steps = {name: _part(contents, name).stored() for name in names}
    return checked_model(
        [factor.read() for factor in factors],
        block_sizes=sizes or None,
        shared_modes=shared,
        metadata=json.loads(text(_part(contents, "metadata"))),
        mode_names=tuple(mode["name"] for mode in modes),
        labels=tuple(map(_labels, modes)),
        preprocessing=Preprocessing.from_arrays(steps, len(factors)) if steps else None,
    )
