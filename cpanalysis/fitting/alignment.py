"""Matching the modes and slices of a model, a mask or weights to those of a tensor, by their names and labels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from cpanalysis.model import Model
from cpanalysis.source import Labels, Source
from cpanalysis.wording import listing


class Match(NamedTuple):
    """For each mode of the tensor, the other's mode and, unless they go by position, its indices; and what to say."""

    modes: list[int]
    indices: list[list[int] | None]
    notes: tuple[str, ...]


def aligned_model(model: Model, source: Source) -> tuple[Model, tuple[str, ...]]:
    """The model in the tensor's order of modes and slices, with notes of whatever was moved."""
    if len(model.labels) != len(source.shape):
        return model, ()
    modes, indices, notes = _match(model, source, "model", "give its `factors` alone to match them by position")
    factors = [model.factors[mode][rows or slice(None)] for mode, rows in zip(modes, indices)]
    metadata = dict(model.metadata)
    for key in ("nonnegative", "fixed_modes"):
        if isinstance(constrained := metadata.get(key), list | tuple):
            metadata[key] = [ours for ours, theirs in enumerate(modes) if theirs in constrained]
    shared = tuple(ours for ours, theirs in enumerate(modes) if theirs in model.shared_modes)
    steps = model.preprocessing and model.preprocessing.rearranged(modes, indices)
    return Model(factors, model.block_sizes, shared, metadata, preprocessing=steps), notes


def aligned_array(array: Any, own: Source, source: Source, what: str) -> tuple[Any, tuple[str, ...]]:
    """The same for a mask or for weights, which `own` describes. Modes that it lacks by name get the length 1."""
    lacking = tuple(name for name in source.mode_names if name not in own.mode_names)
    if len(own.shape) + len(lacking) == len(source.shape) and "mode 0" not in own.mode_names:
        array = array.reshape(array.shape + (1,) * len(lacking))
        names, labels = own.mode_names + lacking, own.labels + (None,) * len(lacking)
        own = replace(own, shape=array.shape, mode_names=names, labels=labels)
    if len(own.shape) != len(source.shape):
        return array, ()
    modes, indices, notes = _match(own, source, what, "give a plain array to match them by position")
    array = array.transpose(modes)
    for mode, rows in enumerate(indices):
        array = array if rows is None else array[(slice(None),) * mode + (rows,)]
    return array, notes


def _match(other: Model | Source, source: Source, what: str, remedy: str) -> Match:
    modes = _matching_modes(other, source)
    indices: list[list[int] | None] = []
    notes = [] if modes == sorted(modes) else [f"the modes of the {what} were put in the tensor's order"]
    for name, wanted, mode in zip(source.mode_names, source.labels, modes):
        have, need = _comparable(other.labels[mode], wanted)
        place = {label: index for index, label in enumerate(have)}
        lacking = [str(label) for label in need if label not in place]
        indices.append(None)
        if have == need:
            continue
        if len(lacking) == len(need):
            notes.append(f"the {what} shares no label of {name} with the tensor, so it was matched by position")
        elif lacking:
            raise ValueError(
                f"the {what} has nothing for {name} = {listing(lacking, 5)}; use the same labels, or {remedy}"
            )
        elif len(place) < len(have):
            raise ValueError(f"the {what} repeats labels of {name}, and in another order than the tensor; {remedy}")
        else:
            indices[-1] = [place[label] for label in need]
            notes.append(f"the {what} was matched to the tensor by the labels of {name}")
    return Match(modes, indices, tuple(notes))


def _comparable(first: Labels, second: Labels) -> tuple[Sequence[Any], Sequence[Any]]:
    """Both as text if one is, so that the file 7.csv matches the sample 7. Nothing, unless both have labels."""
    if not first or not second:
        return (), ()
    if isinstance(first[0], str) == isinstance(second[0], str):
        return first, second
    return tuple(map(str, first)), tuple(map(str, second))


def _matching_modes(other: Model | Source, source: Source) -> list[int]:
    """By name, then by the set of labels, wherever that leaves no choice. The rest keep their order."""

    def same_name(theirs: int, ours: int) -> bool:
        return other.mode_names[theirs] == source.mode_names[ours] != f"mode {ours}"

    def same_labels(theirs: int, ours: int) -> bool:
        have, need = _comparable(other.labels[theirs], source.labels[ours])
        return bool(need) and set(have) == set(need)

    order = range(len(source.shape))
    found: dict[int, int] = {}
    for agree in (same_name, same_labels):
        pairs = [(a, b) for a in order for b in order if b not in found and a not in found.values() and agree(a, b)]
        found |= {b: a for a, b in pairs if sum(a == c or b == d for c, d in pairs) == 1}
    rest = (mode for mode in order if mode not in found.values())
    return [found[mode] if mode in found else next(rest) for mode in order]
