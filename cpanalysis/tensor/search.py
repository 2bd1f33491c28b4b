"""The search for x*, the point to analyze: the best minimum of many starts, one fit, or the end of a given model's run.

Many starts are explored loosely (exploration.py), and their lowest ends are polished until one proves to be a minimum.
A given model is followed under the base map, and polished from as far as that gets. Starts are then made only to see
if there is a better minimum.

Each stage has a budget of counted effort (effort.py). So a seed fixes the result, unless a time limit comes first.
"""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import cached_property
from math import inf
from typing import Any, NamedTuple, Self

from cpanalysis.engine.parts import FAILURES
from cpanalysis.engine.spectra import Route
from cpanalysis.model import Model
from cpanalysis.results import Progress
from cpanalysis.seeds import checked_starts
from cpanalysis.tensor.curvature import PointKind
from cpanalysis.tensor.effort import POLISHING_SHARE, SEARCH_BUDGET, Allowance
from cpanalysis.tensor.exploration import WARM_NEWTON, Exploration
from cpanalysis.tensor.given import GivenModel, distance_moved, is_end_of_run, settled_start, was_converged
from cpanalysis.tensor.limit import EXACT
from cpanalysis.tensor.matching import Match, aligned_point, congruence_in_place, match
from cpanalysis.tensor.minima import End, Ends, Minimum, Tally, same_minimum
from cpanalysis.tensor.point import TensorPoint, sweep_of
from cpanalysis.tensor.posing import PosedProblem, off_the_bounds, start_point
from cpanalysis.tensor.run import POLISHED, SAME_OBJECTIVE, Run, finish, solve
from cpanalysis.tensor.trail import FORMED, Departure, Trail
from cpanalysis.tensor.trajectory import BUDGET, Trajectory, follow_run
from cpsolvers import Method, Status
from cpsolvers.engine import (
    Auto,
    Interrupted,
    ModelPoint,
    Outcome,
    Stopping,
    Sweep,
    diverging_terms,
    is_out_of_time,
    time_share,
)

# The share of a search's budget that the starts get which look for a better minimum than a given model's.
_BETTER_SHARE = 0.25
# The shares of the time left, if that is limited, for the stage that comes near x* and for the one that polishes it.
_APPROACH_TIME = 0.45
_POLISHING_TIME = 0.5
# The iterations that polish a loose run which did not converge, if there is a minimum to fall back on.
_POLISHING_ITERATIONS = 200
# Each run of polishing, and the search for a limit, gets this share of their budget however much the others took.
_LEAST_SHARE = 0.5
# A given model with a smaller gradient may be converged already, which so many Newton steps then show.
_NEARLY_STATIONARY = 1e-6
_CONFIRMING_ITERATIONS = 10
# A loading within this factor of the gradient's norm is zero as far as the fit can tell.
_TRACE_FACTOR = 1e3

_PLAIN_FINDINGS = ("starts", "redraws", "agreed", "diverged", "diverging", "limit_error", "is_cut_short", "out_of_time")


class _Wider(NamedTuple):
    """What fresh starts found beside a given model: their counts, and any minimum that is lower than its own."""

    tally: Tally | None = None
    better: Minimum | None = None


