"""netCDF's conventions, where no netCDF library applies them: in plain HDF5 and Zarr, and for dates."""

import base64
import re
import struct
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpanalysis.files.arrays.conversion import as_float
from cpanalysis.source import Labels, as_labels

MOST_LABELS = 10**6  # longer axes stay unlabelled, so that listing a file reads next to nothing


@dataclass(frozen=True)
class Packing:
    """The attributes that mark missing values, and that store floats as integers."""

    fills: tuple[float, ...] = ()
    valid: tuple[float, float] = (-np.inf, np.inf)
    unsigned: bool = False
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, attrs: Mapping[str, Any], dtype: np.dtype) -> "Packing":
        if dtype.kind not in "iuf":
            return cls()

        def first(key: str, default: float) -> float:
            return (*_numbers(attrs.get(key)), default)[0]

        marks = [mark for key in ("_FillValue", "missing_value") for mark in _numbers(attrs.get(key))]
        valid = _numbers(attrs.get("valid_range"))
        return cls(
            tuple(mark for mark in dict.fromkeys(marks) if not np.isnan(mark)),
            (valid[0], valid[1]) if len(valid) == 2 else (first("valid_min", -np.inf), first("valid_max", np.inf)),
            dtype.kind == "i" and _text(attrs.get("_Unsigned")).lower() == "true",
            first("scale_factor", 1.0),
            first("add_offset", 0.0),
        )

    @property
    def notes(self) -> tuple[str, ...]:
        notes = [f"the fill value {fill:g} marks missing entries" for fill in self.fills]
        if np.isfinite(self.valid).any():
            notes.append("values outside the valid range {:g} to {:g} are missing".format(*self.valid))
        if self.unsigned:
            notes.append("the integers are unsigned")
        if (self.scale, self.offset) != (1, 0):
            notes.append(f"unpacked with scale_factor {self.scale:g} and add_offset {self.offset:g}")
        return tuple(notes)

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        if not self.notes:
            return stored
        low, high = self.valid
        missing = [stored == fill for fill in self.fills]
        if self.unsigned:
            stored = stored.view(stored.dtype.str.replace("i", "u"))
            low, high = (bound + 256**stored.itemsize if -np.inf < bound < 0 else bound for bound in self.valid)
        missing.append((stored < low) | (stored > high))
        values = as_float(stored)
        values *= self.scale
        values += self.offset
        for flags in missing:
            values[flags] = np.nan
        return values


def axis_labels(values: np.ndarray, attrs: Mapping[str, Any]) -> Labels:
    """The labels that a coordinate gives: dates, if its units are such as "days since 2024-01-01"."""
    units, calendar = _text(attrs.get("units")), _text(attrs.get("calendar")) or "standard"
    if " since " in units and values.dtype.kind in "iuf" and np.isfinite(values).all():
        import cftime

        if units.startswith("nanosecond"):  # which xarray writes, and cftime does not know
            units, values = units.replace("nano", "micro", 1), values // 1000
        with suppress(ValueError, OverflowError):
            return tuple(
                re.sub(r"(T00:00)?:00$", "", day.isoformat()) for day in cftime.num2date(values, units, calendar)
            )
    return as_labels(values)


def _text(attribute: Any) -> str:
    return (
        attribute.decode(errors="replace")
        if isinstance(attribute, bytes)
        else ""
        if attribute is None
        else str(attribute)
    )


def _numbers(attribute: Any) -> list[float]:
    if isinstance(attribute, str) and len(attribute) == 12 and attribute.endswith("="):
        return list(struct.unpack("<d", base64.b64decode(attribute)))  # xarray's floats in Zarr 3
    values = np.ravel(attribute)
    return values.tolist() if values.dtype.kind in "iuf" else []
