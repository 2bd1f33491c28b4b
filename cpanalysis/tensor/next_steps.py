"""What a little more fitting shows: a better minimum than the given model's, or data that fit faster once prepared.

What to run next: for a fresh fit of the minimum that was found or, without one, to get one.
"""

from dataclasses import asdict, dataclass
from math import ceil, hypot, log
from typing import Any

import numpy as np

from cpanalysis.engine.rates import per_digit
from cpanalysis.preprocessing import Preprocessing, preprocessed, root_mean_squares
from cpanalysis.tensor.commands import Invocation
from cpanalysis.tensor.components import about_vanishing, removed_terms
from cpanalysis.tensor.curvature import PointKind
from cpanalysis.tensor.limit import EXACT
from cpanalysis.tensor.posing import FitSetup
from cpanalysis.tensor.run import misfit_text, solve
from cpanalysis.tensor.search import EFFORT, Endpoint, Located, Locator, Search, same_minimum
from cpanalysis.tensor.uncertainty import has_few_entries
from cpanalysis.wording import listing, sweeps
from cpsolvers import Status
from cpsolvers.engine import Auto, Outcome, Stopping, as_data

# Preprocessing is tried if ALS needs more sweeps per digit than this, and named if it divides them by the second.
_SLOW, _WORTHWHILE = 100, 3
# An offset is large if the means hold this share of the sum of squares, and slices are unequal beyond this ratio.
_LARGE_OFFSET, _UNEQUAL = 0.5, 4.0


def better_minimum(located: Located, seed: int | None) -> str:
    """For a given model that led to a minimum, a sentence on a lower one, if a search finds it."""
    point, problem = located.local.point, located.local.point.problem
    if located.local.kind not in (PointKind.MINIMUM, PointKind.KINK) or point.relative_error < EXACT:
        return ""
    if problem.data.is_chunked or len(problem.moving_modes) == 1:
        return ""
    search = Search(problem.fresh(), 2000, None)
    search.add(Endpoint(Outcome(point, Status.CONVERGED, located.run.history), []))
    search.explore("random", seed, None)
    best = search.minima[0].outcome.point
    if best.f > (1 - 1e-6) * point.f or same_minimum(best, point):
        return ""
    return f"This minimum, with {misfit_text(point)}, is only local: a better minimum has {misfit_text(best)}."


def about_preprocessing(located: Located, invocation: Invocation, seed: int | None) -> str:
    """For a slow or diverging fit of raw data with a large offset or very unequal slices, what preparing them gives."""
    local, problem = located.local, located.local.point.problem
    data, steps = problem.data, per_digit(local.regime.law.rho)
    if not (local.diverging or (steps or 0) > _SLOW) or not has_few_entries(local.point):
        return ""
    if data.preprocessing or data.is_sparse or data.weights is not None or problem.constraints:
        return ""
    if not (changes := _obvious_steps(data.array)):
        return ""
    array, _ = preprocessed(data.array, changes.get("center", ()), changes.get("scale", ()), Preprocessing())
    try:
        prepared = as_data(array)
    except ValueError:  # the offset was all that there is
        return ""
    other = Locator(seed, 200)(FitSetup(problem.on(prepared), None, "random"), None, EFFORT / 8)
    if other.run.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if (
        other.local.kind is not PointKind.MINIMUM
        or other.searched.diverging
        or (rho := other.local.regime.law.rho) is None
    ):
        return ""
    if steps is not None and _WORTHWHILE * (per_digit(rho) or np.inf) > steps:
        return ""
    causes = {"center": "a large offset", "scale": "very unequal slices"}
    done = {"center": "centred across", "scale": "scaled within"}
    return (
        f"The data have {' and '.join(causes[name] for name in changes)}. "
        f"If they are {' and '.join(f'{done[name]} mode {modes[0]}' for name, modes in changes.items())}, the fit has "
        f"a minimum at which ALS takes {sweeps(rho)} sweeps per digit, with relative error "
        f"{other.run.relative_error:.6g}. That is a different model, of other data, so choose it only if it suits "
        f"the question: {invocation.spell('analyze', problem, **changes)}"
    )


def _obvious_steps(array: Any) -> dict[str, Any]:
    """By convention the samples are mode 0. They are centred, and the mode with the most unequal slices is scaled."""
    centred = preprocessed(array, (0,), (), Preprocessing())[0]
    left, whole = (hypot(*root_mean_squares(each, 0).ravel()) for each in (centred, array))
    has_offset = (left / whole) ** 2 < 1 - _LARGE_OFFSET
    sizes = {mode: root_mean_squares(centred if has_offset else array, mode) for mode in range(1, array.ndim)}
    ratios = {mode: size.max() / size[size > 0].min() for mode, size in sizes.items() if size.any()}
    mode = max(ratios, key=ratios.__getitem__, default=0)
    return ({"center": (0,)} if has_offset else {}) | ({"scale": (mode,)} if ratios.get(mode, 1) > _UNEQUAL else {})


_RIDGES = (1e-3, 1e-4, 1e-5, 1e-6)
_RISK, _MOST_STARTS, _STARTS_IF_UNKNOWN = 0.02, 100, 10


