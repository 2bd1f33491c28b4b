"""How well the data determine the loadings, and which slices the model fits badly.

Noise in the data moves the gradient at x*, and so moves x* by H^+ times as much. The covariance of
the loadings is therefore H^+ B H^+, where B is that of the gradient.
"""

from itertools import combinations_with_replacement
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import issparse

from cpanalysis.engine.work import matrix_effort, spend
from cpanalysis.limits import require_memory
from cpanalysis.tensor.curvature import PointKind
from cpanalysis.tensor.linearization import Linearization
from cpanalysis.tensor.point import TensorPoint
from cpsolvers.engine import GaussNewtonMatrix, ModelPoint, as_data, full, require
from cptheory import HypothesisError

KINDS = ("sandwich", "classical")
CLOSE_FIT = 1e-7
"""Below this relative error, the residual is that of the solver or of single precision, and not noise."""

# An entry with this leverage all but fixes a loading by itself, so its residual says little of its noise.
_MOST_LEVERAGE = 0.95
# Standard errors take under a second up to so many unknowns, and so many entries times rank^2.
_AFFORDABLE_UNKNOWNS = 1500
_AFFORDABLE_ENTRIES = 3e7

# They take so many flops times the unknowns cubed, with the time that it takes to assemble their matrices.
_COVARIANCE_FLOPS = 8

# A slice stands out if its residual is so many times the typical slice's.
_FAR_WORSE = 3.0
# Its residual over its own size must be so many times the typical slice's too.
_FAR_WORSE_RELATIVE = 2.0
# It takes so many slices to say what is typical.
_FEWEST_SLICES = 5
# A slice needs so many entries for each of its loadings, or the fit absorbs its residual.
_ENTRIES_PER_LOADING = 4


def standard_errors(local: TensorPoint, kind: str) -> list[NDArray]:
    """Those of the loadings, with each column scaled to unit norm."""
    require(kind in KINDS, "kind", " or ".join(map(repr, KINDS)), kind)
    obstacle = _obstacle(local)
    if obstacle:
        raise HypothesisError(f"no standard errors: {obstacle}")
    point = local.point
    structure = point.problem.structure
    require_memory(40 * structure.unknowns**2, f"the covariance of {structure.unknowns} loadings")
    spend(matrix_effort(_COVARIANCE_FLOPS * structure.unknowns**3))

    inverse = _pseudo_inverse(local.linear)
    variances = _slope_variances(local.linear, inverse, kind)
    if not variances.any():
        return [np.zeros(block.T.shape) for block in point.blocks]
    influence = _on_unit_columns(point, inverse)
    squares = np.vecdot(influence @ _gauss_newton(point, variances), influence)
    return [np.sqrt(np.maximum(block.T, 0)) for block in structure.unpack(squares)]


def is_affordable(local: TensorPoint) -> bool:
    """Whether there are standard errors, and a summary can wait for them."""
    return has_few_entries(local.point) and local.linear.size <= _AFFORDABLE_UNKNOWNS and not _obstacle(local)


def has_few_entries(point: ModelPoint) -> bool:
    """Whether the residual is cheap enough to form unasked."""
    data = point.problem.data
    return not data.is_chunked and data.size * point.problem.structure.rank**2 <= _AFFORDABLE_ENTRIES


class Residuals(NamedTuple):
    """Dense arrays for the unit-norm problem, with zeros for the missing entries."""

    values: NDArray
    weights: NDArray
    model: NDArray

    @classmethod
    def at(cls, point: ModelPoint) -> "Residuals":
        data = point.problem.data
        require_memory(80 * data.size, "the residual of every entry")
        array = data.array.toarray() if issparse(data.array) else np.asarray(data.array)
        weights = 1.0 if data.weights is None else np.asarray(data.weights)
        return cls(np.nan_to_num(array) / data.scale, ~np.isnan(array) * weights, full(point.factors))


def _obstacle(local: TensorPoint) -> str:
    """Why there are no standard errors, if there are none."""
    problem = local.point.problem
    if problem.structure.is_complex or problem.structure.shared_modes:
        return "they are defined for the columns of a real CP model, whose only freedom is their scale"
    if local.kind not in (PointKind.MINIMUM, PointKind.KINK):
        return f"they need an isolated minimum, but the point is {local.kind}"
    rescalings = problem.structure.rank * (len(problem.moving_modes) - 1)
    if local.linear.null.shape[1] > rescalings:
        return "the factors of a matrix can be mixed freely, so the data do not determine them"
    return ""


