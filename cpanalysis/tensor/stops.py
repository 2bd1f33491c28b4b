"""The sweep at which a function of TensorLy or pyttb would stop a run.

Its limit on the number of sweeps is ignored, since that is the first thing that a user raises.
"""

import numpy as np
from numpy.typing import NDArray

from cpanalysis.tensor.libraries import Like
from cpsolvers.engine import ModelPoint, Path, Problem, congruence

# Both libraries compare the errors after two sweeps of their own, so neither stops sooner.
_EARLIEST = 2


def stop_of(like: Like, path: Path, problem: Problem) -> int | None:
    """The sweep after which this call ends the run, if that is on the path. A tolerance of 0 never ends it."""
    if not like.tolerance:
        return None
    if not problem.data.loss.is_least_squares:
        return _small_violation(path, problem, like.tolerance)
    is_signed = like.keywords.get("cvg_criterion") == "rec_error"
    return _small_change(path, problem, like.tolerance, is_signed=is_signed)


def _small_change(path: Path, problem: Problem, tolerance: float, *, is_signed: bool) -> int | None:
    """The first sweep that changes the library's error by less than the tolerance, or if signed raises it."""
    sweeps = path.sweeps[1:]
    changes = path.changes[1:]
    if problem.data.missing and len(sweeps):
        changes = _changes_when_filled(path, problem)
    sizes = changes if is_signed else np.abs(changes)
    is_small = (sizes < tolerance) & (sweeps >= _EARLIEST)
    # A change that turns its sign stops the run for certain only if it cannot step over the tolerance.
    has_turned = (changes[1:] * changes[:-1] < 0) & (np.abs(np.diff(changes)) < 2 * tolerance * np.diff(sweeps))
    is_small[1:] |= has_turned
    if not is_small.any():
        return max(path.last_sweep + 1, _EARLIEST) if path.converged else None
    knot = int(is_small.argmax())
    if sweeps[knot] <= _EARLIEST:
        return int(sweeps[knot])
    signed = changes[knot - 1 : knot + 1] * np.sign(changes[knot - 1])
    return _crossing(sweeps[knot - 1 : knot + 1], signed, tolerance)


def _changes_when_filled(path: Path, problem: Problem) -> NDArray:
    """TensorLy divides the residual by the norm of the tensor as the model fills it in, which changes too."""
    from scipy.interpolate import CubicSpline

    norms = [_filled_norm(problem.point(problem.structure.unpack(x))) for x in path.models]
    norm_at = CubicSpline(np.log1p(path.model_sweeps), norms)
    sweeps = path.sweeps[1:]
    errors = path.relative_errors[1:]
    return (errors + path.changes[1:]) / norm_at(np.log(sweeps)) - errors / norm_at(np.log1p(sweeps))


def _filled_norm(point: ModelPoint) -> float:
    """That of the tensor with the model in its missing entries, over that of its observed entries."""
    cosines, norms = congruence(point)
    last = len(point.factors) - 1
    observed = np.vdot(point.factors[last], point.problem.data.gram(point.factors, last).apply(point.factors[last]))
    return float(np.sqrt(1 + max(norms @ cosines @ norms - observed.real, 0.0)))


def _small_violation(path: Path, problem: Problem, tolerance: float) -> int | None:
    """The first sweep that finds the conditions of a minimum met to within the tolerance, and so changes nothing."""
    is_still = path.changes == 0
    if is_still.any() and path.sweeps[is_still.argmax()] <= path.exact_until:
        estimate = _first_within(path, problem, tolerance)
        return min(int(path.sweeps[is_still.argmax()]), estimate or path.last_sweep)
    return _first_within(path, problem, tolerance)


def _first_within(path: Path, problem: Problem, tolerance: float) -> int | None:
    """That sweep as the models which the path has kept show it."""
    violations = []
    for x in path.models:
        violations.append(_violation(problem.point(problem.structure.unpack(x))))
        if violations[-1] < tolerance:
            break
    else:
        return None
    knot = len(violations) - 1
    if knot == 0:
        return 1
    logarithms = np.log(np.maximum(violations[-2:], np.finfo(float).tiny))
    return 1 + _crossing(path.model_sweeps[knot - 1 : knot + 1], logarithms, np.log(tolerance))


def _violation(point: ModelPoint) -> float:
    """Chi and Kolda's max |min(B, 1 - Phi)|, where B is a factor in counts while the others' columns sum to 1."""
    sums = np.array([block.sum(axis=1) for block in point.blocks])
    worst = 0.0
    for mode, block in enumerate(point.blocks):
        pull, push = point.equations(mode).pull_and_push(block)
        counts = point.problem.data.scale * np.delete(sums, mode, axis=0).prod(axis=0)[:, None] * block
        ratios = pull / np.maximum(push, np.finfo(float).tiny)
        worst = max(worst, np.abs(np.minimum(counts, 1 - ratios)).max())
    return float(worst)


def _crossing(sweeps: NDArray, values: NDArray, level: float) -> int:
    """The first sweep at which the line between two knots is below a level, which it is not at the first knot."""
    share = (values[0] - level) / (values[0] - values[1])
    return int(min(sweeps[0] + share * (sweeps[1] - sweeps[0]) + 1, sweeps[1]))
