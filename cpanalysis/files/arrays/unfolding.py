"""From an unfolded matrix back to its tensor."""

import math
from dataclasses import replace
from typing import Any

from cpanalysis.file_errors import InputError
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.options import ReadOptions
from cpanalysis.wording import by, option


def unfolds(shape: tuple[int, ...], matrix: tuple[int, ...]) -> bool:
    """Whether the matrix has some leading modes of the shape down its rows, and the others across, or is a vector."""
    splits = [(math.prod(shape[:k]), math.prod(shape[k:])) for k in range(len(shape) + 1)]
    return matrix in (*splits, (math.prod(shape),))


def reshaped(variable: Variable, shape: tuple[int, ...], order: Any) -> Variable:
    """The same values in another shape. A first mode that stays as it is keeps its name and labels."""
    names, labels = variable.mode_names[:1], variable.labels[:1]
    if shape[0] != variable.shape[0]:
        names, labels = (), ()
    return replace(
        variable,
        shape=shape,
        fetch=lambda: variable.fetch().reshape(shape, order=order),
        window=None,
        entries=None,
        mode_names=names and names + ("",) * (len(shape) - 1),
        labels=labels and labels + (None,) * (len(shape) - 1),
    )


def refold(variable: Variable, options: ReadOptions, usual_order: str = "C") -> Variable:
    """The tensor of the shape that the options give, if any. The order that was used is always stated."""
    shape, order = options.sizes, options.order or usual_order
    if shape is None or shape == variable.shape:
        return variable
    if not unfolds(shape, variable.shape):
        raise InputError(
            f"a {by(variable.shape)} array is not an unfolding of the shape {by(shape)} given by {option('shape')}"
        )
    fastest, other = ("last", "F") if order == "C" else ("first", "C")
    note = f"refolded from {by(variable.shape)} with the {fastest} mode running fastest"
    doubt = "" if options.order else f"; for the opposite order, use {option('order', other)}"
    return reshaped(variable, shape, order).noting(note + doubt)
