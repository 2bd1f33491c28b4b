"""The record of what was read."""

import math
import re
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np

from cpanalysis.wording import by, excerpt

Labels = tuple[str, ...] | tuple[float, ...] | None

_PLAIN = re.compile(r"-?\d+(\.\d+)?", re.ASCII)


class ReadingWarning(UserWarning):
    """Something in a file was left out, or looks suspect. The same texts are in `Source.warnings`.

    Example:
        >>> with warnings.catch_warnings(action="error", category=ReadingWarning):
        ...     pass  # a file that is read here, and that leaves any doubt, raises the warning
    """


class Caveat(str):
    """A note of something that was left out or looks suspect. A `Source` lists it among its warnings too."""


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
        warnings: Those of the notes that tell of something that was left out unasked, or that looks suspect.

    Example:
        >>> Source("data/eems.npy", "npy", None, (5, 201, 61), 0).describe()
        'eems.npy: 5 x 201 x 61, 0 missing'
    """

    path: str | None
    format: str
    variable: str | None
    shape: tuple[int, ...]
    missing: int | None
    mode_names: tuple[str, ...] = ()
    labels: tuple[Labels, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        names = self.mode_names or ("",) * len(self.shape)
        object.__setattr__(self, "mode_names", tuple(name or f"mode {n}" for n, name in enumerate(names)))
        object.__setattr__(self, "labels", self.labels or (None,) * len(self.shape))
        caveats = (str(note) for note in self.notes if isinstance(note, Caveat))
        object.__setattr__(self, "warnings", tuple(dict.fromkeys((*self.warnings, *caveats))))
        object.__setattr__(self, "notes", tuple(map(str, self.notes)))

    @property
    def is_labelled(self) -> bool:
        """Whether any mode has labels or a name of its own."""
        return any(self.labels) or any(name != f"mode {n}" for n, name in enumerate(self.mode_names))

    def describe(self) -> str:
        """One line that says what was read."""
        facts = [self.variable, by(self.shape), None if self.missing is None else f"{self.missing} missing"]
        return self._line(", ".join(filter(None, facts)), *self.notes)

    def _line(self, *parts: str) -> str:
        origin = (PurePath(self.path).name or self.path) if self.path else self.format
        line = f"{origin}: {'; '.join(parts)}"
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
            "warnings": list(self.warnings),
        }


Axis = tuple[str, Labels]  # a mode's own name, or "", and its labels


def axes_of(source: Source) -> list[Axis]:
    return [("" if name == f"mode {n}" else name, source.labels[n]) for n, name in enumerate(source.mode_names)]


def indexed_axes(source: Source, key: Any) -> list[Axis] | None:
    """The modes of `array[key]`, for integers, slices, one list of indices or `numpy.ix_`. Other keys mix the modes."""
    items = [x if x is None or x is ... or isinstance(x, slice) else np.asarray(x) for x in np.index_exp[key]]
    arrays = {n: item for n, item in enumerate(items) if isinstance(item, np.ndarray)}
    lists = [array for array in arrays.values() if array.ndim or array.dtype == bool]
    if not all(array.ndim == len(lists) and array.size == array.shape[n] for n, array in enumerate(lists)):
        return None
    if len(lists) > 1 and any(array.dtype == bool for array in lists):
        return None
    rest, axes, picked = axes_of(source), list[Axis](), list[Axis]()
    spanned = len(rest) - sum(item is not None and item is not ... for item in items)
    are_apart = bool(arrays) and max(arrays) - min(arrays) >= len(arrays)  # NumPy then puts their modes first
    for item in items:
        if item is None:
            axes.append(("", None))
        elif item is ...:
            axes, rest = axes + rest[:spanned], rest[spanned:]
        else:
            name, labels = rest.pop(0)
            if isinstance(item, slice):
                axes.append((name, (labels and labels[item]) or None))
            elif item.ndim:
                chosen = labels and item.size and tuple(np.array(labels, object)[item.ravel()])
                (picked if are_apart else axes).append((name, chosen or None))
    return picked + axes + rest


def broadcast_axes(sources: Sequence[Source], shape: tuple[int, ...]) -> list[Axis]:
    """The modes of an entrywise result. Each has the name and the labels that its operands do not disagree on."""
    axes: list[Axis] = []
    for mode in range(-len(shape), 0):
        own = [axes_of(s)[mode] for s in sources if len(s.shape) >= -mode and s.shape[mode] == shape[mode]]
        names, labels = {name for name, _ in own if name}, {labels for _, labels in own if labels}
        axes.append((names.pop() if len(names) == 1 else "", labels.pop() if len(labels) == 1 else None))
    return axes


def announced(source: Source) -> Source:
    """The source, after one `ReadingWarning` with all of its warnings, which points at the caller's own line."""
    if source.warnings:
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_globals.get("__name__", "").startswith("cpanalysis."):
            frame, level = frame.f_back, level + 1
        warnings.warn(source._line(*source.warnings), ReadingWarning, stacklevel=level)
    return source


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