@dataclass(frozen=True)
class NextStep:
    """A command to paste, and the sentence that leads to it."""

    reason: str
    command: str
    options: dict[str, Any]
    """The keywords that the command sets, besides those of the problem as it was posed."""

    @property
    def text(self) -> str:
        return f"{self.reason}: {self.command}"

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def fresh_fit(located: Located, invocation: Invocation) -> NextStep:
    """`auto`, from so many starts that missing x* is unlikely, even if the search was lucky."""
    problem, found = located.local.point.problem, located.searched
    if found.starts == 1:
        is_exact = located.run.relative_error < EXACT
        starts, why = (
            _STARTS_IF_UNKNOWN,
            "in case some miss the exact fit" if is_exact else "in case there are other minima",
        )
    else:
        share = max(found.agreed, 0.5) / (found.starts + 2)
        starts = min(_MOST_STARTS, max(2, ceil(log(_RISK) / log(1 - share))))
        why = f"since {found.agreed} of {found.starts} reached this minimum"
    reason = f"For a fresh fit, run the default method, auto, from {starts} starts, {why}"
    command = invocation.spell("fit", problem, starts)
    return NextStep(reason, command, {"method": "auto", "starts": starts})


def remedy(located: Located, invocation: Invocation, *, diverges: bool) -> NextStep | None:
    """The nearest problem that has a proper minimum, for a point that is none."""
    point, kind = located.local.point, located.local.kind
    structure, constraints = point.problem.structure, point.problem.constraints

    def step(reason: str, **changes: Any) -> NextStep:
        return NextStep(reason, invocation.spell("analyze", point.problem, **changes), changes)

    if located.run.status is Status.INTERRUPTED:
        return None
    if len(removed_terms(point)) == structure.rank:
        return step("Use a smaller ridge", ridge=min(_RIDGES[0], constraints.ridge / 10))
    if located.searched.starts == 1 and (kind is PointKind.SADDLE or (diverges and structure.shared_modes)):
        return step("Search from several starts")
    if about_vanishing(point):
        return step("Let the loadings go negative", nonnegative=())
    if structure.shared_modes or constraints.fixed or (kind is PointKind.NOT_STATIONARY and not diverges):
        return None
    if kind is PointKind.KINK:
        return None
    if not diverges and structure.rank > 1:
        changes = _lower_rank(located)
        return step("Try a lower rank" + ", with a ridge" * ("ridge" in changes), **changes)
    if point.problem.data.loss != "squares":
        return None
    return step("With a ridge a minimum always exists", ridge=_gentle_ridge(located))


def _lower_rank(located: Located) -> dict[str, Any]:
    """The highest lower rank that has a minimum, or that a ridge gives one, as far as a budget of work tells."""
    problem, spent = located.local.point.problem, 0.0
    for rank in range(problem.structure.rank - 1, 0, -1):
        if spent > 2 * EFFORT or problem.data.is_chunked:
            break
        lower = Locator()(FitSetup(problem.at_rank(rank), None, "random"), None)
        if lower.run.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        if lower.local.kind in (PointKind.MINIMUM, PointKind.KINK):
            break
        if lower.local.diverging and problem.data.loss == "squares":
            return {"rank": rank, "ridge": _gentle_ridge(lower)}
        spent += lower.local.point.problem.effort
    return {"rank": rank}


def _gentle_ridge(located: Located) -> float:
    """The largest of the usual ridges that removes no component from this fit, and raises its error by under 2%."""
    point = located.local.point
    problem, error = point.problem, located.run.relative_error
    for ridge in _RIDGES:
        end, status, _ = solve(Auto(), problem.under(ridge=ridge).point(point.blocks), Stopping(1e-7, 40))
        if status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        if end.component_norms.min() > 1e-6 and end.relative_error < max(1.02 * error, 0.05 * (error < 1e-3)):
            break
    return ridge


def about_no_minimum(located: Located) -> str:
    starts = located.searched.starts
    return f"None of {starts} starts found a minimum." if starts > 1 and not located.searched.minima else ""


def about_starts(located: Located) -> str:
    found = located.searched
    if found.starts == 1:
        return ""
    others = [minimum for minimum in found.minima if minimum.run is not located.run]
    text = f"It is the best minimum found: {found.agreed} of {found.starts} starts reached it"
    text += "." if found.agreed else ", but redrawing a component did."
    elsewhere = sum(minimum.count for minimum in others)
    if others:
        name, figures = "relative error", [f"{minimum.relative_error:.6g}" for minimum in others]
        if located.run.deviance is not None:
            name, figures = "deviance", [f"{minimum.run.deviance:.8g}" for minimum in others]
        how = f"{elsewhere} reached" if elsewhere else "Redrawing components led to"
        text += f" {how} other local minima, with {name} {listing(figures, 4)}."
    if unfinished := found.starts - found.agreed - elsewhere:
        text += f" {unfinished} diverged or did not finish."
    if found.diverging:
        least = found.diverging.relative_error if found.limit_error is None else found.limit_error
        text += (
            f" Fits whose components diverge go lower, to {least:.6g}, so this minimum is "
            "only local and a best fit of this rank seems not to exist."
        )
    return text
