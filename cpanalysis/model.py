"""A CP or block term model, and its forms in other libraries and in files. docs/files.md gives their layout."""

import importlib
import json
import math
import operator
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np

from cpanalysis.file_errors import InputError, PathLike, as_path
from cpanalysis.limits import require_memory, require_order
from cpanalysis.output import atomic_write
from cpanalysis.preprocessing import Preprocessing
from cpanalysis.source import Labels, Numeral, Source, as_labels
from cpanalysis.strict_json import to_json
from cpsolvers.engine import full

__all__ = ["Model"]

FORMAT_VERSION = 3  # 2 adds labels and 3 preprocessing; a model is written in the lowest version that holds it
VERSION_KEY = "cpanalysis_model_version"
_TEXT_EXTENSIONS = (".ktensor", ".tns", ".txt")


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A sum of R rank-one terms.

    Attributes:
        factors: One I_n x R matrix per mode, with the weights absorbed. The model keeps its own
            copies, all float64 or all complex128.
        block_sizes: For a block term model, the number of columns in each block. They add up to R.
        shared_modes: For a block term model, the modes whose column repeats throughout a block.
        metadata: JSON values that travel with the model, such as the method and the relative error.
        mode_names: A name for each mode, or none at all.
        labels: For each mode, None or one label per row of its factor; or none at all. By these and the names,
            a model is matched to a tensor whose slices or modes are in another order.
        preprocessing: How the tensor was centred and scaled before the fit, if it was. `predict` undoes that.

    Example:
        >>> model = cpa.Model([np.ones((3, 2)), np.ones((4, 2)), np.ones((5, 2))])
        >>> model.shape, model.rank, float(model.full()[0, 0, 0])
        ((3, 4, 5), 2, 2.0)
    """

    factors: list[np.ndarray]
    block_sizes: tuple[int, ...] | None = None
    shared_modes: tuple[int, ...] = ()
    metadata: dict[str, Any] = field(default_factory=dict)
    mode_names: tuple[str, ...] = ()
    labels: tuple[Labels, ...] = ()
    preprocessing: Preprocessing | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.metadata, dict) or not all(isinstance(key, str) for key in self.metadata):
            raise ValueError("metadata must be a dict whose keys are strings")
        object.__setattr__(self, "metadata", dict(self.metadata))
        object.__setattr__(self, "factors", _checked_factors(self.factors))
        object.__setattr__(self, "shared_modes", _integers(self.shared_modes, "shared_modes"))
        if self.preprocessing and not self.preprocessing.fits(self.shape):
            raise ValueError(f"the means and scales of the preprocessing do not fit a model of shape {self.shape}")
        if self.mode_names or self.labels:
            self._check_labels()
        if self.block_sizes is not None:
            object.__setattr__(self, "block_sizes", _integers(self.block_sizes, "block_sizes"))
            _check_blocks(self.factors, self.block_sizes, self.shared_modes)
        elif self.shared_modes:
            raise ValueError("shared_modes has no meaning without block_sizes")

    def _check_labels(self) -> None:
        """Fill in whichever of the names and the labels is absent, as a `Source` does."""
        modes = self._as_source()
        if len(modes.mode_names) != len(self.shape) or len(modes.labels) != len(self.shape):
            raise ValueError(f"mode_names and labels must each have one item for each of the {len(self.shape)} modes")
        object.__setattr__(self, "mode_names", tuple(map(str, modes.mode_names)))
        object.__setattr__(self, "labels", tuple(map(_checked_labels, modes.labels, self.shape, self.mode_names)))

    def _as_source(self) -> Source:
        return Source(None, "array", None, self.shape, None, self.mode_names, self.labels)

    def __repr__(self) -> str:
        blocks = f", block_sizes={self.block_sizes}, shared_modes={self.shared_modes}"
        return f"Model(shape={self.shape}, rank={self.rank}{blocks if self.block_sizes else ''})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor that the model stands for."""
        return tuple(factor.shape[0] for factor in self.factors)

    @property
    def rank(self) -> int:
        """The number of rank-one terms."""
        return self.factors[0].shape[1]

    def full(self) -> np.ndarray:
        """The dense tensor."""
        require_memory(math.prod(self.shape) * self.factors[0].itemsize, f"the full tensor of shape {self.shape}")
        return full([factor.T for factor in self.factors])

    def predict(self) -> np.ndarray:
        """The dense tensor in the data's own units: `full()`, with any scaling and centring undone."""
        return self.preprocessing.restore(self.full()) if self.preprocessing else self.full()

    def save(self, path: PathLike) -> None:
        """Write the model to a file, as `save_model` does.

        Args:
            path: The file, whose extension chooses the format.
        """
        write = writer_for(path)
        with atomic_write(path) as file:
            write(self, file)

    def to_tensorly(self) -> Any:
        """A TensorLy `CPTensor` with unit weights, in TensorLy's current backend."""
        tensorly = _optional("tensorly")
        _warn_of_lost_preprocessing(self, "a TensorLy CPTensor")
        weights = tensorly.tensor(np.ones(self.rank, self.factors[0].dtype))
        return tensorly.cp_tensor.CPTensor((weights, [tensorly.tensor(f.copy()) for f in self.factors]))

    def to_pyttb(self) -> Any:
        """A pyttb `ktensor` with unit weights."""
        if np.iscomplexobj(self.factors[0]):
            raise ValueError("a pyttb ktensor cannot hold a complex model; use to_tensorly or to_xarray")
        _warn_of_lost_preprocessing(self, "a pyttb ktensor")
        return _optional("pyttb").ktensor([f.copy(order="F") for f in self.factors], np.ones(self.rank))

    def to_xarray(self, source: Source | None = None) -> Any:
        """Convert the model to xarray.

        Args:
            source: The source whose names and labels the modes are to have. By default they have the model's own.

        Returns:
            A `Dataset` with the variables `factor_0`, `factor_1` and so on.
        """
        source = source or self._as_source()
        if source.shape != self.shape:
            raise ValueError(f"the source has shape {source.shape}, but the model has shape {self.shape}")
        names = [f"factor_{mode}" for mode in range(len(self.factors))]
        dims = _distinct(source.mode_names, taken={"component", *names})
        coords = {dim: list(labels) for dim, labels in zip(dims, source.labels) if labels is not None}
        extras = {key: getattr(self, key) for key in ("block_sizes", "shared_modes", "metadata")}
        steps = {
            name: ([dim for dim, size in zip(dims, part.shape) if size > 1], part.squeeze().copy())
            for name, part in (self.preprocessing.arrays() if self.preprocessing else {}).items()
        }
        return _optional("xarray").Dataset(
            {name: ((dim, "component"), f.copy()) for name, dim, f in zip(names, dims, self.factors)} | steps,
            coords={**coords, "component": np.arange(self.rank)},
            attrs={key: to_json(value) for key, value in extras.items()},  # text, which netCDF can store
        )


