"""The record of what was read."""

import math
import re
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np

from cpanalysis.wording import by, excerpt

Labels = tuple[str, ...] | tuple[float, ...] | None

_PLAIN = re.compile(r"-?\d+(\.\d+)?", re.ASCII)


class Numeral(float):
    """A numeric label. It is a float that prints as its file spells it: 250 or 0.50, not 250.0 or 0.5."""

    _spelling = ""

    @classmethod
    def spelled(cls, value: float, spelling: str) -> "Numeral":
        """The value with this spelling, if that is plain digits and a decimal point."""
        numeral = cls(value)
        if _PLAIN.fullmatch(spelling) and float(spelling) == value:
            numeral._spelling = spelling
        return numeral

    def __str__(self) -> str:
        return self._spelling or repr(self).removesuffix(".0")


@dataclass(frozen=True)
class Source:
    """Where a tensor came from, and what its modes mean.

    Attributes:
        path: The file, folder or pattern as it was named, or None for an array in memory.
        format: npy, npz, mat, hdf5, netcdf, zarr, tensor, sptensor, ktensor, frostt, table, workbook, parquet,
            feather, stack, dataframe, xarray or array.
        variable: The array's name in the file, or the value column of a table.
        shape: The size of each mode.
        missing: The number of NaN entries, or None if the data have not been scanned.
        mode_names: A name for each mode: "mode 0", "mode 1", ... where the file gives none.
        labels: For each mode, None or one label per index: all strings, or all finite floats.
        notes: Whatever was assumed, selected or skipped in reading.
    """

    path: str | None
    format: str
    variable: str | None
    shape: tuple[int, ...]
    missing: int | None
    mode_names: tuple[str, ...] = ()
    labels: tuple[Labels, ...] = ()
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        names = self.mode_names or ("",) * len(self.shape)
        object.__setattr__(self, "mode_names", tuple(name or f"mode {n}" for n, name in enumerate(names)))
        object.__setattr__(self, "labels", self.labels or (None,) * len(self.shape))

    @property
    def is_labelled(self) -> bool:
        """Whether any mode has labels or a name of its own."""
        return any(self.labels) or any(name != f"mode {n}" for n, name in enumerate(self.mode_names))

    def describe(self) -> str:
        """One line that says what was read."""
        origin = (PurePath(self.path).name or self.path) if self.path else self.format
        facts = [self.variable, by(self.shape), None if self.missing is None else f"{self.missing} missing"]
        line = "; ".join([f"{origin}: {', '.join(filter(None, facts))}", *self.notes])
        return excerpt(line, width=len(line))

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values."""
        return {
            "path": self.path,
            "format": self.format,
            "variable": self.variable,
            "shape": list(self.shape),
            "missing": self.missing,
            "mode_names": list(self.mode_names),
            "labels": [None if labels is None else list(map(_plain, labels)) for labels in self.labels],
            "notes": list(self.notes),
        }


def _plain(label: str | float) -> str | float:
    """A label as JSON should show it: sample 7 is not 7.0."""
    if isinstance(label, str):
        return label
    return int(label) if str(label).lstrip("-").isdecimal() else float(label)


def as_labels(values: np.ndarray) -> Labels:
    """Coordinates as floats if that loses nothing, and otherwise as strings."""
    if values.dtype.kind == "f" and values.dtype.itemsize < 8:  # 300.1, not 300.1000061
        values = values.astype(str).astype(float)
    if values.dtype.kind in "iuf":
        items = values.ravel().tolist()
        if all(math.isfinite(item) and float(item) == item for item in items):
            return tuple(map(Numeral, items))
    if values.dtype.kind == "M":
        values = np.datetime_as_string(values, unit="auto")
    return tuple(v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.ravel())
