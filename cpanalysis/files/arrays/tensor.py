"""An array that remembers where it was read from."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cpanalysis.source import Source


def _on_plain_array(name: str) -> Any:
    def method(self: np.ndarray, *args: Any, **kwargs: Any) -> Any:
        return getattr(np.asarray(self), name)(*args, **kwargs)

    method.__doc__ = getattr(np.ndarray, name).__doc__
    return method


class Tensor(np.ndarray):
    """A float64 or complex128 array, with NaN for missing entries and one more attribute, `source`.

    Copies and pickles keep the source. Slices, transposes and the results of arithmetic are plain
    arrays, because the labels may no longer describe them.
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
        return array[()] if return_scalar else np.asarray(array)

    def __reduce_ex__(self, protocol: Any) -> tuple[Callable[..., "Tensor"], tuple[np.ndarray, Source]]:
        return Tensor, (np.asarray(self), self.source)

    def copy(self, order: Any = "K") -> "Tensor":
        """A copy with the same source."""
        return Tensor(np.asarray(self).copy(order), self.source)

    def __copy__(self) -> "Tensor":
        return self.copy()

    def __deepcopy__(self, memo: Any) -> "Tensor":
        return self.copy()

    __getitem__ = _on_plain_array("__getitem__")
    argmax = _on_plain_array("argmax")
    argmin = _on_plain_array("argmin")
    astype = _on_plain_array("astype")
    flatten = _on_plain_array("flatten")
    ravel = _on_plain_array("ravel")
    reshape = _on_plain_array("reshape")
    squeeze = _on_plain_array("squeeze")
    swapaxes = _on_plain_array("swapaxes")
    take = _on_plain_array("take")
    transpose = _on_plain_array("transpose")

    @property
    def T(self) -> Any:
        """The transpose, as a plain array."""
        return self.transpose()