class Search(Exploration):
    """The starts, the polishing and the minima of one problem, under one budget.

    `explore` runs the starts, and `locate` goes on to x*. Each does its work only once.

    Args:
        posed: The problem. If its start is a model, x* is the end of that model's run.
        starts: The number of fresh starts, or None for as many as it takes. With 1, x* is the point of `fit`.
        seed: Seeds the starts.
        max_iter: The most iterations from one start, or of polishing. With 0, a given model is x* as it stands.
        budget: The effort for the starts, unless their number is given. The other stages get shares of it.
        max_time: A limit in seconds for each run to full precision.
        route: How the eigenvalues at x* are found.
        base: The iteration that is to be analyzed at x*.
        progress: Called with a line of text now and then.
        scan: The searches of other ranks that a scan has made of the same problem.
        follows: Whether a given model's run is followed. If not, Newton steps lead from it to some minimum nearby.
    """

    run: Run
    """The fit that led to x*."""
    local: TensorPoint
    """x* itself: balanced, and in the order of a given model or else by falling norm."""
    agreed: int
    """The number of fresh starts that led to x*."""
    diverged = 0
    """The number of the others whose components diverge."""
    diverging: Run | None = None
    """The lowest fit that diverges, if it is below x*."""
    limit_error: float | None = None
    """The relative error of that fit's limit, if it was found."""
    start: ModelPoint | None = None
    """The given model, before it was followed and polished."""
    given: GivenModel | None = None
    """How that model compares with x*."""
    is_cut_short = False
    """Whether the budget ended the polishing of x*."""
    spent = 0.0
    """The effort that it took to locate x*, besides that of following a given model."""

    def __init__(
        self,
        posed: PosedProblem,
        starts: int | None = None,
        *,
        seed: int | None = 0,
        max_iter: int = 2000,
        budget: float = SEARCH_BUDGET,
        max_time: float = inf,
        route: Route = "auto",
        base: str | Sweep = "als",
        progress: Progress | None = None,
        scan: Mapping[int, "Search"] | None = None,
        follows: bool = True,
    ) -> None:
        starts = None if starts is None else checked_starts(starts)
        if starts not in (None, 1):
            posed = posed.from_fresh_starts()
            if isinstance(posed.init, Model):
                raise ValueError("several starts need a rank, not one model")
        super().__init__(posed, starts, seed=seed, max_iter=max_iter, budget=budget, progress=progress)
        self.max_time = max_time
        self.route = route
        self.base = base
        self._follows = follows
        self._scan = dict(scan or {})
        self._other_ranks: dict[tuple[int, int | None, int, float], Search] = {}
        self._minima: list[Minimum] = []
        self._trail = Trail()
        self._sought_limits: set[End] = set()
        self._results: dict[End, tuple[Run, TensorPoint]] = {}
        self._cut_short: set[End] = set()
        self._is_located = False

    def locate(self, *, keep_partial: bool = False) -> Self:
        """Find x*. With `keep_partial`, Ctrl-C makes the best fit so far the result, as an interrupted run."""
        if self._is_located:
            return self
        try:
            if isinstance(self.posed.init, Model):
                self._locate_given()
            elif self.wanted_starts == 1 or not self.max_iter:
                self._locate_alone()
            else:
                self._locate_best()
        except KeyboardInterrupt:
            if not (keep_partial and self.ends):
                raise
            self._settle_on(self._keep_only(self.ends.best.outcome._replace(status=Status.INTERRUPTED)))
        self.spent = self.posed.problem.effort
        self._is_explored = self._is_located = True
        return self

    def at_rank(
        self, rank: int, starts: int | None = None, max_iter: int = 2000, budget: float = SEARCH_BUDGET
    ) -> "Search":
        """The search at another rank: a scan's own if it has one, and otherwise one that is kept for later."""
        if rank in self._scan:
            return self._scan[rank]
        key = rank, starts, max_iter, budget
        if key not in self._other_ranks or not self._other_ranks[key]._is_explored:
            posed = replace(self.posed.at_rank(rank), init="random")
            self._other_ranks[key] = Search(posed, starts, max_iter=max_iter, budget=budget)
        return self._other_ranks[key]

    # What a located search has found.

    @property
    def minima(self) -> list[Minimum]:
        """Best first. Only x*, and a minimum that is `better` than a given model's, are polished to the full."""
        better = self._wider.better
        return self._minima if better is None else [better, *self._minima]

    @property
    def tally(self) -> Tally:
        """Where the starts went. A given model is the only start of its search."""
        counts = [minimum.count for minimum in self._minima]
        elsewhere = sum(minimum.count for minimum in self._minima if minimum.run is not self.run)
        return Tally(
            starts=self.starts,
            agreed=self.agreed,
            elsewhere=elsewhere,
            diverged=self.diverged,
            unfinished=self.starts - self.agreed - elsewhere - self.diverged,
            redraws=self.redraws,
            minima=len(counts),
            redrawn_minima=counts.count(0),
            most_agreeing=max(counts, default=0),
        )

    def to_dict(self) -> dict[str, Any]:
        return self.tally.to_dict() | {
            "lower_diverging_error": None if self.diverging is None else self.diverging.relative_error,
            "lower_limit_error": self.limit_error,
            "cut_short": self.is_cut_short,
            "out_of_time": self.out_of_time,
        }

    # The course of a run.

    @cached_property
    def trajectory(self) -> Trajectory:
        """The run of the base map from `trajectory_start`, with each component in the place of its match in x*."""
        return self.follow(self.base)

    @property
    def trajectory_start(self) -> str:
        """Where that run begins, in words."""
        return self._departure.words

    @property
    def leads_to_result(self) -> bool:
        """Whether that run is seen to approach x*. If not, what it says of a component does not hold for that of x*."""
        if self.given is not None:
            return self.given.is_run_end
        return bool(congruence_in_place(self.trajectory._end_point, self.local.point).min() >= FORMED)

    def follow(self, base: str | Sweep, share: float = 1.0) -> Trajectory:
        """The run of any sweep from that same point, for this share of the usual effort."""
        sweep = sweep_of(base)
        start = self.posed.problem.point(self._departure.blocks)
        if self.start is None and sweep.is_interior:
            start = off_the_bounds(start)  # The search's own method has made zeros, which this sweep could never leave.
        return follow_run(self.posed, start, sweep, budget=share * BUDGET, progress=self.progress)

    @cached_property
    def _departure(self) -> Departure:
        if self.start is not None:
            return Departure(list(self.start.blocks), "the given model")
        return self._trail.departure(self.local.point)

    # A better minimum than a given model's.

    @property
    def better(self) -> Run | None:
        """A minimum below the end of a given model's run, in that model's order, if a short search finds one."""
        better = self._wider.better
        return None if better is None else better.run

    @property
    def better_minimum(self) -> ModelPoint | None:
        return self.better and start_point(self.posed.problem, self.better.model, 0)

    @cached_property
    def better_match(self) -> Match | None:
        """How each given component compares with the one that has its place in the `better` minimum."""
        if self.better is None:
            return None
        return match(self.posed.init, self.better.model)

    @property
    def better_tally(self) -> Tally | None:
        """Where the starts of that search went, if it was made. Those that `agreed` led to `better`, or else to x*."""
        return self._wider.tally

    @cached_property
    def _wider(self) -> _Wider:
        """Fresh starts, and redraws of the lowest end, which at first is x*."""
        if self.start is None or not self._may_be_bettered():
            return _Wider()
        wider = Search(
            replace(self.posed, init="random"),
            seed=self.seed,
            budget=_BETTER_SHARE * self.budget,
            route=self.route,
            base=self.base,
            progress=self.progress,
        )
        problem = wider.posed.problem
        own = End(Outcome(problem.point(self.local.point.blocks), self.run.status, self.run.history), [])
        if self.run.status is Status.DIVERGED and self.local.diverging:
            own.limit = self.local.limit
        better = wider._minimum_below(own)
        self.out_of_time |= wider.out_of_time
        if better is None:
            return _Wider(wider.tally)
        point = better.point
        if not problem.constraints.fixed:  # Fixed modes have kept the order.
            point = aligned_point(self.start, point)
        run = finish(better.outcome._replace(point=point), "auto", self.posed)[0]
        return _Wider(wider.tally, Minimum(run, better.starts))

    def _may_be_bettered(self) -> bool:
        """Not if the user has asked for this one point, or if the problem is convex or too dear to search."""
        if self.wanted_starts or not self.max_iter or self.run.status is Status.INTERRUPTED:
            return False
        problem = self.posed.problem
        if problem.data.is_chunked or len(problem.moving_modes) == 1:
            return False
        return self.run.relative_error >= EXACT

    def _minimum_below(self, own: End) -> End | None:
        """Search from this end and from fresh starts. The result is a lower minimum, or else that end."""
        self.ends.add(own)
        with time_share(1 - POLISHING_SHARE):
            self.explore()
        level = (1 - SAME_OBJECTIVE) * own.f
        lower = [end for end in self._candidates() if end.f < level]
        found = self._first_minimum(lower, self._allowance_for_polishing())
        if found is not None and not (own.goal is not None and same_minimum(found.point, own.goal)):
            self._choose(found)
            return replace(found, outcome=found.outcome._replace(point=self.local.point))
        self._choose(own)
        return None

    # The three ways to x*.

    def _locate_best(self) -> None:
        """Polish from the lowest end upwards, until one is a minimum. Failing that, the lowest is the result."""
        with time_share(_APPROACH_TIME):
            self.explore()
        with time_share(_POLISHING_TIME):
            allowance = self._allowance_for_polishing()
            chosen = self._first_minimum(self._candidates(), allowance)
            if chosen is None:
                chosen = min(self.ends, key=lambda end: end.f)
                self._seek_limit(chosen, allowance)
        self._choose(chosen)

    def _locate_alone(self) -> None:
        """One run of `auto`, as `fit` makes it, which only the user's own limits may end."""
        start = start_point(self.posed.problem, self.posed.init, self.seed)
        end = self._keep_only(_unmoved(start))
        end.trail = Trail.of(end.starts)
        with time_share(_APPROACH_TIME):
            self._polish(end, self.max_iter, inf, Auto())
        with time_share(_POLISHING_TIME):
            self._seek_limit(end, self._allowance_for_polishing())
        self._settle_on(end)

    def _locate_given(self) -> None:
        """Follow the model's run and polish its end, since Newton steps from afar may lead to another basin."""
        self.posed, start, looks_nonnegative = settled_start(self.posed, sweep_of(self.base), self.seed, self.max_iter)
        self.start = start
        self.given = GivenModel(start.relative_error, start.gradient_norm, 0.0, False, looks_nonnegative)
        end = self._keep_only(_unmoved(start))
        if start.gradient_norm <= _NEARLY_STATIONARY:
            self._polish(end, min(self.max_iter, _CONFIRMING_ITERATIONS), inf)
        is_run_end = was_converged(distance_moved(start, end.point), end.outcome)

        path = None
        if self.max_iter and self._follows and not is_run_end:
            with time_share(_APPROACH_TIME):
                path = self.trajectory._path
            end = self._keep_only(_unmoved(start.problem.balanced_point(path.end(start.problem).blocks)))
        with time_share(_POLISHING_TIME):
            allowance = self._allowance_for_polishing()
            if end.status is Status.MAX_ITER:
                self._polish(end, self.max_iter - (len(end.outcome.history) - 1), allowance.left)
            self._seek_limit(end, allowance)

        if path is not None and end.goal is not None:
            is_run_end = is_end_of_run(end.outcome, self.trajectory._end_point, is_at_rest=path.converged)
        self.given = replace(self.given, is_run_end=is_run_end)
        self._settle_on(end)

    # Polishing.

    def _allowance_for_polishing(self) -> Allowance:
        return Allowance(self.posed.problem, POLISHING_SHARE * self.budget)

    def _candidates(self) -> list[End]:
        """The ends that polishing may show to be minima, lowest first."""
        unfinished = [end for end in self.ends if end.status not in (Status.CONVERGED, Status.DIVERGED)]
        return sorted([*self.ends.minima, *unfinished[:1]], key=lambda end: end.f)

    def _first_minimum(self, candidates: list[End], allowance: Allowance) -> End | None:
        for end in candidates:
            iterations = self.max_iter - (len(end.outcome.history) - 1)
            if self.ends.minima:
                iterations = min(iterations, _POLISHING_ITERATIONS)
            self._polish(end, iterations, max(allowance.left, _LEAST_SHARE * allowance.whole))
            if iterations:
                self._seek_limit(end, allowance)
            self._results[end] = self._finished(end)
            if not _is_ruled_out(end, self._results[end][1]):
                return end
        return None

    def _polish(self, end: End, iterations: int, budget: float, method: Method = WARM_NEWTON) -> None:
        """Go on from an end towards full precision."""
        earlier = end.outcome
        stopping = Stopping(POLISHED, iterations, self.max_time, max_effort=budget)
        try:
            later = solve(method, end.point, stopping, end.trail.record, self.progress)
        except Interrupted as stop:
            end.outcome = Outcome(stop.outcome.point, earlier.status, earlier.history.then(stop.outcome.history))
            raise
        end.outcome = later._replace(history=earlier.history.then(later.history))
        self.out_of_time |= later.status is Status.MAX_TIME
        if later.status is Status.MAX_ITER and len(later.history) <= iterations:
            self._cut_short.add(end)

    def _seek_limit(self, end: End, allowance: Allowance) -> None:
        """Once for a run that seems to diverge. One that the user's `max_iter` has ended is left where it is."""
        if not self.max_iter or end.limit is not None or end in self._sought_limits:
            return
        is_suspect = end in self._cut_short and diverging_terms(end.point, suspected=True)
        if end.status is Status.DIVERGED or is_suspect:
            end.seek_limit(self.posed, max(allowance.left, _LEAST_SHARE * allowance.whole))
            self._sought_limits.add(end)
            self.out_of_time |= end.goal is None and is_out_of_time()

    # The result.

    def _keep_only(self, outcome: Outcome) -> End:
        """Make this the one run of the search."""
        end = End(outcome, [0])
        self.ends = Ends()
        self.ends.add(end)
        self.starts = 1
        self.redraws = 0
        return end

    def _settle_on(self, end: End) -> None:
        """Make the search's one run its result."""
        if self.start is not None and self.given is not None:
            distance = distance_moved(self.start, end.point)
            self.given = replace(self.given, distance=distance, converged=was_converged(distance, end.outcome))
        self._choose(end)

    def _choose(self, chosen: End) -> None:
        """Make one end the result, and list the others beside it."""
        polished = self._results
        self.run, self.local = polished.get(chosen) or self._finished(chosen)
        self.ends.merge_into(chosen)
        self.agreed = len(chosen.starts)
        self.is_cut_short = chosen in self._cut_short and chosen.status is Status.MAX_ITER
        self._trail = chosen.trail

        self._minima = []
        for end in self.ends.minima:
            if end is chosen:
                self._minima.append(Minimum(self.run, end.starts))
            elif end not in polished:
                self._minima.append(Minimum(finish(end.outcome, "auto", self.posed)[0], end.starts))
        diverged = [end for end in self.ends if end.status is Status.DIVERGED and end is not chosen]
        self.diverged = sum(len(end.starts) for end in diverged)
        if diverged and diverged[0].f < chosen.f:
            self.diverging = finish(diverged[0].outcome, "auto", self.posed)[0]
            self.limit_error = None if diverged[0].limit is None else diverged[0].limit.relative_error

    def _finished(self, end: End) -> tuple[Run, TensorPoint]:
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
        return run, local

    # Keeping a located search.

    def findings(self) -> dict[str, Any]:
        """The settings of a located search and all that it found besides its `run`, as plain values and results."""
        settings = {name: getattr(self, name) for name in ("seed", "max_iter", "route", "base")}
        found = {
            "settings": settings | {"starts": self.wanted_starts},
            "blocks": list(self.local.point.blocks),
            "start": None if self.start is None else list(self.start.blocks),
            "given": None if self.given is None else asdict(self.given),
            "minima": [(minimum.run, minimum.starts) for minimum in self._minima],
            "departure": tuple(self._departure),
            **{name: getattr(self, name) for name in _PLAIN_FINDINGS},
        }
        if "trajectory" in vars(self):
            found["trajectory"] = self.trajectory
        if "_wider" in vars(self) and self._wider.tally is not None:
            better = self._wider.better
            found["wider"] = self._wider.tally.to_dict(), better and (better.run, better.starts)
        return found

    @classmethod
    def restored(cls, posed: PosedProblem, run: Run, found: Mapping[str, Any]) -> Self:
        """The located search that had these `findings`, of which an earlier release had fewer. Nothing is fitted."""
        search = cls(replace(posed, init="random"), **found["settings"])
        problem = search.posed.problem
        point = problem.point(found["blocks"])
        search.run = run
        search._minima = [Minimum(*minimum) for minimum in found["minima"]]
        if found["given"] is not None:
            search.given = GivenModel(**found["given"])
        if found["start"] is not None:
            search.start = problem.point(found["start"])
            search.posed = replace(search.posed, init=search.posed.model_at(search.start))
        search.local = TensorPoint(point, search.route, status=run.status, start=search.start, base=search.base)
        vars(search).update({name: found[name] for name in (*_PLAIN_FINDINGS, "trajectory") if name in found})
        if "departure" in found:
            search._departure = Departure(*found["departure"])
        if "wider" in found:
            tally, better = found["wider"]
            search._wider = _Wider(Tally(**tally), better and Minimum(*better))
        search._is_explored = search._is_located = True
        return search


def _unmoved(start: ModelPoint) -> Outcome:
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


def _is_ruled_out(end: End, local: TensorPoint) -> bool:
    """Whether a polished end is no minimum. One whose components turn out to diverge is marked so."""
    try:
        if local.kind is PointKind.DEGENERATE and local.diverging:
            end.outcome = end.outcome._replace(status=Status.DIVERGED)
        return end.status is Status.DIVERGED or local.kind in (PointKind.SADDLE, PointKind.NOT_STATIONARY)
    except FAILURES:  # Whoever asks for the kind of point will hear of it, with the model safe.
        return False
