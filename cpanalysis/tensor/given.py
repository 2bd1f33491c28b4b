"""A model that the user gave: whether it was fitted under nonnegativity, and whether x* is where its run goes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpanalysis.tensor.curvature import STATIONARY
from cpanalysis.tensor.effort import POLISHING_BUDGET, Allowance
from cpanalysis.tensor.matching import congruence_in_place
from cpanalysis.tensor.minima import End
from cpanalysis.tensor.posing import PosedProblem, start_point
from cpanalysis.tensor.run import POLISHED, solve
from cpsolvers import Status
from cpsolvers.engine import DampedNewton, ModelPoint, Outcome, Stopping, Sweep

CONVERGED = 1e-5
"""A given model whose factors are this close to x*, relatively, counts as converged."""

# An entry below this share of its component's largest has been clipped, or is on its way to zero.
_CLIPPED = 1e-8
# If x and g are unrelated, the mean of (x g)^2 is the product of their mean squares. At a nonnegative
# minimum it is zero. Below this share, the model is on its way to one.
_COMPLEMENTARY = 0.3
# Whether bounds matter to a model shows long before a fit under them has converged, so that gets this effort.
_TRIAL_BUDGET = POLISHING_BUDGET / 4
# If polishing leaves every component with this congruence, it has only finished what the run had all but done.
_FINISHED = 0.99


@dataclass(frozen=True)
class GivenModel:
    """How the model that the user gave compares with the point that it was polished to."""

    relative_error: float
    gradient_norm: float
    distance: float
    """|x - x*| / |x*| for balanced factors."""
    converged: bool
    looks_nonnegative: bool = False
    """Whether it was taken as nonnegative for its looks alone."""
    is_run_end: bool = False
    """Whether that point is the end of the model's own run. If not, it is only where polishing led from as far as that
    run could be followed."""


class GivenStart(NamedTuple):
    """A given model as the start of a run, and the problem of that run."""

    posed: PosedProblem
    point: ModelPoint
    looks_nonnegative: bool = False


def settled_start(posed: PosedProblem, sweep: Sweep, seed: int | None, max_iter: int = 2000) -> GivenStart:
    """Decide whether another tool's model is held nonnegative. One that looks so is, if the bounds matter to it.

    That is told by up to `max_iter` Newton steps under the bounds, which cost far less than following a run twice.
    """
    posed = posed.fitted_by(sweep)
    start = start_point(posed.problem, posed.init, seed)
    modes = nonnegative_modes(start, is_a_fit=posed.is_a_fit) if posed.may_be_nonnegative else ()
    if not modes:
        return GivenStart(posed, start)

    bounded = posed.under(nonnegative=modes)
    bounded_start = bounded.problem.point(start.blocks)
    budget = Allowance(posed.problem, _TRIAL_BUDGET).whole
    end = solve(DampedNewton(), bounded_start, Stopping(POLISHED, max_iter, max_effort=budget)).point
    has_zeros = not all(end.blocks[mode].all() for mode in modes)
    if has_zeros and posed.problem.point(end.blocks).gradient_norm > STATIONARY:
        return GivenStart(bounded, bounded_start, looks_nonnegative=True)
    return GivenStart(posed, start)


def is_end_of_run(end: End, followed: ModelPoint) -> bool:
    """Whether polishing has found the minimum or the limit of a run, which is known as far as the point `followed`."""
    if end.goal is None:
        return False
    reached = end.point if end.limit is None else end.limit.directions
    return bool(congruence_in_place(followed, reached).min() >= _FINISHED)


def distance_moved(start: ModelPoint, end: ModelPoint) -> float:
    """|x - x*| / |x*| for balanced factors, where the start is balanced already."""
    if end is start:
        return 0.0
    end = start.problem.balanced_point(end.blocks)
    return float(np.linalg.norm(end.x - start.x) / (np.linalg.norm(end.x) or 1.0))


def was_converged(distance: float, polished: Outcome) -> bool:
    """Whether polishing reached a stationary point, and hardly had to move for it."""
    if distance > CONVERGED or polished.status is Status.INTERRUPTED:
        return False
    return bool(polished.point.gradient_norm <= STATIONARY)


def nonnegative_modes(point: ModelPoint, *, is_a_fit: bool) -> tuple[int, ...]:
    """The modes of another tool's model that look constrained, which its file or object does not say.

    The point is one of the unconstrained problem. Positive factors alone suffice if the model `is_a_fit`.
    Otherwise they may be a mere start, and must also show zeros, or a gradient that is large where they are small.
    """
    structure = point.problem.structure
    if structure.is_complex or structure.shared_modes or not point.gradient_norm > STATIONARY:
        return ()
    modes = tuple(mode for mode, block in enumerate(point.blocks) if block.min() >= 0)
    clipped = tuple(mode for mode in modes if _has_zeros(point.blocks[mode]))
    if len(modes) < structure.order:
        return clipped
    products = np.mean((point.x * point.gradient) ** 2)
    is_complementary = products < _COMPLEMENTARY * np.mean(point.x**2) * np.mean(point.gradient**2)
    return modes if is_a_fit or clipped or is_complementary else ()


def _has_zeros(block: np.ndarray) -> bool:
    return bool((block.min(axis=1) < _CLIPPED * block.max(axis=1)).any())
