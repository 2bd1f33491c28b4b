"""A map's state as one flat real vector.

A state is an array, or a nest of tuples, lists, dicts and models of arrays. Its `Layout` flattens it and restores it.
Some iterations settle only up to a sign or a phase, as the power method does at a negative eigenvalue. An `Alignment`
undoes such changes.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, fields, is_dataclass
from numbers import Integral
from typing import Any

import numpy as np

from cpanalysis.maps.noise import Map
from cpsolvers.engine import EPS, Array, norm

# The packages whose models keep their arrays in attributes, as a dataclass does. `types` has `SimpleNamespace`.
_MODELS_FROM = ("tensorly", "pyttb", "types")


class Layout(ABC):
    """Where the parts of a state lie in the flat vector. A `name` is what messages call a state."""

    is_complex: Array
    """For each entry of the state, whether it takes two places, for its real and its imaginary part."""

    @property
    def length(self) -> int:
        """The length of the flat vector."""
        return int((1 + self.is_complex).sum())

    @property
    @abstractmethod
    def arrays(self) -> list["ArrayLayout"]:
        """The arrays of the state, in their order in the flat vector."""

    @abstractmethod
    def flatten(self, state: Any, name: str) -> Array:
        """A fresh flat real copy of a state, or a ValueError if it has another form."""

    @abstractmethod
    def restore(self, x: Array, narrow: bool = False) -> Any:
        """A fresh state, so that a q that works in place does no harm: in doubles, or if `narrow` in x0's own type."""

    @abstractmethod
    def precision(self, state: Any) -> float:
        """The rounding unit of the coarsest type in a state."""

    def fits(self, state: Any) -> bool:
        """Whether a state has this form."""
        try:
            self.flatten(state, "q(x)")
        except ValueError:
            return False
        return True


def layout_of(state: Any, *, stack: bool = True, image: Any = None) -> Layout:
    """The layout of x0. With `stack`, a plain list or tuple that NumPy can stack is one array, as it is to NumPy.

    Where x0 has a constant, such as weights of None, and its `image` under q has numbers, these are unknowns too.
    """
    layout = _part_layout(state, "x0", stack, image, in_model=False)
    if not layout.arrays:
        raise ValueError("x0 must be a non-empty array of numbers, or hold some")
    return layout


def _part_layout(state: Any, name: str, stack: bool, image: Any, in_model: bool) -> Layout:
    """Inside a model, lists stay lists, and whatever is neither a float nor an array is a constant."""
    if isinstance(state, Mapping) or hasattr(state, "_fields") or _is_model(state):
        return NestedLayout(state, name, stack, image, in_model)
    if isinstance(state, list | tuple):
        if stack and not in_model and not any(map(_is_model, state)):
            with suppress(ValueError):
                return ArrayLayout(state, name)
        return NestedLayout(state, name, stack, image, in_model)

    is_array = hasattr(state, "__array__") and not isinstance(state, Integral)
    is_unknown = is_array or isinstance(state, float | complex)
    is_constant = state is None or isinstance(state, str) or (in_model and not is_unknown)
    if not is_constant:
        return ArrayLayout(state, name)
    if image is None:
        return ConstantLayout(state, name)
    return _part_layout(image, name, stack=False, image=None, in_model=True)


class ArrayLayout(Layout):
    """One array. A complex one is flattened to interleaved real and imaginary parts."""

    def __init__(self, state: Any, name: str) -> None:
        array = np.asarray(state)
        if array.dtype.kind not in "biufc" or array.size == 0:
            raise ValueError(f"{name} must be a non-empty array of numbers")
        self._name = name
        self.shape = array.shape
        self.dtype = np.dtype(np.complex128 if array.dtype.kind == "c" else np.float64)
        self._own_dtype = array.dtype if array.dtype.kind in "fc" else self.dtype
        self.is_complex = np.full(array.size, array.dtype.kind == "c")

    @property
    def arrays(self) -> list["ArrayLayout"]:
        return [self]

    def flatten(self, state: Any, name: str) -> Array:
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
        array = np.array(x, np.float64).view(self.dtype).reshape(self.shape)
        return array.astype(self._own_dtype) if narrow else array

    def precision(self, state: Any) -> float:
        dtype = np.asarray(state).dtype
        return max(EPS, float(np.finfo(dtype).eps)) if dtype.kind in "fc" else EPS


class ConstantLayout(Layout):
    """A part that holds no unknown, such as None, a name or a model's rank. q gets it as x0 has it."""

    is_complex = np.empty(0, bool)

    def __init__(self, value: Any, name: str) -> None:
        self._value = value
        self._name = name

    @property
    def arrays(self) -> list[ArrayLayout]:
        return []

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


