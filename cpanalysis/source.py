"""The record of what was read."""

import math
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np

from cpanalysis.wording import by, excerpt

Labels = tuple[str, ...] | tuple[float, ...] | None


@dataclass(frozen=True)
class Source:
    """Where a tensor came from, and what its modes mean.

    Attributes:
        path: The file as it was named, or None for an array in memory.
        format: npy, npz, mat, hdf5, zarr, tensor, sptensor, ktensor, frostt, table, xarray or array.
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

    def describe(self) -> str:
        """One line that says what was read."""
        origin = PurePath(self.path).name if self.path else self.format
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
            "labels": [None if labels is None else list(labels) for labels in self.labels],
            "notes": list(self.notes),
        }


def as_labels(values: np.ndarray) -> Labels:
    """Coordinates as floats if that loses nothing, and otherwise as strings."""
    if values.dtype.kind in "iuf":
        items = values.ravel().tolist()
        if all(math.isfinite(item) and float(item) == item for item in items):
            return tuple(map(float, items))
    if values.dtype.kind == "M":
        values = np.datetime_as_string(values, unit="auto")
    return tuple(v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.ravel())
