"""What to run next: for a fresh fit of the minimum that was found or, without one, to get one."""

from dataclasses import asdict, dataclass
from math import ceil, log
from typing import Any

from cpanalysis.analysis.invocation import Invocation
from cpanalysis.fitting.locate import Located, Locator
from cpanalysis.fitting.run import solve
from cpanalysis.fitting.search import EFFORT
from cpanalysis.fitting.setup import FitSetup
from cpanalysis.fitting.symptoms import about_vanishing, removed_terms
from cpanalysis.tensors.curvature import PointKind
from cpanalysis.tensors.limit import EXACT
from cpsolvers import Status
from cpsolvers.engine import Auto, Stopping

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