class NestedLayout(Layout):
    """Parts side by side, in the order of x0."""

    def __init__(self, state: Any, name: str, stack: bool, image: Any, in_model: bool) -> None:
        self._name = name
        self._kind = dict if isinstance(state, Mapping) else type(state)
        self._model: Any = copy(state) if _is_model(state) else None
        """x0, if its parts are attributes."""
        images = self._matched(image)
        in_model = in_model or self._model is not None
        self._parts = {
            key: _part_layout(part, self._named(name, key), stack, images.get(key), in_model)
            for key, part in _items(state).items()
        }
        parts = self._parts.values()
        self.is_complex = np.concatenate([np.empty(0, bool), *(part.is_complex for part in parts)])
        self._ends = np.cumsum([part.length for part in parts], dtype=int)[:-1]

    @property
    def arrays(self) -> list[ArrayLayout]:
        return [array for part in self._parts.values() for array in part.arrays]

    def flatten(self, state: Any, name: str) -> Array:
        given = self._matched(state)
        if given.keys() != self._parts.keys():
            found = f"has the parts {list(given)}" if given else f"is of type {type(state).__name__}"
            raise ValueError(f"{self._name} has the parts {list(self._parts)}, but {name} {found}")
        pieces = (part.flatten(given[key], self._named(name, key)) for key, part in self._parts.items())
        return np.concatenate([np.empty(0), *pieces])

    def restore(self, x: Array, narrow: bool = False) -> Any:
        pieces = np.split(x, self._ends)
        parts = [part.restore(piece, narrow) for part, piece in zip(self._parts.values(), pieces)]
        if self._model is not None:
            model = copy(self._model)  # A constructor might check or normalize what it is given.
            for key, part in zip(self._parts, parts):
                object.__setattr__(model, key, part)
            return model
        if self._kind is dict:
            return dict(zip(self._parts, parts))
        if hasattr(self._kind, "_fields"):
            return self._kind(*parts)
        return self._kind(parts)

    def precision(self, state: Any) -> float:
        given = self._matched(state)
        return max((part.precision(given[key]) for key, part in self._parts.items()), default=EPS)

    def _named(self, name: str, key: Any) -> str:
        return f"{name}[{key!r}]" if self._model is None else f"{name}.{key}"

    def _matched(self, state: Any) -> dict[Any, Any]:
        """The parts of a state by their keys in x0. A tuple and a model that unpacks like it are interchangeable."""
        if self._model is None and _is_model(state) and hasattr(state, "__iter__"):
            return dict(enumerate(state))
        if isinstance(state, list | tuple) and hasattr(self._model, "__iter__") and len(state) == len([*self._model]):
            replacements = {id(old): new for old, new in zip(self._model, state)}
            return {key: replacements.get(id(part), part) for key, part in _items(self._model).items()}
        return _items(state)


def _is_model(state: Any) -> bool:
    packages = (kind.__module__.partition(".")[0] for kind in type(state).__mro__)
    return is_dataclass(state) or any(package in _MODELS_FROM for package in packages)


def _items(state: Any) -> dict[Any, Any]:
    if is_dataclass(state):
        return {field.name: getattr(state, field.name) for field in fields(state)}
    if _is_model(state):
        return {key: getattr(state, key) for key in getattr(state, "__slots__", None) or vars(state)}
    if isinstance(state, Mapping):
        return dict(state)
    if isinstance(state, list | tuple):
        return dict(enumerate(state))
    return {}


# Alignment is worth having where it removes all but this share of a step.
_LEFT_OVER = 0.3
# What holds exactly for a symmetry of q must hold to this relative accuracy, which single precision can meet.
_SYMMETRY_TOLERANCE = 1e-4

Axes = tuple[int, ...]


@dataclass(frozen=True)
class Alignment:
    """Turns a flat state towards another. In each array, the entries along its `axes` share one sign or phase."""

    arrays: list[ArrayLayout]
    axes: list[Axes | None]

    def __call__(self, x: Array, target: Array) -> Array:
        turned = map(_turned, _split(self.arrays, x), _split(self.arrays, target), self.axes)
        return np.concatenate([array.flatten(part, "q(x)") for array, part in zip(self.arrays, turned)])


def alignment_at(q: Map, layout: Layout, x: Array, image: Array) -> Alignment | None:
    """The alignment under which the step from x nearly vanishes, if there is one and q has that symmetry.

    q must also normalize something that it turns, as an iteration for directions does. That sets it apart from an
    odd map that overshoots into a cycle between x and -x.
    """
    arrays = layout.arrays
    image_parts = _split(arrays, image)
    align = Alignment(arrays, list(map(_best_axes, image_parts, _split(arrays, x))))
    aligned = align(image, x)
    if not norm(aligned - x) < _LEFT_OVER * norm(image - x):
        return None

    following = q(image)
    parts_from_half = _split(arrays, q(x / 2))
    asymmetry = norm(align(q(aligned), following) - following)
    normalizes = any(
        axes and part.size > 1 and abs(np.linalg.norm(from_half) / np.linalg.norm(part) - 1) <= _SYMMETRY_TOLERANCE
        for axes, part, from_half in zip(align.axes, image_parts, parts_from_half)
    )
    return align if normalizes and asymmetry <= _SYMMETRY_TOLERANCE * norm(following) else None


def _best_axes(part: Array, target: Array) -> Axes | None:
    """None, or the axes of the whole array, of its columns or of its rows. A finer choice must be clearly better."""
    whole = tuple(range(part.ndim))
    choices = (whole, whole[:-1], whole[1:]) if part.ndim > 1 else (whole,)
    best = None
    least_gap = np.linalg.norm(part - target)
    for axes in choices:
        gap = np.linalg.norm(_turned(part, target, axes) - target)
        if gap < _LEFT_OVER * least_gap:
            best = axes
            least_gap = gap
    return best


def _turned(part: Array, target: Array, axes: Axes | None) -> Array:
    if axes is None:
        return part
    overlap = (part.conj() * target).sum(axis=axes, keepdims=True)
    return part * np.where(overlap == 0, 1, np.sign(overlap))


def _split(arrays: list[ArrayLayout], x: Array) -> list[Array]:
    ends = np.cumsum([array.length for array in arrays])[:-1]
    return [array.restore(piece) for array, piece in zip(arrays, np.split(x, ends))]
