"""The two rules of a search among many starts: when it has seen enough, and which fit it varies next."""

import numpy as np

from cpanalysis.tensor.minima import Ends
from cpsolvers import Status
from cpsolvers.engine import ModelPoint, can_regrow, diverging_terms, redrawn, regrown

# One start can agree with no other, and a basin that forty starts miss is too small to matter to a user's own fit.
_FEWEST_STARTS = 2
_MOST_STARTS = 40
# So many starts must agree on a minimum if no run ended elsewhere, and so many if some did.
_UNANIMOUS = 4
_CONVINCING = 6
# So many starts must diverge to one limit before the search stops looking for a minimum above it.
_NO_MINIMUM = 20
# An objective within this factor of its own rounding is zero, and nothing can be lower.
_NOISE_FACTOR = 30
# Below this relative error, a missing component may be too weak for a random one to find.
_CLOSE_FIT = 1e-2


def are_enough(starts: int, ends: Ends, share_spent: float, patience: float = 1) -> bool:
    """Whether so many fresh starts suffice, which have led to these ends for this share of the budget.

    Starts that are too few to agree may go on to `patience` times the budget.
    """
    if not ends:
        return False
    lowest = ends.lowest
    minima = ends.minima
    if minima and minima[0].f <= _NOISE_FACTOR * minima[0].point.f_noise:
        return True
    share_allowed = 1 if starts >= _UNANIMOUS else patience
    if starts >= _MOST_STARTS or (starts >= _FEWEST_STARTS and share_spent >= share_allowed):
        return True
    if lowest.limit is not None and not minima:
        return len(lowest.starts) >= (_CONVINCING if share_spent >= 1 / 2 else _NO_MINIMUM)
    needed = _UNANIMOUS if len(ends) == 1 else _CONVINCING
    # Constraints make further minima, which often lie close together and have basins of similar size.
    constraints = lowest.point.problem.constraints
    if constraints.nonnegative or constraints.ridge:
        needed *= 2
    return lowest.status is Status.CONVERGED and len(lowest.starts) >= needed


def redrawn_start(ends: Ends, rng: np.random.Generator) -> ModelPoint:
    """The lowest end, or in turn the lowest minimum, with its diverging terms or a weak one drawn afresh."""
    end = min(ends.lowest, ends.best, key=lambda known: known.redraws)
    point = end.point
    diverging = [] if end.status is Status.CONVERGED else diverging_terms(point, suspected=True)
    by_weakness = np.argsort(point.problem.structure.sums @ point.component_norms**2)
    # Every other turn is the weakest term's. The turns between go through the others.
    cycle, is_between = divmod(end.redraws, 2)
    end.redraws += 1
    if is_between:
        return redrawn(point, diverging or [by_weakness[(1 + cycle) % len(by_weakness)]], rng)
    if can_regrow(point.problem) and (diverging or point.misfit < _CLOSE_FIT**2 / 2):
        return regrown(point, diverging[-1] if diverging else by_weakness[0], rng)
    return redrawn(point, diverging or [by_weakness[0]], rng)
