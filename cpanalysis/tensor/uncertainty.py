"""How well the data determine the loadings, and which slices the model fits badly."""

from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import issparse

from cpanalysis.limits import require_memory
from cpanalysis.tensor.curvature import PointKind
from cpanalysis.tensor.linearization import Linearization
from cpanalysis.tensor.point import TensorPoint
from cpsolvers.engine import GaussNewtonMatrix, ModelPoint, as_data, full, require
from cptheory import HypothesisError

KINDS = ("sandwich", "classical")

# An entry with this leverage all but fixes a loading by itself, and its residual says little about its noise.
_MOST_LEVERAGE = 0.95
# A summary has the standard errors if they take under a second: up to so many unknowns, and entries times rank^2.
_AFFORDABLE_UNKNOWNS, _AFFORDABLE_ENTRIES = 1500, 3e7
# A slice stands out if its residual is so many times the typical slice's, and so is its share of the slice.
_FAR_WORSE, _FAR_WORSE_RELATIVE, _FEWEST_SLICES = 3.0, 2.0, 5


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
        weights = ~np.isnan(array) * (1.0 if data.weights is None else np.asarray(data.weights))
        return cls(np.nan_to_num(array) / data.scale, weights, full(point.factors))


def has_few_entries(point: ModelPoint) -> bool:
    """Whether the residual is cheap enough to form unasked."""
    data = point.problem.data
    return not data.is_chunked and data.size * point.problem.structure.rank**2 <= _AFFORDABLE_ENTRIES


def is_affordable(local: TensorPoint) -> bool:
    return has_few_entries(local.point) and local.linear.size <= _AFFORDABLE_UNKNOWNS and not _obstacle(local)


def _obstacle(local: TensorPoint) -> str:
    structure = local.point.problem.structure
    if structure.is_complex or structure.shared_modes:
        return "they are defined for the columns of a real CP model, whose only freedom is their scale"
    if local.kind not in (PointKind.MINIMUM, PointKind.KINK):
        return f"they need an isolated minimum, but the point is {local.kind}"
    if local.linear.null.shape[1] > structure.rank * (len(local.point.problem.moving_modes) - 1):
        return "the factors of a matrix can be mixed freely, so the data do not determine them"
    return ""


def standard_errors(local: TensorPoint, kind: str) -> list[NDArray]:
    """The covariance of the loadings is H^+ B H^+, where B is that of the gradient at x*."""
    require(kind in KINDS, "kind", " or ".join(map(repr, KINDS)), kind)
    if obstacle := _obstacle(local):
        raise HypothesisError(f"no standard errors: {obstacle}")
    linear, point = local.linear, local.point
    structure, data = linear.structure, point.problem.data
    require_memory(40 * structure.unknowns**2, f"the covariance of {structure.unknowns} loadings")
    inverse, (values, weights, model) = _pseudo_inverse(linear), Residuals.at(point)
    freedom = np.count_nonzero(weights) - (linear.size - linear.null.shape[1])
    if freedom <= 0:
        raise HypothesisError("no standard errors: the model has as many free loadings as the tensor has entries")
    # The loss of an entry has the slope stiffness * (model - value), and on average the curvature `stiffness`.
    stiffness = weights if data.loss == "squares" else weights / (data.total * np.where(model > 0, model, np.inf))
    if kind == "sandwich":  # HC3 of MacKinnon and White
        leverages = np.clip(stiffness * _model_variances(point, inverse), 0, _MOST_LEVERAGE)
        variances = (stiffness * (model - values) / (1 - leverages)) ** 2
    else:
        variances = stiffness * np.sum(stiffness * (model - values) ** 2) / freedom
    if not variances.any():
        return [np.zeros(block.T.shape) for block in point.blocks]
    moves = _on_unit_columns(point, inverse)
    spread = np.vecdot(moves @ _gauss_newton(point, variances), moves)
    return [np.sqrt(np.maximum(block.T, 0)) for block in structure.unpack(spread)]


