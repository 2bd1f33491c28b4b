"""An array that remembers where it was read from."""

from typing import Any

import numpy as np

from cpanalysis.source import Axis, Source, axes_of, broadcast_axes, indexed_axes


def _on_plain_array(name: str) -> Any:
    def method(self: np.ndarray, *args: Any, **kwargs: Any) -> Any:
        return getattr(np.asarray(self), name)(*args, **kwargs)

    method.__doc__ = getattr(np.ndarray, name).__doc__
    return method


class Tensor(np.ndarray):
    """A float64 or complex128 array, with NaN for missing entries and one more attribute, `source`.

    Copies and pickles keep the source. Entrywise arithmetic, slices and transposes keep the names and labels that
    still hold, and the warnings. A result with no name or label left is a plain array.

    Args:
        array: The values, which are not copied.
        source: Their origin, with the names and labels of the modes.

    Example:
        >>> tensor = Tensor(np.ones((2, 3)), Source(None, "array", None, (2, 3), 0, labels=(("a", "b"), None)))
        >>> (tensor[1:] / 2).source.labels
        (('b',), None)
    """

    source: Source

    def __new__(cls, array: np.ndarray, source: Source) -> "Tensor":
        tensor = np.asarray(array).view(cls)
        tensor.source = source
        return tensor

    def __array_finalize__(self, parent: Any) -> None:
        # Whatever else NumPy derives from a tensor must not inherit labels that could be wrong.
        self.source = Source(None, "array", None, self.shape, None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if array is self:  # an operation in place
            return self
        if return_scalar or context is None or context[0].signature:  # a reduction, or a product of matrices
            return array[()] if return_scalar else np.asarray(array)
        return self._entrywise(array, context[1])

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        result = super().__array_function__(func, types, args, kwargs)
        if func in (np.where, np.nan_to_num, np.round) and isinstance(result, np.ndarray) and result is not self:
            return self._entrywise(result, args)
        if func in (np.delete, np.take) and len(args) > 1 and args[0] is self:
            axis = args[2] if len(args) > 2 else kwargs.get("axis")
            if axis is not None and kwargs.keys() <= {"axis"} and len(args) < 4:
                key = (slice(None),) * (axis % self.ndim) + (func(np.arange(self.shape[axis]), args[1]),)
                return self._derived(result, indexed_axes(self._labelled, key))
        return result

    @property
    def _labelled(self) -> Source:
        """The source, unless the shape has since been changed in place."""
        return self.source if self.source.shape == self.shape else Source(None, "array", None, self.shape, None)

    def _entrywise(self, array: Any, operands: Any) -> Any:
        sources = [operand._labelled for operand in operands if isinstance(operand, Tensor)]
        return self._derived(np.asarray(array), broadcast_axes(sources, array.shape))

    def _derived(self, array: Any, axes: list[Axis] | None) -> Any:
        if not axes or not any(map(any, axes)) or array.dtype.kind not in "fc":
            return array
        (names, labels), caveats = zip(*axes), self.source.warnings
        return Tensor(array, Source(None, "array", None, array.shape, None, names, labels, caveats, caveats))

    def __getitem__(self, key: Any) -> Any:
        part = np.asarray(self)[key]
        return self._derived(part, indexed_axes(self._labelled, key) if np.ndim(part) else None)

    def transpose(self, *args: Any, **kwargs: Any) -> Any:
        """The array with its modes, and their labels, in another order."""
        order = np.empty(range(self.ndim)).transpose(*args, **kwargs).shape  # an empty array, whose sizes are its modes
        return self._derived(np.asarray(self).transpose(order), [axes_of(self._labelled)[mode] for mode in order])

    def swapaxes(self, *args: Any, **kwargs: Any) -> Any:
        """The array with two of its modes, and their labels, exchanged."""
        return self.transpose(np.empty(range(self.ndim)).swapaxes(*args, **kwargs).shape)

    def sort(self, *args: Any, **kwargs: Any) -> None:
        """Sort in place, after which the labels no longer hold."""
        np.asarray(self).sort(*args, **kwargs)
        self.__array_finalize__(None)

    def copy(self, order: Any = "K") -> "Tensor":
        """A copy with the same source."""
        return Tensor(np.asarray(self).copy(order), self.source)

    def __copy__(self) -> "Tensor":
        return self.copy()

    def __deepcopy__(self, memo: Any) -> "Tensor":
        return self.copy()

    argmax = _on_plain_array("argmax")
    argmin = _on_plain_array("argmin")
    astype = _on_plain_array("astype")
    flatten = _on_plain_array("flatten")
    ravel = _on_plain_array("ravel")
    reshape = _on_plain_array("reshape")
    squeeze = _on_plain_array("squeeze")
    take = _on_plain_array("take")

    @property
    def T(self) -> Any:
        """The transpose."""
        return self.transpose()
