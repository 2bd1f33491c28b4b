"""Evidence on whether a model has more components than its tensor supports."""

import numpy as np

from cpanalysis.fitting.run import solve
from cpanalysis.fitting.search import Search
from cpanalysis.fitting.symptoms import components
from cpanalysis.tensors.curvature import PointKind
from cpsolvers import Status
from cpsolvers.engine import Auto, ModelPoint, Problem, Stopping, congruence, diverging_terms

_LARGEST_CORE, _COSTLIEST_CORE = 10**6, 10**10
# A factor whose columns are dependent to this degree makes a core of rounding errors and amplified noise.
_DEPENDENT = 1e-4


def core_consistency(point: ModelPoint) -> float | None:
    """100 (1 - |G - I|^2 / R) for the least-squares Tucker core G on the model's factors (Bro and Kiers 2003).

    Missing entries are filled in from the model.
    """
    structure, data = point.problem.structure, point.problem.data
    if data.loss != "squares" or point.problem.constraints.fixed:
        return None
    if structure.shared_modes or structure.order < 3 or structure.rank**structure.order > _LARGEST_CORE:
        return None
    if data.is_sparse and data.stored * structure.rank ** (structure.order - 1) > _COSTLIEST_CORE:
        return None
    if any(np.linalg.matrix_rank(factor, rtol=_DEPENDENT) < structure.rank for factor in point.factors):
        return None
    inverses = [np.linalg.pinv(factor.T) for factor in point.factors]
    excess = data.multiply(inverses) - data.multiply_model(point.factors, inverses)
    return float(100 * (1 - np.linalg.norm(excess) ** 2 / structure.rank))


def noise_gain(problem: Problem, error: float) -> float:
    """The most by which one more component lowers a squared relative error that is all white noise.

    The best rank-1 fit to such noise, of variance s^2, has a squared norm below s^2 (sum of the roots of the sizes)^2.
    """
    structure, data = problem.structure, problem.data
    if data.loss != "squares":
        return 0.0
    freedom = data.size - data.missing - structure.rank * (sum(structure.shape) - structure.order + 1)
    return error**2 * float(np.sqrt(structure.shape).sum()) ** 2 / freedom if freedom > data.size / 4 else 0.0


def excess_rank(point: ModelPoint, kind: PointKind, *, doubtful: bool) -> str:
    """The evidence that the rank is too high, if there is any. A `doubtful` or weak component earns a further fit.

    Low core consistency and divergence are none: data that are not trilinear show them at every rank.
    """
    problem, (cosines, norms) = point.problem, congruence(point)
    if kind is PointKind.NOT_STATIONARY or problem.constraints.ridge or problem.constraints.fixed or not norms.any():
        return ""
    if vanished := np.flatnonzero(norms < 1e-7).tolist():
        return f"{components(vanished, 'has', 'have').lower()} vanished"
    if kind is PointKind.DEGENERATE and point.relative_error < 1e-7:
        return "one component fewer fits exactly too" if _fewer_would_do(point) else ""
    if problem.structure.shared_modes or len(norms) < 2 or point.relative_error < 1e-7:
        return ""
    noise, own = noise_gain(problem, point.relative_error), norms**2 / np.linalg.pinv(cosines).diagonal()
    if not noise or not (doubtful or own.min() < 3 * noise):
        return ""
    # Drop a diverging component, or the one whose loss the others make up for best.
    lower = _error_without(point, [int(own.argmin()), *diverging_terms(point, suspected=True)][-1])
    if 0 <= lower**2 - point.relative_error**2 < noise:
        return f"with one component fewer the error is {lower:.6g}, so the last gains no more than it would on noise"
    return ""


def _fewer_would_do(point: ModelPoint) -> bool:
    """For an exact fit. That it is not unique proves nothing: neither are Strassen's seven products."""
    problem = point.problem
    if problem.structure.shared_modes or problem.structure.rank == 1:
        return False
    search = Search(problem.at_rank(problem.structure.rank - 1), 200, None)
    search.explore("random", 0, 3)
    return any(end.outcome.point.relative_error < 1e-7 for end in search.minima)


def _error_without(point: ModelPoint, term: int) -> float:
    problem = point.problem
    start = problem.at_rank(problem.structure.rank - 1).point([np.delete(b, term, 0) for b in point.blocks])
    end, status, _ = solve(Auto(redraws=0), start, Stopping(1e-6, 20))
    problem.data.forget()
    if status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return float(end.relative_error)
