"""An array in a file, known by name and shape before it is read, and the choice among several."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cpanalysis.file_errors import InputError
from cpanalysis.files.arrays.conversion import NUMERIC_KINDS, as_float
from cpanalysis.files.arrays.entries import Entries
from cpanalysis.files.arrays.lazy import Window
from cpanalysis.limits import require_memory
from cpanalysis.source import Labels
from cpanalysis.wording import by, listing, option


@dataclass(frozen=True)
class Variable:
    """One array that a file offers.

    `window` is set if the array can also be read in parts, and `entries` if the file lists them one by one.
    `tally` gives the notes that count what the reading has done, so it is asked afterwards.
    """

    name: str | None
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[], np.ndarray]
    window: Window | None = None
    in_memory: bool = False
    mode_names: tuple[str, ...] = ()
    labels: tuple[Labels, ...] = ()
    notes: tuple[str, ...] = ()
    entries: Callable[[], Entries] | None = None
    tally: Callable[[], Sequence[str]] = tuple

    @classmethod
    def holding(cls, name: str | None, array: np.ndarray, **details: Any) -> "Variable":
        """A variable whose values have been read already."""
        return cls(name, array.shape, array.dtype, lambda: array, in_memory=True, **details)

    @classmethod
    def listing(cls, name: str | None, entries: Entries, **details: Any) -> "Variable":
        """A variable whose entries have been read, and are spread over a dense array only on demand."""
        return cls(
            name, entries.shape, entries.values.dtype, entries.dense, in_memory=True, entries=lambda: entries, **details
        )

    def noting(self, *notes: str) -> "Variable":
        return replace(self, notes=(*self.notes, *notes))

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in NUMERIC_KINDS

    @property
    def nbytes(self) -> int:
        """The memory needed to read the stored values and convert them."""
        converted = {"f8": 0, "c16": 0, "c8": 16}.get(self.dtype.str[1:], 8)
        return 0 if self.in_memory else math.prod(self.shape) * (self.dtype.itemsize + converted)

    def stored(self) -> np.ndarray:
        """The values, in the type that the file gives them."""
        require_memory(self.nbytes, f"the {by(self.shape)} array")
        return self.fetch()

    def read(self) -> np.ndarray:
        """The values, as float64 or complex128."""
        return as_float(self.stored())

    def __str__(self) -> str:
        return f"{self.name} ({by(self.shape) if self.is_numeric else 'not numbers'})"


def choose(
    variables: Sequence[Variable], name: str | None, suits: Callable[[tuple[int, ...]], bool], what: str, hint: str = ""
) -> Variable:
    """The variable called `name`, or else the only one, or else the only one whose shape suits."""
    if not variables:
        raise InputError("the file holds no array")
    if name is not None:
        for variable in variables:
            if variable.name == name.lstrip("/"):
                return variable
        raise InputError(f"there is no variable {name!r}; {option('variable')} can be {_names(variables)}")
    candidates = [variable for variable in variables if variable.is_numeric and suits(variable.shape)]
    if len(variables) == 1 or len(candidates) == 1:
        return (candidates or variables)[0]
    raise InputError(
        f"the file holds {'more than one' if candidates else 'no'} {what}; "
        f"choose among {_names(candidates or variables)} with {option('variable')}{'' if candidates else hint}"
    )


def _names(variables: Sequence[Variable]) -> str:
    return listing(map(str, sorted(variables, key=lambda variable: -len(variable.shape))))
