"""Samples stacked along a new first mode, and aligned by their labels."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from cpanalysis.file_errors import InputError
from cpanalysis.files.arrays.conversion import float_type
from cpanalysis.files.arrays.labels import merge_near
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.options import ReadOptions, names_in
from cpanalysis.limits import require_memory
from cpanalysis.source import Caveat
from cpanalysis.wording import by, listing, option

NO_HEADER, NO_ROW_LABELS = "no header row", "no row labels"  # the notes of a table that showed none

_Samples = dict[str, Variable]  # by the name of the file, sheet or cell


def is_excluded(name: str, options: ReadOptions) -> bool:
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in names_in(options.exclude))


@contextmanager
def leaving_out(name: str) -> Iterator[None]:
    """Add to the refusal of one sample how to do without it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error}. If it is not a sample, leave it out with {option('exclude', name)}") from error


def stack(samples: Mapping[str, Variable], options: ReadOptions, labels: tuple[Any, ...] | None = None) -> Variable:
    """The tensor whose slices are the samples. Unless `labels` are given, their names label the first mode."""
    members, turns = _oriented(dict(samples), options)
    notes = _sample_notes({name: sample.notes for name, sample in samples.items()}) + turns
    axes = [_Axis(members, mode, options) for mode in range(len(next(iter(members.values())).shape))]
    shape = (len(members), *(axis.size for axis in axes))
    dtype = np.result_type(*(float_type(member.dtype) for member in members.values()))

    def fetch() -> np.ndarray:
        require_memory(math.prod(shape) * dtype.itemsize, f"the {by(shape)} stack")
        array = np.full(shape, np.nan, dtype)
        for layer, (name, member) in zip(array, members.items()):
            places = [axis.places[name] for axis in axes]
            layer[np.ix_(*(p[p >= 0] for p in places))] = member.read()[np.ix_(*(p >= 0 for p in places))]
        if array.ndim == 3:
            _refuse_hidden_axes(array, next(iter(members.values())).notes, options)
        return array

    taken = {"sample", *(str(label).casefold() for label in labels or members)}  # a corner may hold a sample's name
    return Variable(
        None,
        shape,
        dtype,
        fetch,
        in_memory=True,
        mode_names=("sample", *("" if axis.name.casefold() in taken else axis.name for axis in axes)),
        labels=(labels or tuple(members), *(axis.labels for axis in axes)),
        notes=(*notes, *(note for axis in axes for note in axis.notes)),
        tally=lambda: _sample_notes({name: sample.tally() for name, sample in samples.items()}),
    )


def _sample_notes(samples: Mapping[str, Sequence[str]]) -> list[str]:
    """Each note once, with the names of its samples unless all have it. Of many, the caveats come first."""
    owners: dict[str, list[str]] = {}
    for name, own in samples.items():
        for note in own:
            owners.setdefault(note, []).append(name)
    notes = [type(n)(f"{listing(names, 3)}: " * (len(names) < len(samples)) + n) for n, names in owners.items()]
    if len(notes) <= 8:
        return notes
    notes.sort(key=lambda note: not isinstance(note, Caveat))
    return [*notes[:7], type(notes[7])(f"{len(notes) - 7} more such notes, which each sample shows alone")]


def _labels(sample: Variable) -> tuple[Any, ...]:
    return sample.labels or (None,) * len(sample.shape)


def _outline(sample: Variable) -> tuple[Any, ...]:
    """For each mode, its labels in any order, or else its size."""
    return tuple(frozenset(labels) if labels else size for labels, size in zip(_labels(sample), sample.shape))


def _overlap(first: tuple[Any, ...], second: tuple[Any, ...]) -> float:
    """How well two outlines agree, from 0 to the number of modes."""
    pairs = zip(first, second)
    return sum(len(a & b) / len(a | b) if type(a) is type(b) is frozenset else a == b for a, b in pairs)


def _oriented(samples: _Samples, options: ReadOptions) -> tuple[_Samples, list[str]]:
    """The samples with their modes as most of them have them, and notes of those that are the other way round."""
    outlines = {name: _outline(sample) for name, sample in samples.items()}
    usual = Counter(outlines.values()).most_common(1)[0][0]
    model = next(name for name in samples if outlines[name] == usual)
    words = {name: re.findall(r"[^\W\d_]+", " ".join(sample.mode_names).lower()) for name, sample in samples.items()}
    turned, notes = [], list[str]()
    remedy = f"Save it the other way round, or use {option('align', 'common')}, which also turns it"
    for name, outline in outlines.items():
        is_turned = _overlap(outline[::-1], usual) > max(1, _overlap(outline, usual))
        is_swapped = outline[::-1] == usual and words[name] != words[model] == words[name][::-1]  # em/ex and ex/em
        if len(outline) == len(usual) == 2 and (is_turned or is_swapped):
            if options.align:
                samples[name] = _transposed(samples[name])
                turned.append(name)
            elif is_turned:
                raise InputError(f"{name} is transposed: its rows are the columns of {model}. {remedy}")
            else:
                notes.append(Caveat(f"{name} may be transposed: its corner swaps the names in {model}. {remedy}"))
        elif [type(axis) is int and axis for axis in outline] != [type(axis) is int and axis for axis in usual]:
            with leaving_out(name):
                raise InputError(f"{name} is {_described(samples[name])}, but {model} is {_described(samples[model])}")
    return samples, notes + [f"transposed {listing(turned)}"] * bool(turned)


