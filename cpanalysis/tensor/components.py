"""What is amiss with a model's components, in words. Components count from 0."""

from collections.abc import Sequence

import numpy as np

from cpsolvers.engine import ModelPoint, congruence, in_missing_entries


def components(terms: Sequence[int], singular: str = "is", plural: str = "are") -> str:
    """The subject and verb of a sentence about these components."""
    listed = ", ".join(map(str, terms))
    return f"Component {listed} {singular}" if len(terms) == 1 else f"Components {listed} {plural}"


def about_divergence(point: ModelPoint, terms: list[int], *, certain: bool) -> str:
    size = f"{congruence(point)[1][terms].max():.3g} times the tensor's norm so far"
    if unseen := in_missing_entries(point, terms):
        start = components(unseen) if certain else components(unseen, "may be", "may be")
        return f"{start} diverging: growing in the missing entries, where no data hold it back ({size})."
    if certain:
        return f"{components(terms)} diverging: they grow while cancelling each other ({size})."
    start = components(terms, "largely", "largely")
    return f"{start} cancel each other and may be diverging: a best fit of this rank may not exist."


def removed_terms(point: ModelPoint) -> list[int]:
    """The components that a ridge has taken to zero."""
    return np.flatnonzero(point.component_norms == 0).tolist() if point.problem.constraints.ridge else []


def about_removal(point: ModelPoint) -> str:
    if not (terms := removed_terms(point)):
        return ""
    left = point.problem.structure.rank - len(terms)
    start = components(terms, "has", "have")
    return f"{start} been removed by the ridge, which leaves a model of rank {left}. A smaller ridge keeps more."


def about_vanishing(point: ModelPoint) -> str:
    constraints = point.problem.constraints
    if not constraints.nonnegative or constraints.ridge or point.component_norms.any():
        return ""
    return "No nonnegative model was found that fits better than zero: the data are negative wherever it could grow."
