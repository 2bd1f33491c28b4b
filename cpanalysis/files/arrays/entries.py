"""A tensor as a list of its entries, and the one step that makes an array of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array

from cpanalysis.file_errors import InputError
from cpanalysis.files.arrays.conversion import check_shape
from cpanalysis.limits import LimitError, require_memory
from cpanalysis.wording import by, option

# A stored entry of a sparse array costs about as much as so many of a dense one, and small arrays cost nothing.
_SPARSE_COST, _SPARSE_FROM = 50, 10**6


@dataclass(frozen=True)
class Entries:
    """Values and their places.

    Attributes:
        indices: For each mode, the whole numbers that index the entries, counted from 0.
        absent: The value of an entry that is not listed.
        where: Names an entry's place in the file, for messages.
    """

    indices: Sequence[np.ndarray]
    values: np.ndarray
    shape: tuple[int, ...]
    absent: float = 0.0
    where: Callable[[int], str] = lambda row: f"entry {row + 1}"

    def __post_init__(self) -> None:
        check_shape(self.shape)
        for mode, (index, size) in enumerate(zip(self.indices, self.shape)):
            inside = (index >= 0) & (index < size)
            if index.dtype.kind not in "iu":
                inside &= index == np.floor(index)
            if not inside.all():
                row = int(inside.argmin())
                raise InputError(f"{self.where(row)}: the index of mode {mode} is outside the shape {by(self.shape)}")

    def dense(self) -> np.ndarray:
        """The whole array, which may share its memory with `values`. Two entries in one place are refused."""
        size = math.prod(self.shape)
        try:
            require_memory(size * self.values.itemsize, f"the dense {by(self.shape)} tensor")
        except LimitError as error:
            raise LimitError(
                f"{error}; {option('sparse', True)} keeps only its entries, with zeros for the rest"
            ) from None
        positions: np.ndarray = np.zeros(len(self.values), np.int32 if size < 2**31 else np.int64)
        for index, length in zip(self.indices, self.shape):
            positions *= length
            np.add(positions, index, out=positions, casting="unsafe")
        if len(positions) == size and _ascend(positions):
            return np.ascontiguousarray(self.values).reshape(self.shape)
        refuse_repeats(positions, self.where)
        array = np.full(size, self.absent, self.values.dtype)
        array[positions] = self.values
        return array.reshape(self.shape)

    @property
    def are_few(self) -> bool:
        """Whether a sparse array means the same, and is much the cheaper to fit."""
        is_worth_it = math.prod(self.shape) > max(_SPARSE_FROM, _SPARSE_COST * len(self.values))
        return is_worth_it and self.absent == 0 and not np.isnan(self.values).any()

    def sparse(self) -> coo_array:
        """The sparse array, in which absent entries are zeros. Two entries in one place are refused."""
        indices = tuple(index if index.dtype.kind == "i" else index.astype(np.int64) for index in self.indices)
        if len(self.values):
            refuse_repeats(row_keys(indices), self.where)
        return coo_array((self.values, indices), self.shape)


def refuse_repeats(keys: np.ndarray, where: Callable[[int], str]) -> None:
    """Name the earliest key to occur a second time, if any does."""
    if has_repeats(keys):
        is_repeat = np.ones(len(keys), bool)
        is_repeat[np.unique(keys, return_index=True)[1]] = False
        second = int(np.argmax(is_repeat))
        first = int(np.argmax(keys == keys[second]))
        raise InputError(f"duplicate entry: {where(first)} and {where(second)} have the same indices")


def _ascend(keys: np.ndarray) -> bool:
    return bool((keys[1:] > keys[:-1]).all())


def has_repeats(keys: np.ndarray) -> bool:
    if _ascend(keys):
        return False
    ordered = np.sort(keys)
    return bool((ordered[1:] == ordered[:-1]).any())


def row_keys(indices: Sequence[np.ndarray]) -> np.ndarray:
    """One integer per row that stands for its indices in these modes, however large their product."""
    keys = indices[0].astype(np.int64)
    for index in indices[1:]:
        size = int(index.max()) + 1
        if (int(keys.max()) + 1) * size >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * size + index
    return keys
