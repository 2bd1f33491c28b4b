"""The order of labels, and numeric labels that nearly coincide."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from cpanalysis.files.arrays.entries import has_repeats, row_keys
from cpanalysis.source import Caveat
from cpanalysis.wording import excerpt, option

_JUMP = 5  # how many times narrower than the next wider gap one must be, to look like jitter
_JITTER = 0.02  # and how small beside the labels themselves


def natural_key(name: str) -> list[Any]:
    """Sorts s2 before s10."""
    return [int(part) if n % 2 else part.casefold() for n, part in enumerate(re.split(r"(\d+)", name))]


def merge_near(
    name: str, labels: Sequence[Any], indices: np.ndarray, others: np.ndarray, tolerance: float | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    """For each of a mode's ascending labels, the position of the label that stands for it; and what to say of that.

    Each entry has one of `indices` in this mode, and one of the keys `others` in the rest. Labels that occur
    with the same key are never one. Without a tolerance nothing is merged, but the note may suggest one.
    """
    same, numbers = np.arange(len(labels)), np.array(labels, float)
    gaps = np.diff(numbers)
    for width in [tolerance] if tolerance else _likely_jitters(numbers):
        close = gaps <= width * (1 + 1e-9)
        groups = np.concatenate([[0], np.cumsum(~close)])
        if not close.any() or has_repeats(row_keys([others, groups[indices]])):
            continue
        first = int(close.argmax())
        pair = f"{labels[first]} and {labels[first + 1]}" + (", among others," if close.sum() > 1 else "")
        if not tolerance:
            advice = option("merge_within", float(f"{1.1 * width:.2g}"))
            return same, (Caveat(f"in {excerpt(name)}, {pair} nearly coincide; if they are one label, use {advice}"),)
        by_use = np.lexsort((-np.bincount(indices, minlength=len(labels)), groups))
        commonest = by_use[np.unique(groups[by_use], return_index=True)[1]]
        return commonest[groups], (f"in {excerpt(name)}, {pair} were merged",)
    return same, ()


def _likely_jitters(numbers: np.ndarray) -> list[float]:
    """The gaps, widest first, that are far narrower than all wider ones."""
    scale = _JITTER * np.abs(numbers).max()
    gaps = np.unique(np.append(np.diff(numbers), scale if (numbers % 1).any() else 0))
    jumps = (_JUMP * gaps[:-1] <= gaps[1:]) & (gaps[:-1] > 0) & (gaps[:-1] < scale)
    return gaps[:-1][jumps][::-1].tolist()
