"""Signs that a best fit does not exist: terms that grow without bound while they cancel each other."""

import numpy as np

from cpsolvers.arrays import Array
from cpsolvers.data.complete import factor_gram
from cpsolvers.model.problem import ModelPoint

# Two terms whose congruence is this close to -1, each larger than the whole tensor, are taken to diverge.
_DIVERGING_CONGRUENCE = -0.9999


def congruence(point: ModelPoint) -> tuple[Array, Array]:
    """The cosines of the angles between the terms, as tensors, and their norms relative to the tensor's."""
    sums = point.problem.structure.sums
    products = sums @ np.prod([factor_gram(factor) for factor in point.factors], axis=0).real @ sums.T
    norms = np.sqrt(np.maximum(products.diagonal(), 0))
    divisors = np.where(norms > 0, norms, 1.0)
    return products / divisors / divisors[:, None], norms


def cancelling_terms(point: ModelPoint, below: float, least_norm: float = 0.0) -> list[int]:
    """The terms of at least this norm that have a congruence under `below` with another such term."""
    cosines, norms = congruence(point)
    large = norms >= least_norm
    return np.flatnonzero(((cosines < below) & large & large[:, None]).any(axis=1)).tolist()


def diverging_terms(point: ModelPoint) -> list[int]:
    """The terms that cancel almost wholly. An exact fit has none: there they are merely redundant."""
    if not point.component_norms.max() > 1:
        return []
    terms = cancelling_terms(point, _DIVERGING_CONGRUENCE, least_norm=1.0)
    return terms if terms and point.relative_error > 1e-9 else []
