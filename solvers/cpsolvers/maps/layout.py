"""A map's state as one flat real vector. It is an array, or a nest of tuples, lists, dicts and models of arrays."""

from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import fields, is_dataclass
from numbers import Integral
from typing import Any

import numpy as np

from cpsolvers.arrays import EPS, Array

# The packages whose models keep their arrays in attributes, as a dataclass does. `types` has `SimpleNamespace`.
_MODELS_FROM = ("tensorly", "pyttb", "types")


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

    @property
    def arrays(self) -> list["ArrayLayout"]:
        """The arrays of the state, in their order in the flat vector."""
        return [self]

    def flatten(self, state: Any, name: str) -> Array:
        """A fresh flat real copy."""
        array = np.asarray(state)
        if array.dtype.kind not in "biufc":
            found = "None" if state is None else f"of {array.dtype}"
            raise ValueError(f"{name} must be an array of numbers, not {found}")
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


class ConstantLayout:
    """A part that holds no unknown, such as None, a name or a model's rank. q gets it as x0 has it."""

    is_complex, arrays = np.empty(0, bool), ()

    def __init__(self, value: Any, name: str) -> None:
        self._value, self._name = value, name

    def flatten(self, state: Any, name: str) -> Array:
        if isinstance(self._value, Integral | None) and not (np.ndim(state) == 0 and state == self._value):
            raise ValueError(
                f"{self._name} is {self._value!r}, which counts as a constant, but q changes it in {name}. "
                "Make it a float if it is an unknown, and leave it out of the state if it is a counter"
            )
        return np.empty(0)

    def restore(self, x: Array, narrow: bool = False) -> Any:
        return self._value

    def precision(self, state: Any) -> float:
        return EPS


class NestedLayout:
    """Parts side by side, in the order of x0."""

    _model: Any = None
    """x0, if its parts are attributes."""

    def __init__(self, state: Any, name: str, stack: bool, image: Any, in_model: bool) -> None:
        self._kind, self._name = dict if isinstance(state, Mapping) else type(state), name
        self._model, self._parts = copy(state) if _is_model(state) else None, {}
        images, in_model = self._matched(image), in_model or self._model is not None
        for key, part in _items(state).items():
            self._parts[key] = _part_layout(part, self._named(name, key), stack, images.get(key), in_model)
        self.is_complex: Array = np.concatenate([np.empty(0, bool), *(p.is_complex for p in self._parts.values())])
        self._ends = np.cumsum([(1 + part.is_complex).sum() for part in self._parts.values()], dtype=int)[:-1]

    @property
    def arrays(self) -> list[ArrayLayout]:
        return [array for part in self._parts.values() for array in part.arrays]

    def _named(self, name: str, key: Any) -> str:
        return f"{name}[{key!r}]" if self._model is None else f"{name}.{key}"

    def _matched(self, state: Any) -> dict[Any, Any]:
        """The parts of a state by their keys in x0. A tuple and a model that unpacks like it are interchangeable."""
        if self._model is None and _is_model(state) and hasattr(state, "__iter__"):
            return dict(enumerate(state))
        if isinstance(state, list | tuple) and hasattr(self._model, "__iter__") and len(state) == len([*self._model]):
            own, given = _items(self._model), {id(old): new for old, new in zip(self._model, state)}
            return {key: given.get(id(part), part) for key, part in own.items()}
        return _items(state)

    def flatten(self, state: Any, name: str) -> Array:
        given = self._matched(state)
        if given.keys() != self._parts.keys():
            found = f"has the parts {list(given)}" if given else f"is of type {type(state).__name__}"
            raise ValueError(f"{self._name} has the parts {list(self._parts)}, but {name} {found}")
        pieces = (part.flatten(given[key], self._named(name, key)) for key, part in self._parts.items())
        return np.concatenate([np.empty(0), *pieces])

    def restore(self, x: Array, narrow: bool = False) -> Any:
        parts = [part.restore(piece, narrow) for part, piece in zip(self._parts.values(), np.split(x, self._ends))]
        if self._model is not None:
            model = copy(self._model)  # a constructor might check or normalize what it is given
            for key, part in zip(self._parts, parts):
                object.__setattr__(model, key, part)
            return model
        if self._kind is dict:
            return dict(zip(self._parts, parts))
        return self._kind(*parts) if hasattr(self._kind, "_fields") else self._kind(parts)

    def precision(self, state: Any) -> float:
        given = self._matched(state)
        return max((part.precision(given[key]) for key, part in self._parts.items()), default=EPS)


def layout_of(state: Any, *, stack: bool = True, image: Any = None) -> Any:
    """The layout of x0. With `stack`, a plain list or tuple that NumPy can stack is one array, as it is to NumPy.

    Where x0 has a constant, such as weights of None, and its `image` under q has numbers, these are unknowns too.
    """
    if not (layout := _part_layout(state, "x0", stack, image, False)).arrays:
        raise ValueError("x0 must be a non-empty array of numbers, or hold some")
    return layout


def _part_layout(state: Any, name: str, stack: bool, image: Any, in_model: bool) -> Any:
    """Inside a model, lists stay lists, and whatever is neither a float nor an array is a constant."""
    if isinstance(state, Mapping) or hasattr(state, "_fields") or _is_model(state):
        return NestedLayout(state, name, stack, image, in_model)
    if isinstance(state, list | tuple):
        if stack and not in_model and not any(map(_is_model, state)):
            with suppress(ValueError):
                return ArrayLayout(state, name)
        return NestedLayout(state, name, stack, image, in_model)
    is_number = isinstance(state, float | complex) or (hasattr(state, "__array__") and not isinstance(state, Integral))
    if state is None or isinstance(state, str) or (in_model and not is_number):
        return ConstantLayout(state, name) if image is None else _part_layout(image, name, False, None, True)
    return ArrayLayout(state, name)


def _is_model(state: Any) -> bool:
    kinds = type(state).__mro__
    return is_dataclass(state) or any(kind.__module__.partition(".")[0] in _MODELS_FROM for kind in kinds)


def _items(state: Any) -> dict[Any, Any]:
    if is_dataclass(state):
        return {field.name: getattr(state, field.name) for field in fields(state)}
    if _is_model(state):
        return {key: getattr(state, key) for key in getattr(state, "__slots__", None) or vars(state)}
    if isinstance(state, Mapping):
        return dict(state)
    return dict(enumerate(state)) if isinstance(state, list | tuple) else {}
