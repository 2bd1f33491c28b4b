"""A map's state as one flat real vector. It is an array, or a nest of tuples, lists, dicts and models of arrays.

Iterations that settle only up to a sign or a phase, as the power method does at a negative eigenvalue.
"""

from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, fields, is_dataclass
from numbers import Integral
from typing import Any

import numpy as np

from cpanalysis.maps.scaling import Map
from cpsolvers.engine import EPS, Array, norm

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


# Alignment is worth having where it removes all but this share of a step.
_LEFT_OVER = 0.3
# What holds exactly for a symmetry of q must hold to this relative accuracy, which single precision can meet.
_EXACT = 1e-4

Axes = tuple[int, ...]


@dataclass(frozen=True)
class Alignment:
    """Turns a flat state towards another. In each array, the entries along its `axes` share one sign or phase."""

    arrays: list[ArrayLayout]
    axes: list[Axes | None]

    def __call__(self, x: Array, target: Array) -> Array:
        turned = map(_turned, _split(self.arrays, x), _split(self.arrays, target), self.axes)
        return np.concatenate([array.flatten(part, "q(x)") for array, part in zip(self.arrays, turned)])


def alignment_at(q: Map, layout: Any, x: Array, image: Array) -> Alignment | None:
    """The alignment under which the step from x nearly vanishes, if there is one and q has that symmetry.

    q must also normalize something that it turns, as an iteration for directions does. That sets it apart from an
    odd map that overshoots into a cycle between x and -x.
    """
    arrays = layout.arrays
    axes = list(map(_best_axes, _split(arrays, image), _split(arrays, x)))
    aligned = (found := Alignment(arrays, axes))(image, x)
    if not norm(aligned - x) < _LEFT_OVER * norm(image - x):
        return None
    following, from_half = q(image), q(x / 2)
    is_symmetry = norm(found(q(aligned), following) - following) <= _EXACT * norm(following)
    normalizes = any(
        along and own.size > 1 and abs(np.linalg.norm(other) / np.linalg.norm(own) - 1) <= _EXACT
        for along, own, other in zip(axes, _split(arrays, image), _split(arrays, from_half))
    )
    return found if is_symmetry and normalizes else None


def _best_axes(part: Array, target: Array) -> Axes | None:
    """None, or those of the whole array, of its columns or of its rows. A finer choice must be clearly better."""
    every, best, least = tuple(range(part.ndim)), None, np.linalg.norm(part - target)
    for axes in (every, every[:-1], every[1:]) if part.ndim > 1 else (every,):
        if (gap := np.linalg.norm(_turned(part, target, axes) - target)) < _LEFT_OVER * least:
            best, least = axes, gap
    return best


def _turned(part: Array, target: Array, axes: Axes | None) -> Array:
    if axes is None:
        return part
    overlap = (part.conj() * target).sum(axis=axes, keepdims=True)
    return part * np.where(overlap == 0, 1, np.sign(overlap))


def _split(arrays: list[ArrayLayout], x: Array) -> list[Array]:
    ends = np.cumsum([(1 + array.is_complex).sum() for array in arrays])[:-1]
    return [array.restore(piece) for array, piece in zip(arrays, np.split(x, ends))]
