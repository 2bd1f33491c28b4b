"""Sentences about a model's components, which fits, verdicts and diagnoses share.

Components count from 0. A function returns "" if it has nothing to say.
"""

from collections.abc import Sequence

import numpy as np

from cpsolvers.engine import ModelPoint, congruence, in_missing_entries

# So many numbers in a row are written as a range.
_SHORTEST_RANGE = 4


def ranges(terms: Sequence[int]) -> str:
    """Rising numbers, as in "0, 2, 5-9"."""
    parts = []
    for row in np.split(terms, 1 + np.flatnonzero(np.diff(terms) != 1)):
        if len(row) >= _SHORTEST_RANGE:
            parts.append(f"{row[0]}-{row[-1]}")
        else:
            parts.extend(map(str, row))
    return ", ".join(parts)


def components(terms: Sequence[int], singular: str = "is", plural: str = "are") -> str:
    """The subject and verb of a sentence about these components."""
    listed = ranges(terms)
    if len(terms) == 1:
        return f"Component {listed} {singular}"
    return f"Components {listed} {plural}"


def about_minimum(dimension: int) -> str:
    """`dimension` is that of the continuum of minima through the point."""
    if not dimension:
        return "x* is a minimum."
    return f"x* lies on a continuum of minima, of dimension {dimension}, so the data do not determine the factors."


def about_divergence(point: ModelPoint, terms: list[int], *, certain: bool) -> str:
    _, norms = congruence(point)
    size = f"{norms[terms].max():.3g} times the tensor's norm so far"
    unseen = in_missing_entries(point, terms)
    if unseen:
        start = components(unseen) if certain else components(unseen, "may be", "may be")
        return f"{start} diverging: growing in the missing entries, where no data hold it back ({size})."
    if certain:
        return f"{components(terms)} diverging: they grow while cancelling each other ({size})."
    start = components(terms, "largely", "largely")
    return f"{start} cancel each other and may be diverging: a best fit of this rank may not exist."


def removed_terms(point: ModelPoint) -> list[int]:
    """The components that a ridge has taken to zero."""
    if not point.problem.constraints.ridge:
        return []
    return np.flatnonzero(point.component_norms == 0).tolist()


def about_removal(point: ModelPoint) -> str:
    terms = removed_terms(point)
    if not terms:
        return ""
    left = point.problem.structure.rank - len(terms)
    start = components(terms, "has", "have")
    return f"{start} been removed by the ridge, which leaves a model of rank {left}. A smaller ridge keeps more."


def about_vanishing(point: ModelPoint) -> str:
    constraints = point.problem.constraints
    if not constraints.nonnegative or constraints.ridge or point.component_norms.any():
        return ""
    return "No nonnegative model was found that fits better than zero: the data are negative wherever it could grow."
