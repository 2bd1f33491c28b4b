"""Checks that turn a caller's arguments into clean values, or raise ValueError naming the cause."""

import math
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

_LARGEST_EIGENVALUE = 1e15  # beyond it, mu and mu - 1 are all but the same float


def as_count(value: int, name: str, minimum: int = 0) -> int:
    """An integer that is at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}")
    return int(value)


def as_real(value: float, name: str) -> float:
    """A finite real number."""
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite real number, not {value!r}")
    return float(value)


def as_finite(values: ArrayLike, name: str, *, real: bool = True) -> NDArray:
    """An array of finite doubles, real unless `real` is false."""
    array = np.asarray(values)
    if array.dtype.kind not in ("biuf" if real else "biufc"):
        raise ValueError(f"{name} must hold {'real ' if real else ''}numbers, not {array.dtype}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def as_spectrum(eigenvalues: ArrayLike) -> NDArray:
    """A nonempty vector of finite complex numbers."""
    spectrum = np.atleast_1d(as_finite(eigenvalues, "eigenvalues", real=False))
    if spectrum.ndim != 1 or spectrum.size == 0:
        raise ValueError(f"eigenvalues must be a nonempty vector, not of shape {spectrum.shape}")
    if np.abs(spectrum).max() > _LARGEST_EIGENVALUE:
        raise ValueError(f"eigenvalues must not exceed {_LARGEST_EIGENVALUE:g} in modulus")
    return spectrum.astype(complex)


def as_square(matrix: ArrayLike, name: str, *, real: bool = True) -> NDArray:
    """A finite, dense, square matrix."""
    array = as_finite(matrix, name, real=real)
    _require_square(array.shape, name)
    return array


def as_operator(operator: ArrayLike | LinearOperator, name: str) -> LinearOperator:
    """A real square linear operator, from an operator, a sparse matrix or an array."""
    wrapped = aslinearoperator(operator if is_operator(operator) else as_square(operator, name))
    _require_square(wrapped.shape, name)
    if wrapped.dtype.kind == "c":
        raise ValueError(f"{name} must be real, not {wrapped.dtype}")
    return wrapped


def is_operator(matrix: object) -> bool:
    """Whether a matrix is to be reached through its products alone."""
    return hasattr(matrix, "matvec") or issparse(matrix)


def _require_square(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(f"{name} must be a nonempty square matrix, not of shape {shape}")