def _transposed(sample: Variable) -> Variable:
    reverse: dict[str, Any] = {field: getattr(sample, field)[::-1] for field in ("shape", "mode_names", "labels")}
    return replace(sample, fetch=lambda: sample.fetch().T, **reverse)


def _described(sample: Variable) -> str:
    bare = [str(mode) for mode, labels in enumerate(_labels(sample)) if not labels]
    return f"{by(sample.shape)} with {f'no labels on mode {listing(bare)}' if bare else 'labels'}"


class _Axis:
    """One mode of the samples.

    Attributes:
        places: For each sample, where each of its indices goes, with -1 for nowhere.
    """

    def __init__(self, samples: _Samples, mode: int, options: ReadOptions) -> None:
        first = next(iter(samples.values()))
        names = {sample.mode_names[mode] if sample.mode_names else "" for sample in samples.values()}
        self.name = names.pop() if len(names) == 1 else ""
        self.notes: tuple[str, ...] = ()
        self._what = ("row", "column")[mode] if len(first.shape) == 2 else f"mode {mode}"
        own = {name: _labels(sample)[mode] for name, sample in samples.items()}
        if len(set(own.values())) == 1:
            self.labels, self.size = _labels(first)[mode], first.shape[mode]
            self.places = dict.fromkeys(samples, np.arange(self.size))
            return
        own = self._comparable(own, options.merge_within)
        self.labels = self._shared(own, options.align)
        self.size = len(self.labels)
        place = {label: index for index, label in enumerate(self.labels)}
        self.places = {name: np.array([place.get(label, -1) for label in labels]) for name, labels in own.items()}

    def _comparable(self, own: dict[str, Any], tolerance: float | None) -> dict[str, Any]:
        """The labels as text if any are text, and otherwise with those within the tolerance made one."""
        for name, labels in own.items():
            if len(set(labels)) < len(labels):
                raise InputError(f"{name} repeats a {self._what} label, so it cannot be aligned with the others")
        if any(isinstance(labels[0], str) for labels in own.values()):
            return {name: tuple(map(str, labels)) for name, labels in own.items()}
        union = sorted(set().union(*own.values()))
        indices = [np.searchsorted(union, labels) for labels in own.values()]
        owners = np.repeat(np.arange(len(own)), list(map(len, indices)))
        leaders, self.notes = merge_near(f"the {self._what} labels", union, np.concatenate(indices), owners, tolerance)
        return {name: tuple(union[leader] for leader in leaders[index]) for name, index in zip(own, indices)}

    def _shared(self, own: dict[str, Any], align: str | None) -> tuple[Any, ...]:
        counts = Counter(label for labels in own.values() for label in labels)
        common = tuple(label for label, count in counts.items() if count == len(own))
        if len(common) == len(counts):
            return common
        if align == "union":
            self.notes += (f"{len(counts) - len(common)} {self._what} labels are absent from some samples",)
            return tuple(counts if isinstance(next(iter(counts)), str) else sorted(counts))
        if align == "common" and common:
            self.notes += (f"left out {len(counts) - len(common)} {self._what} labels that not all samples have",)
            return common
        usual = Counter(map(frozenset, own.values())).most_common(1)[0][0]
        model, odd = (next(name for name in own if (set(own[name]) == usual) is same) for same in (True, False))
        extra = [str(label) for label in own[odd] if label not in usual]
        lacking = [str(label) for label in own[model] if label not in set(own[odd])]
        facts = [f"{verb} {listing(labels, 3)}" for verb, labels in (("has", extra), ("lacks", lacking)) if labels]
        remedies = [f"Keep the {len(common)} that all samples share with {option('align', 'common')}"] * bool(common)
        remedies.append(f"Keep all, with the gaps missing, with {option('align', 'union')}")
        differ = f"the {self._what} labels of {odd} differ from those of {model}: it {' and '.join(facts)}"
        with leaving_out(odd):
            raise InputError(". ".join(["; ".join([differ, *self.notes]), *remedies]))


def _refuse_hidden_axes(array: np.ndarray, notes: tuple[str, ...], options: ReadOptions) -> None:
    """Catch labels that were taken for data: a first row or column that is monotonic, and alike in all samples."""
    edges = (("row", "header", NO_HEADER, array), ("column", "row_labels", NO_ROW_LABELS, array.mT))
    for what, setting, note, layers in edges:
        edge, steps = layers[:, 0, 1:], np.diff(layers[0, 0, 1:].real)
        is_monotonic = len(steps) > 0 and ((steps > 0).all() or (steps < 0).all())
        is_constant = (edge == edge[0]).all() and not (layers[:, 1:] == layers[0, 1:]).all()
        if note in notes and getattr(options, setting) is None and is_monotonic and is_constant:
            raise InputError(
                f"the first {what} is the same in every sample, so it may hold labels; "
                f"use {option(setting, True)} or {option(setting, False)}"
            )