def _warn_of_lost_preprocessing(model: Model, form: str) -> None:
    if model.preprocessing:
        warnings.warn(
            f"{form} leaves out this model's preprocessing, so it describes the centred or scaled data; "
            "predict() gives the data's own units, and an .npz file keeps the preprocessing",
            stacklevel=3,
        )


def unit_columns(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A factor with its columns scaled to unit norm, and their norms. A column of zeros stays as it is."""
    norms = np.hypot.reduce(np.abs(factor), axis=0)  # squares could overflow
    return factor / np.where(norms > 0, norms, 1), norms


def _checked_factors(factors: Iterable[Any]) -> list[np.ndarray]:
    if not isinstance(factors, list | tuple) or len(factors) < 2:
        raise ValueError("a model needs a list of at least two factor matrices, one for each mode")
    require_order(len(factors))
    matrices = [_checked_matrix(factor, f"the factor of mode {mode}") for mode, factor in enumerate(factors)]
    rank = matrices[0].shape[1]
    for mode, matrix in enumerate(matrices):
        if matrix.shape[1] != rank:
            raise ValueError(f"the factor of mode {mode} has {matrix.shape[1]} columns, but that of mode 0 has {rank}")
    dtype = np.complex128 if any(map(np.iscomplexobj, matrices)) else np.float64
    return [np.array(matrix, dtype=dtype, order="C") for matrix in matrices]


def _checked_matrix(factor: Any, what: str) -> np.ndarray:
    try:
        matrix = np.asarray(factor)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{what} is not a matrix: {error}") from error
    if matrix.dtype.kind not in "biufc":
        raise ValueError(f"{what} holds text or objects, not numbers")
    if matrix.ndim != 2 or matrix.size == 0:
        raise ValueError(f"{what} has shape {matrix.shape}, but must be a matrix with a column per component")
    unusable = ~np.isfinite(matrix) | np.ma.getmask(factor)
    if unusable.any():
        row, column = np.argwhere(unusable)[0]
        raise ValueError(f"{what} has a NaN, infinite or masked entry at index ({row}, {column})")
    return matrix


def _checked_labels(labels: Any, size: int, name: str) -> Labels:
    if labels is None:
        return None
    if len(labels) != size:
        raise ValueError(f"{name} has {len(labels)} labels, but its factor has {size} rows")
    if all(isinstance(label, Numeral) for label in labels):
        return tuple(labels)
    return as_labels(np.asarray(labels))


def _integers(values: Iterable[int], name: str) -> tuple[int, ...]:
    try:
        return tuple(operator.index(value) for value in values)
    except TypeError:
        raise ValueError(f"{name} must be a sequence of integers, not {values!r}") from None


def _check_blocks(factors: list[np.ndarray], sizes: tuple[int, ...], shared: tuple[int, ...]) -> None:
    rank = factors[0].shape[1]
    if sum(sizes) != rank or min(sizes) < 1:
        raise ValueError(f"block_sizes {sizes} must be positive and add up to the {rank} columns")
    if len(set(shared)) < len(shared) or not all(0 <= mode < len(factors) for mode in shared):
        raise ValueError(f"shared_modes {shared} must be distinct modes from 0 to {len(factors) - 1}")
    leaders = np.repeat(np.cumsum((0, *sizes[:-1])), sizes)
    for mode in shared:
        expected = factors[mode][:, leaders]
        if (np.abs(factors[mode] - expected) > 1e-12 * np.abs(expected).max(axis=0)).any():
            raise ValueError(f"mode {mode} is shared, but its columns differ within a block")


def _distinct(names: Iterable[str], taken: set[str]) -> list[str]:
    """The names, with underscores added to any that is taken or repeated."""
    result: list[str] = []
    for name in names:
        while name in taken or name in result:
            name += "_"
        result.append(name)
    return result


def _optional(package: str) -> ModuleType:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ValueError(f"this conversion needs {package}: pip install {package}") from error


def writer_for(path: PathLike) -> Callable[[Model, BinaryIO], None]:
    """The function that writes a model in the format that the extension names."""
    writers = {".npz": _write_npz, ".mat": _write_mat} | dict.fromkeys(_TEXT_EXTENSIONS, _write_text)
    extension = as_path(path).suffix.lower()
    if extension not in writers:
        raise InputError(f"cannot write {path}: a model file's extension must be one of {', '.join(writers)}")
    return writers[extension]


def _extras(model: Model) -> dict[str, Any]:
    """All that a file holds besides the factors."""
    extras: dict[str, Any] = {
        VERSION_KEY: _lowest_version(model),
        "block_sizes": np.array(model.block_sizes or (), dtype=np.int64),
        "shared_modes": np.array(model.shared_modes, dtype=np.int64),
        "metadata": to_json(model.metadata),
    }
    steps = model.preprocessing.arrays() if model.preprocessing else {}
    if steps:
        extras |= {"preprocessing": json.dumps(list(steps)), **steps}
    modes = [
        {"name": name, "labels": labels and list(map(str, labels)), "numeric": isinstance(labels and labels[0], float)}
        for name, labels in zip(model.mode_names, model.labels)
    ]
    if modes or steps:
        extras["modes"] = json.dumps(modes)
    return extras


def _lowest_version(model: Model) -> int:
    if model.preprocessing:
        return 3
    return 2 if model.labels else 1


def _write_npz(model: Model, file: BinaryIO) -> None:
    factors: dict[str, Any] = {f"factor_{mode}": factor for mode, factor in enumerate(model.factors)}
    np.savez(file, **(_extras(model) | factors))


def _write_mat(model: Model, file: BinaryIO) -> None:
    from scipy.io import savemat

    cells = np.fromiter(model.factors, dtype=object, count=len(model.factors))
    # Compression adds a checksum. The factors go last, so that a cut-off file never looks complete.
    savemat(file, _extras(model) | {"factors": cells}, do_compression=True)


def _write_text(model: Model, file: BinaryIO) -> None:
    if model.block_sizes is not None or np.iscomplexobj(model.factors[0]) or model.preprocessing:
        kind = "block term" if model.block_sizes else "centred or scaled" if model.preprocessing else "complex"
        raise InputError(f"ktensor text cannot hold a {kind} model; save it as .npz or .mat")
    _write_ktensor(model.factors, file)


def _write_ktensor(factors: list[np.ndarray], file: BinaryIO) -> None:
    """Write real factors with unit weights, in the 17 digits that give each float back exactly."""
    rank = factors[0].shape[1]
    sizes = " ".join(str(len(factor)) for factor in factors)
    file.write(f"ktensor\n{len(factors)}\n{sizes}\n{rank}\n{' '.join(['1'] * rank)}\n".encode())
    for factor in factors:
        file.write(f"matrix\n2\n{len(factor)} {rank}\n".encode())
        np.savetxt(file, factor, fmt="%.16e")
