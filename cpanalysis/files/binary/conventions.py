"""netCDF's conventions for missing values, packed values and dates, which plain HDF5 and Zarr follow too."""

import base64
import re
import struct
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cpanalysis.files.arrays.conversion import as_float
from cpanalysis.source import Labels, as_labels
from cpanalysis.wording import entries

MOST_LABELS = 10**6  # longer axes stay unlabelled, so that listing a file reads next to nothing


@dataclass(frozen=True)
class Packing:
    """The attributes that mark missing values, and that store floats as integers. It counts what each mark masks."""

    fills: tuple[float, ...] = ()
    valid: tuple[float, float] = (-np.inf, np.inf)
    unsigned: bool = False
    scale: Any = 1.0
    offset: Any = 0.0
    counts: dict[str, int] = field(default_factory=dict)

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
            np.float64(first("scale_factor", 1.0)),
            np.float64(first("add_offset", 0.0)),
        )

    def tally(self) -> list[str]:
        """What the marks have masked; or, if nothing has been read yet, what they will."""
        notes = [f"{mark} marks {entries(count)} as missing" for mark, count in self.counts.items() if count]
        if not self.counts:
            notes = [f"{mark} marks any missing entries" for mark in self._marked(*np.empty((3, 0)))]
        if (self.scale, self.offset) != (1, 0):
            notes.append(f"unpacked with scale_factor {self.scale:g} and add_offset {self.offset:g}")
        return notes + ["the integers are unsigned"] * self.unsigned

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        whole = stored.view(stored.dtype.str.replace("i", "u")) if self.unsigned else stored
        values = whole * self.scale + self.offset if (self.scale, self.offset) != (1, 0) else whole
        for mark, flags in self._marked(stored, whole, values).items():
            values = as_float(values)
            self.counts[mark] = int(np.count_nonzero(flags & ~np.isnan(values)))
            values[flags] = np.nan
        return values

    @np.errstate(over="ignore")  # a mark is compared in the type of the data, however wide its own
    def _marked(self, stored: np.ndarray, whole: np.ndarray, values: np.ndarray) -> dict[str, np.ndarray]:
        marked = {f"the fill value {fill:.10g}": stored == fill for fill in self.fills}
        if bounds := [bound for bound in self.valid if np.isfinite(bound)]:
            low, high = (b + 256**stored.itemsize if self.unsigned and -np.inf < b < 0 else b for b in self.valid)
            is_unpacked = stored.dtype.kind != "f" and any(b % 1 for b in bounds)  # no integer has a fraction
            held = values if is_unpacked else whole
            marked["the valid range {:g} to {:g}".format(*self.valid)] = (held < low) | (held > high)
        return marked


def axis_labels(values: np.ndarray, attrs: Mapping[str, Any]) -> Labels:
    """The labels that a coordinate gives: dates, if its units are such as "days since 2024-01-01"."""
    units, calendar = _text(attrs.get("units")), _text(attrs.get("calendar") or "standard")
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
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)


def _numbers(attribute: Any) -> list[float]:
    if isinstance(attribute, str) and len(attribute) == 12 and attribute.endswith("="):
        return list(struct.unpack("<d", base64.b64decode(attribute)))  # xarray's floats in Zarr 3
    values = np.ravel(attribute)
    return values.tolist() if values.dtype.kind in "iuf" else []