def _pseudo_inverse(linear: Linearization) -> NDArray:
    """That of H, on all the entries."""
    null, hessian = linear.neutral, linear.hessian.toarray()
    size = hessian.diagonal().max()
    inverse = cho_solve(cho_factor(hessian + size * null @ null.T), np.eye(len(null))) - null @ null.T / size
    return linear.active.embed(linear.active.embed(inverse).T)


def _model_variances(point: ModelPoint, covariance: NDArray) -> NDArray:
    """The diagonal of J covariance J^T, as a tensor."""
    structure = point.problem.structure
    rank, factors, total = structure.rank, point.factors, np.zeros(structure.shape)
    squares = [(factor[:, None] * factor).reshape(rank**2, -1) for factor in factors]
    for n in range(structure.order):
        for p in range(n, structure.order):
            pair = 2 * factors[n], factors[p]  # the block (p, n) gives the same again
            block = covariance[structure.ranges[n], structure.ranges[p]].reshape(*factors[n].shape, *factors[p].shape)
            own = np.einsum("risi->rsi", block) if n == p else np.einsum("risj,si,rj->rsij", block, *pair)
            others = [squares[m] for m in range(structure.order) if m not in (n, p)] or [np.ones((rank**2, 1))]
            places = list(dict.fromkeys((n, p)))
            part = full([own.reshape(rank**2, -1), *others])
            shape = [structure.shape[m] for m in (*places, *(m for m in range(structure.order) if m not in places))]
            total += np.moveaxis(part.reshape(shape), range(len(places)), places)
    return total


def _gauss_newton(point: ModelPoint, weights: NDArray) -> NDArray:
    """J^T diag(weights) J."""
    data = as_data(np.ones(weights.shape), weights=np.maximum(weights, 1e-30 * weights.max()))
    grams = [data.gram(point.factors, mode) for mode in range(weights.ndim)]
    return data.weight_unit * GaussNewtonMatrix(point.problem.structure, grams, data.coupling(point.factors)).dense()


def _on_unit_columns(point: ModelPoint, matrix: NDArray) -> NDArray:
    """The derivative of the normalization of each column, times a symmetric matrix."""
    structure, parts = point.problem.structure, []
    for block, part in zip(point.blocks, structure.unpack(matrix)):
        norms = np.maximum(np.linalg.norm(block, axis=1, keepdims=True), 1e-300)
        parts.append((part - np.vecdot(part, block / norms)[..., None] * (block / norms)) / norms)
    return structure.pack(parts).T


def badly_fitted_slices(point: ModelPoint) -> list[tuple[int, int, float]]:
    """The mode and index of each slice that stands out, and its residual over the typical one's. Worst first.

    A large slice may just have large noise, and a small one a large relative error, so a slice must stand out in both.
    """
    if point.problem.data.loss != "squares" or not has_few_entries(point) or point.relative_error < 1e-7:
        return []
    (values, weights, model), found = Residuals.at(point), []
    squares = np.array([weights > 0, weights * np.abs(values) ** 2, weights * np.abs(values - model) ** 2])
    for mode, size in enumerate(values.shape):
        if size >= _FEWEST_SLICES and prod(values.shape) // size >= 4 * point.problem.structure.rank:
            counts, signal, residual = np.moveaxis(squares, mode + 1, 1).reshape(3, size, -1).sum(axis=2)
            absolute, relative = np.sqrt(residual / counts), np.sqrt(residual / np.maximum(signal, 1e-300))
            ratios = absolute / (np.median(absolute) or np.inf)
            is_bad = (ratios > _FAR_WORSE) & (relative > _FAR_WORSE_RELATIVE * np.median(relative))
            found += [(mode, int(index), float(ratios[index])) for index in np.flatnonzero(is_bad)]
    return sorted(found, key=lambda entry: -entry[2])
