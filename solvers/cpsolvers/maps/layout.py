"""A map's state, an array or a nest of tuples, lists and dicts of arrays, as one flat real vector."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from cpsolvers.arrays import EPS, Array


class ArrayLayout:
    """One array. A complex one is flattened to interleaved real and imaginary parts."""

    def __init__(self, state: Any, name: str) -> None:
        array = np.asarray(state)
        if array.dtype.kind not in "biufc" or array.size == 0:
            raise ValueError(f"{name} must be a non-empty array of numbers")
        self.shape, self._name = array.shape, name
        self.dtype = np.dtype(np.complex128 if array.dtype.kind == "c" else np.float64)
        self._own_dtype = array.dtype if array.dtype.kind in "fc" else self.dtype
        self.is_complex = np.full(array.size, array.dtype.kind == "c")
        """For each entry."""

    def flatten(self, state: Any, name: str) -> Array:
        """A fresh flat real copy."""
        array = np.asarray(state)
        if array.dtype.kind not in "biufc":
            raise ValueError(f"{name} must be an array of numbers, not of {array.dtype}")
        if array.shape != self.shape:
            raise ValueError(f"{name} has shape {array.shape}, but {self._name} has shape {self.shape}")
        if array.dtype.kind == "c" and self.dtype.kind != "c":
            raise ValueError(f"{name} is complex but {self._name} is real; start from a complex x0")
        return np.array(array, self.dtype, order="C").reshape(-1).view(np.float64)

    def restore(self, x: Array, narrow: bool = False) -> Any:
        """A fresh state, so that a q that works in place does no harm: in doubles, or if `narrow` in x0's own type."""
        array = np.array(x, np.float64).view(self.dtype).reshape(self.shape)
        return array.astype(self._own_dtype) if narrow else array

    def precision(self, state: Any) -> float:
        """The rounding unit of the coarsest type in a state."""
        dtype = np.asarray(state).dtype
        return max(EPS, float(np.finfo(dtype).eps)) if dtype.kind in "fc" else EPS


class NestedLayout:
    """Parts side by side, in the order of x0."""

    def __init__(self, state: Any, name: str) -> None:
        self._kind, self._name = dict if isinstance(state, Mapping) else type(state), name
        self._parts = {key: layout_of(part, f"{name}[{key!r}]") for key, part in _items(state).items()}
        if not self._parts:
            raise ValueError(f"{name} must be a non-empty array of numbers")
        self.is_complex: Array = np.concatenate([part.is_complex for part in self._parts.values()])
        self._ends = np.cumsum([(1 + part.is_complex).sum() for part in self._parts.values()])[:-1]

    def flatten(self, state: Any, name: str) -> Array:
        given = _items(state)
        if given.keys() != self._parts.keys():
            found = f"has the parts {list(given)}" if given else f"is of type {type(state).__name__}"
            raise ValueError(f"{self._name} has the parts {list(self._parts)}, but {name} {found}")
        return np.concatenate([part.flatten(given[key], f"{name}[{key!r}]") for key, part in self._parts.items()])

    def restore(self, x: Array, narrow: bool = False) -> Any:
        parts = [part.restore(piece, narrow) for part, piece in zip(self._parts.values(), np.split(x, self._ends))]
        if self._kind is dict:
            return dict(zip(self._parts, parts))
        return self._kind(*parts) if hasattr(self._kind, "_fields") else self._kind(parts)

    def precision(self, state: Any) -> float:
        return max(part.precision(state[key]) for key, part in self._parts.items())


def layout_of(state: Any, name: str = "x0") -> ArrayLayout | NestedLayout:
    """A plain list or tuple that NumPy can stack is one array, as it is to NumPy."""
    if isinstance(state, Mapping) or hasattr(state, "_fields"):
        return NestedLayout(state, name)
    if not isinstance(state, list | tuple):
        return ArrayLayout(state, name)
    with suppress(ValueError):
        return ArrayLayout(state, name)
    return NestedLayout(state, name)


def _items(state: Any) -> dict[Any, Any]:
    if isinstance(state, Mapping):
        return dict(state)
    return dict(enumerate(state)) if isinstance(state, list | tuple) else {}
