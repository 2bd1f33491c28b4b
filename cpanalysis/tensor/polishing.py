"""The second stage of a search: from the end of a run to x* at full precision, or to the limit that it diverges to."""

from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from cpanalysis.engine.parts import FAILURES
from cpanalysis.engine.spectra import Route
from cpanalysis.results import Progress
from cpanalysis.tensor.curvature import PointKind
from cpanalysis.tensor.effort import Allowance
from cpanalysis.tensor.exploration import WARM_NEWTON
from cpanalysis.tensor.minima import End, Ends
from cpanalysis.tensor.point import TensorPoint
from cpanalysis.tensor.posing import PosedProblem
from cpanalysis.tensor.run import POLISHED, Run, finish, solve
from cpsolvers import Method, Status
from cpsolvers.engine import Interrupted, ModelPoint, Outcome, Stopping, Sweep, diverging_terms, is_out_of_time

# The iterations that polish a loose run which did not converge, if there is a minimum to fall back on.
_POLISHING_ITERATIONS = 200
# Each run, and each search for a limit, gets this share of the stage's effort however much the others took.
_LEAST_SHARE = 1 / 3
# A loading within this factor of the gradient's norm is zero as far as the fit can tell.
_TRACE_FACTOR = 1e3


class Finished(NamedTuple):
    """An end as the user sees it, and as the analysis does."""

    run: Run
    local: TensorPoint


@dataclass(eq=False)
class Polisher:
    """Takes ends on in place, within one allowance of effort. The other fields are as for a `Search`.

    Attributes:
        start: The given model, if there is one.
        out_of_time: Whether a time limit has ended any of the work.
    """

    posed: PosedProblem
    allowance: Allowance
    max_iter: int
    route: Route
    base: str | Sweep
    progress: Progress | None
    max_time: float = inf
    start: ModelPoint | None = None
    out_of_time: bool = False
    _sought_limits: set[End] = field(default_factory=set)
    _finished: dict[End, Finished] = field(default_factory=dict)

    def first_minimum(self, ends: Ends, below: float = inf) -> End | None:
        """Polish from the lowest end upwards, until one is a minimum. Only the lowest unfinished run gets a turn."""
        unfinished = [end for end in ends if end.status not in (Status.CONVERGED, Status.DIVERGED)]
        for end in sorted([*ends.minima, *unfinished[:1]], key=lambda end: end.f):
            if end.f >= below:
                break
            iterations = self.max_iter - end.iterations
            if ends.minima:
                iterations = min(iterations, _POLISHING_ITERATIONS)
            self.polish(end, iterations)
            if iterations:
                self.seek_limit(end)
            end.is_ruled_out = self._is_ruled_out(end)
            if not end.is_ruled_out:
                return end
        return None

    def polish(self, end: End, iterations: int, method: Method = WARM_NEWTON, *, is_budgeted: bool = True) -> None:
        """Go on from an end towards full precision."""
        earlier = end.outcome
        stopping = Stopping(POLISHED, iterations, self.max_time, max_effort=self._effort if is_budgeted else inf)
        try:
            later = solve(method, end.point, stopping, end.trail.record, self.progress)
        except Interrupted as stop:
            end.outcome = Outcome(stop.outcome.point, earlier.status, earlier.history.then(stop.outcome.history))
            raise
        end.outcome = later._replace(history=earlier.history.then(later.history))
        end.is_cut_short = later.status is Status.MAX_ITER and len(later.history) <= iterations
        if end.is_cut_short and diverging_terms(end.point):
            end.outcome = end.outcome._replace(status=Status.DIVERGED)
        self.out_of_time |= later.status is Status.MAX_TIME

    def seek_limit(self, end: End) -> None:
        """Once, for a run that seems to diverge. One that the user's `max_iter` has ended is left where it is."""
        if not self.max_iter or end.limit is not None or end in self._sought_limits:
            return
        is_suspect = end.is_cut_short and diverging_terms(end.point, suspected=True)
        if end.status is Status.DIVERGED or is_suspect:
            end.seek_limit(self.posed, self._effort)
            self._sought_limits.add(end)
            self._finished.pop(end, None)
            self.out_of_time |= end.goal is None and is_out_of_time()

    def finished(self, end: End) -> Finished:
        if end not in self._finished:
            method = "auto" if self.start is None else "newton"
            run, point = finish(end.outcome._replace(point=_without_traces(end.outcome)), method, self.posed)
            local = TensorPoint(
                point,
                self.route,
                status=run.status,
                start=self.start,
                base=self.base,
                limit=end.limit,
                limit_was_sought=end in self._sought_limits,
            )
            self._finished[end] = Finished(run, local)
        return self._finished[end]

    @property
    def _effort(self) -> float:
        return max(self.allowance.left, _LEAST_SHARE * self.allowance.whole)

    def _is_ruled_out(self, end: End) -> bool:
        """Whether a polished end is no minimum. One whose components turn out to diverge is marked so."""
        local = self.finished(end).local
        try:
            if local.kind is PointKind.DEGENERATE and local.diverging:
                end.outcome = end.outcome._replace(status=Status.DIVERGED)
                self._sought_limits.add(end)
            return end.status is Status.DIVERGED or local.kind in (PointKind.SADDLE, PointKind.NOT_STATIONARY)
        except FAILURES:  # Whoever asks for the kind of point will hear of it, with the model safe.
            return False


def unmoved(start: ModelPoint) -> Outcome:
    """The run that has yet to take a step from here."""
    return solve(WARM_NEWTON, start, Stopping(POLISHED, 0))


def _without_traces(outcome: Outcome) -> ModelPoint:
    """The point, with zeros for the nonnegative loadings that only rounding keeps positive.

    Whether such a loading ends as 0 or as 1e-20 is luck, and must not decide the kind of point.
    """
    point: ModelPoint = outcome.point
    modes = point.problem.constraints.nonnegative
    if outcome.status is not Status.CONVERGED or not modes:
        return point
    trace = _TRACE_FACTOR * max(point.gradient_norm, 1e-16)
    blocks = list(point.problem.balanced_point(point.blocks).blocks)
    for mode in modes:
        blocks[mode] = blocks[mode] * (blocks[mode] > trace)
    cleared = point.problem.point(blocks)
    return cleared if cleared.gradient_norm <= max(POLISHED, point.gradient_norm) else point