def _slope_variances(linear: Linearization, inverse: NDArray, kind: str) -> NDArray:
    """For each entry, the variance of the slope of its loss. `inverse` is H^+."""
    values, weights, model = Residuals.at(linear.point)
    parameters = linear.size - linear.null.shape[1]
    freedom = np.count_nonzero(weights) - parameters
    if freedom <= 0:
        raise HypothesisError("no standard errors: the model has as many free loadings as the tensor has entries")
    slopes, stiffness = (weights * part for part in linear.point.problem.data.scores(model, values))

    if kind == "sandwich":  # HC3 of MacKinnon and White
        leverages = np.clip(stiffness * _model_variances(linear.point, inverse), 0, _MOST_LEVERAGE)
        return (slopes / (1 - leverages)) ** 2
    counted = stiffness > 0
    dispersion = np.sum(slopes[counted] ** 2 / stiffness[counted]) / freedom
    return dispersion * stiffness


def _pseudo_inverse(linear: Linearization) -> NDArray:
    """H^+, on all the entries. The null vectors are given an eigenvalue, which is then taken out again."""
    hessian = linear.hessian.toarray()
    projector = linear.neutral @ linear.neutral.T
    eigenvalue = hessian.diagonal().max()
    shifted = cho_factor(hessian + eigenvalue * projector)
    inverse = cho_solve(shifted, np.eye(linear.size)) - projector / eigenvalue
    return linear.active.embed(linear.active.embed(inverse).T)


def _model_variances(point: ModelPoint, covariance: NDArray) -> NDArray:
    """The diagonal of J covariance J^T, as a tensor.

    Each block (n, p) of the covariance adds a CP model with a term for each pair of components.
    """
    structure = point.problem.structure
    factors = point.factors
    pairs = structure.rank**2
    products = [(factor[:, None] * factor).reshape(pairs, -1) for factor in factors]
    total = np.zeros(structure.shape)
    for n, p in combinations_with_replacement(range(structure.order), 2):
        block = covariance[structure.ranges[n], structure.ranges[p]]
        block = block.reshape(*factors[n].shape, *factors[p].shape)
        if n == p:
            own_modes = [n]
            own = np.einsum("risi->rsi", block)
        else:  # the block (p, n) gives the same again
            own_modes = [n, p]
            own = np.einsum("risj,si,rj->rsij", block, 2 * factors[n], factors[p])
        other_modes = [mode for mode in range(structure.order) if mode not in own_modes]
        others = [products[mode] for mode in other_modes] or [np.ones((pairs, 1))]
        part = full([own.reshape(pairs, -1), *others])
        part = part.reshape([structure.shape[mode] for mode in own_modes + other_modes])
        total += np.moveaxis(part, range(len(own_modes)), own_modes)
    return total


def _gauss_newton(point: ModelPoint, weights: NDArray) -> NDArray:
    """J^T diag(weights) J. The weights are kept positive, since a slice of zero weights is refused."""
    data = as_data(np.ones(weights.shape), weights=np.maximum(weights, 1e-30 * weights.max()))
    grams = [data.gram(point.factors, mode) for mode in range(weights.ndim)]
    matrix = GaussNewtonMatrix(point.problem.structure, grams, data.coupling(point.factors))
    return data.weight_unit * matrix.dense()


def _on_unit_columns(point: ModelPoint, matrix: NDArray) -> NDArray:
    """The derivative of the normalization of each column, times a symmetric matrix."""
    structure = point.problem.structure
    parts = []
    for block, part in zip(point.blocks, structure.unpack(matrix)):
        norms = np.maximum(np.linalg.norm(block, axis=1, keepdims=True), 1e-300)
        units = block / norms
        along = np.vecdot(part, units)[..., None] * units
        parts.append((part - along) / norms)
    return structure.pack(parts).T


class BadSlice(NamedTuple):
    mode: int
    position: int
    ratio: float
    """Its residual over that of the typical slice."""


def badly_fitted_slices(point: ModelPoint) -> list[BadSlice]:
    """The slices whose residuals stand out, worst first.

    A large slice may just have large noise, and a small one a large relative error, so a slice must
    stand out in both.
    """
    if not point.problem.data.loss.is_least_squares or not has_few_entries(point):
        return []
    if point.relative_error < CLOSE_FIT:
        return []
    values, weights, model = Residuals.at(point)
    squares = np.array([weights > 0, weights * np.abs(values) ** 2, weights * np.abs(values - model) ** 2])
    fewest_entries = _ENTRIES_PER_LOADING * point.problem.structure.rank

    found = []
    for mode, size in enumerate(values.shape):
        if size < _FEWEST_SLICES or prod(values.shape) // size < fewest_entries:
            continue
        counts, signal, residual = np.moveaxis(squares, mode + 1, 1).reshape(3, size, -1).sum(axis=2)
        absolute = np.sqrt(residual / counts)
        relative = np.sqrt(residual / np.maximum(signal, 1e-300))
        ratios = absolute / (np.median(absolute) or np.inf)
        is_bad = (ratios > _FAR_WORSE) & (relative > _FAR_WORSE_RELATIVE * np.median(relative))
        found += [BadSlice(mode, int(index), float(ratios[index])) for index in np.flatnonzero(is_bad)]
    return sorted(found, key=lambda bad: -bad.ratio)
