"""Signs that a best fit does not exist: terms that grow without bound where the data cannot see them.

They hide by cancelling each other, or in the missing entries. Either way, the terms scaled to unit norm have a
combination that almost vanishes on the observed entries. Its squared norm is their *visibility*: 1 + cos for a pair.
"""

import numpy as np

from cpsolvers.arrays import Array
from cpsolvers.data.complete import factor_gram
from cpsolvers.data.masked import without_weights
from cpsolvers.data.tensor import TensorData
from cpsolvers.model.problem import ModelPoint

# Visibilities: below the first a run is watched, and below the second a steady trend ends it. A run that stops by
# itself below the third has not converged, and one that reaches the last is ended whatever its trend.
_WATCHED, _SUSPECT, _DIVERGING, _HOPELESS = 1e-2, 1e-3, 1e-4, 1e-5


def congruence(point: ModelPoint) -> tuple[Array, Array]:
    """The cosines of the angles between the terms, as tensors, and their norms relative to the tensor's."""
    sums = point.problem.structure.sums
    products = sums @ np.prod([factor_gram(factor) for factor in point.factors], axis=0).real @ sums.T
    norms = np.sqrt(np.maximum(products.diagonal(), 0))
    divisors = np.where(norms > 0, norms, 1.0)
    return products / divisors / divisors[:, None], norms


def _observed_cosines(point: ModelPoint) -> tuple[Array, Array]:
    """As `congruence`, with the inner products summed over the observed entries only, and with their weights.

    The norms are weighted too. In them the missing entries of a term weigh as much as its observed ones do on average,
    so a small weight hides nothing.
    """
    data = point.problem.data
    cosines, norms = congruence(point)
    if not data.missing and data.weights is None:
        return cosines, norms
    products = _observed_products(point, data)
    if data.weights is not None:
        unweighted = norms**2
        if data.missing:
            unweighted = _observed_products(point, without_weights(data)).diagonal()
        mean_weights = np.divide(products.diagonal(), unweighted, out=np.ones(len(norms)), where=unweighted > 0)
        norms = norms * np.sqrt(np.maximum(mean_weights, 0))
    divisors = np.where(norms > 0, norms, 1.0)
    return products / divisors / divisors[:, None], norms


def _observed_products(point: ModelPoint, data: TensorData) -> Array:
    sums = point.problem.structure.sums
    last = point.factors[-1]
    gram = data.gram(point.factors, len(point.factors) - 1).matrix
    return sums @ np.einsum("ri,irs,si->rs", last.conj(), gram, last).real @ sums.T


def hidden_terms(point: ModelPoint, below: float, least_norm: float = 1.0) -> tuple[list[int], float]:
    """The terms of at least this norm that lie mostly in combinations of low visibility, and the least visibility."""
    largest = point.component_norms.max() * max(point.problem.structure.sizes)
    if point.problem.constraints.ridge or not least_norm < largest < np.inf:
        return [], 1.0
    cosines, norms = _observed_cosines(point)
    values, vectors = np.linalg.eigh(cosines)
    faint = vectors[:, values < below]
    terms = np.flatnonzero((faint @ (norms @ faint) > norms / 2) & (norms > least_norm)).tolist()
    if not terms:
        return [], 1.0
    # Terms that merely repeat each other are dependent too, but the model has no weight in that combination.
    weights = np.abs(norms @ faint)
    return terms, float(values[np.argmax(weights >= 0.1 * weights.max())])


def diverging_terms(point: ModelPoint, *, suspected: bool = False) -> list[int]:
    """The terms that are almost wholly hidden. An exact fit has none: there they are merely redundant.

    With `suspected`, other evidence says that the run diverges, and the question is only which terms do.
    """
    terms = hidden_terms(point, _WATCHED if suspected else _DIVERGING)[0]
    return terms if terms and point.relative_error > 1e-9 else []


def in_missing_entries(point: ModelPoint, terms: list[int]) -> list[int]:
    """Those of the terms that have nine tenths of their norm, and more, where the tensor has no data."""
    if not point.problem.data.missing:
        return []
    shares = _observed_cosines(point)[0].diagonal()
    return [term for term in terms if shares[term] < 0.1]


class DivergenceWatch:
    """Tells from the iterates of a Newton-like run, as early as is safe, that it is heading for infinity.

    On the way there f falls in proportion to the visibility. Towards a distant minimum that slope dies away, and
    in a swamp it is erratic. So the slope is measured each time that the visibility halves.
    """

    def __init__(self) -> None:
        self._marks: list[tuple[float, float]] = []

    def is_clear(self, point: ModelPoint) -> bool:
        visibility = hidden_terms(point, _WATCHED)[1]
        if visibility >= _WATCHED:
            self._marks.clear()
        elif not self._marks or visibility < self._marks[-1][0] / 2:
            self._marks.append((visibility, point.f))
            return self._has_trend() and point.relative_error > 1e-9
        return False

    def _has_trend(self) -> bool:
        visibility, f = self._marks[-1]
        if len(self._marks) < 3 or visibility >= _SUSPECT:
            return len(self._marks) == 2 and visibility < _HOPELESS
        widths, gains = np.diff(self._marks[-3:], axis=0).T
        earlier, later = gains / widths
        is_steady = 0.75 * earlier < later < 2 * earlier and later * visibility < 1e-3 * f
        return bool(is_steady or visibility < _HOPELESS)
