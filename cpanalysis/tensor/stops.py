"""The sweep at which the default tolerance of TensorLy or pyttb would stop a run.

A library has a stop only if one of its functions runs this very iteration on this problem. Its limit on the number of
sweeps is ignored, since that is the first thing that a user raises. The rules are those of TensorLy 0.10 and pyttb 1.8.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpsolvers import Als, EmAls, Multiplicative
from cpsolvers.engine import SQUARES, SWEEPS, ModelPoint, Path, Problem, Sweep, congruence

LIBRARIES = {"tensorly": "TensorLy", "pyttb": "pyttb"}
"""Their names in a sentence, by their keys."""

# Both libraries compare the errors after two sweeps of their own, so neither stops sooner.
_EARLIEST = 2
_CP_APR = "Its own count may differ, since it skips the factors that meet its tolerance, and lifts loadings near zero."


class Rule(NamedTuple):
    """A library's function, its default tolerance, and the way to find the sweep at which a path meets that."""

    function: str
    tolerance: float
    find: Callable[[Path, Problem, float], int | None]
    caveat: str = ""
    """How the function's own run differs from ours, if it does."""


def rules_for(problem: Problem, sweep: Sweep) -> dict[str, Rule]:
    """The rule of each library that runs this sweep on this problem."""
    if problem.structure.shared_modes or problem.constraints.ridge or problem.data.weights is not None:
        return {}  # TensorLy's l2_reg is another iteration than ours, which balances the factors after each sweep.
    rules = {"tensorly": _tensorly_rule(problem, sweep), "pyttb": _pyttb_rule(problem, sweep)}
    return {library: rule for library, rule in rules.items() if rule is not None}


def _tensorly_rule(problem: Problem, sweep: Sweep) -> Rule | None:
    order = problem.structure.order
    nonnegative = problem.constraints.nonnegative
    if problem.data.loss is not SQUARES or order - 1 in problem.constraints.fixed:
        return None
    if sweep == Multiplicative():
        return Rule("non_negative_parafac", 1e-6, _small_change)
    if not nonnegative and _is_filling_als(problem, sweep):
        return Rule("parafac", 1e-8, _small_change)
    if problem.data.missing:
        return None
    if nonnegative and _is_filling_als(problem, sweep):
        return Rule("non_negative_parafac_hals(exact=True)", 1e-7, _small_change)
    if len(nonnegative) == order and sweep == SWEEPS["ahals"]:
        return Rule("non_negative_parafac_hals", 1e-7, _small_change)
    return None


def _pyttb_rule(problem: Problem, sweep: Sweep) -> Rule | None:
    constraints = problem.constraints
    if problem.data.missing or problem.structure.is_complex:
        return None
    if problem.data.loss is SQUARES and not constraints.nonnegative and _is_filling_als(problem, sweep):
        return Rule("cp_als", 1e-4, _small_change)
    if problem.data.loss.name == "poisson" and type(sweep) is Multiplicative and not constraints.fixed:
        return Rule(f"cp_apr(maxinneriters={sweep.cycles})", 1e-4, _small_violation, _CP_APR)
    return None


def _is_filling_als(problem: Problem, sweep: Sweep) -> bool:
    """Whether this is ALS on a tensor that is complete, or whose missing entries it fills in."""
    return type(sweep) is EmAls or (type(sweep) is Als and not problem.data.missing)


def _small_change(path: Path, problem: Problem, tolerance: float) -> int | None:
    """The first sweep that changes the library's relative error by less than the tolerance."""
    sweeps = path.sweeps[1:]
    changes = path.changes[1:]
    if problem.data.missing and len(sweeps):
        changes = _changes_when_filled(path, problem)
    is_small = (np.abs(changes) < tolerance) & (sweeps >= _EARLIEST)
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
