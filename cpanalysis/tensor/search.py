"""The search for x*, the point to analyze: the best minimum of many starts, one fit, or a given model polished.

Many starts are explored loosely. Fresh starts alternate with earlier fits that have some components drawn
afresh, and the lowest ends are then polished until one proves to be a minimum.

A search stops by how often its best minimum was found, and by its effort: the arithmetic that it has done,
in units of about a second of one core (`Problem.effort`). It never reads the clock, so a seed fixes its result.
"""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from functools import cached_property
from math import inf
from typing import Any, Self

from cpanalysis.engine.spectra import Route
from cpanalysis.model import Model
from cpanalysis.results import Progress
from cpanalysis.seeds import checked_starts, generator
from cpanalysis.tensor.curvature import STATIONARY, PointKind
from cpanalysis.tensor.given import GivenModel, distance_moved, nonnegative_modes, was_converged
from cpanalysis.tensor.limit import EXACT, Limit, limit_of
from cpanalysis.tensor.minima import End, Ends, Minimum, same_minimum
from cpanalysis.tensor.point import TensorPoint
from cpanalysis.tensor.posing import PosedProblem, start_point
from cpanalysis.tensor.run import SAME_OBJECTIVE, Run, finish, misfit_text, solve
from cpanalysis.tensor.starts import are_enough, redrawn_start
from cpsolvers import Method, Status
from cpsolvers.engine import (
    Auto,
    Core,
    DampedNewton,
    Interrupted,
    ModelPoint,
    Outcome,
    Stopping,
    Sweep,
    compression_pays,
    diverging_terms,
    drive,
    opening_sweeps,
)
from cptheory import ConvergenceError

SEARCH_BUDGET = 4.0
"""The effort that a search may spend on its starts."""
POLISHED = 1e-13
"""The scale-free gradient norm to which x* is computed."""
WARM_NEWTON = DampedNewton(1e-5)
"""Newton's method for a start that is near its minimum already, and so needs little damping."""

# A loose run only has to tell its minimum from the others, or to show that it diverges.
_LOOSE_TOL = 1e-9
_LOOSE_ITERATIONS = 80
# The iterations that polish a loose run which did not converge, if there is a minimum to fall back on.
_POLISHING_ITERATIONS = 200

# A diverging run ends at most this share of f above its limit.
_NEAR_LIMIT = 1e-2
# A core has at least so many more slices than the rank in each mode, so that it keeps the weak components.
_CORE_MARGIN = 6
# Of the ends of a search on a core, so many go on to the tensor itself.
_LIFTED = 4
# A loading within this factor of the gradient's norm is zero as far as the fit can tell.
_TRACE_FACTOR = 1e3

_PLAIN_FINDINGS = ("starts", "redraws", "agreed", "diverging", "limit_error")


class Search:
    """The starts, the polishing and the minima of one problem, under one budget.

    `explore` runs the starts, and `locate` goes on to x*. Each does its work only once.

    Args:
        posed: The problem. If its start is a model, that is polished, and there are no other starts.
        starts: The number of fresh starts, or None for as many as it takes. With 1, x* is the point of `fit`.
        seed: Seeds the starts.
        max_iter: The most iterations from one start.
        budget: The effort for the starts, unless their number is given.
        max_time: A limit in seconds for each run to full precision.
        route: How the eigenvalues at x* are found.
        base: The iteration that is to be analyzed at x*.
        progress: Called with a line of text now and then.
        scan: The searches of other ranks that a scan has made of the same problem.
    """

    run: Run
    """The fit that led to x*."""
    local: TensorPoint
    """x* itself: balanced, and in canonical order."""
    minima: list[Minimum]
    """Best first. Only x* is polished to the full."""
    agreed: int
    """The number of fresh starts that led to x*."""
    diverging: Run | None = None
    """The lowest fit that diverges, if it is below x*."""
    limit_error: float | None = None
    """The relative error of that fit's limit, if it was found."""
    start: ModelPoint | None = None
    """The given model, before it was polished."""
    given: GivenModel | None = None
    """How that model compares with x*."""
    spent = 0.0
    """The effort that it took to locate x*."""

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
    ) -> None:
        self.wanted_starts = None if starts is None else checked_starts(starts)
        if self.wanted_starts not in (None, 1):
            posed = posed.from_fresh_starts()
            if isinstance(posed.init, Model):
                raise ValueError("several starts need a rank, not one model")
        self.posed = replace(posed, problem=posed.problem.fresh())
        self.seed = seed
        self.max_iter = max_iter
        self.budget = budget
        self.max_time = max_time
        self.route = route
        self.base = base
        self.progress = progress
        self.ends = Ends()
        self.starts = 0
        self.redraws = 0
        self._scan = dict(scan or {})
        self._other_ranks: dict[tuple[int, int | None, int], Search] = {}
        self._sought_limits: dict[End, Limit | None] = {}
        self._is_explored = False
        self._is_located = False

    def explore(self) -> Ends:
        """Run the starts loosely, and return where they ended."""
        if not self._is_explored:
            problem = self.posed.problem
            margin = max(_CORE_MARGIN, problem.structure.rank)
            if compression_pays(problem, margin):
                self._explore_core(Core(problem, margin))
            else:
                for start, numbers in self._attempts():
                    self._run_loosely(Auto(redraws=0), start, numbers)
            self._is_explored = True
        return self.ends

    def locate(self, *, keep_partial: bool = False) -> Self:
        """Find x*. With `keep_partial`, Ctrl-C makes the best fit so far the result, as an interrupted run."""
        if self._is_located:
            return self
        try:
            if isinstance(self.posed.init, Model):
                self._polish_given()
            elif self.wanted_starts == 1 or not self.max_iter:
                self._run_alone(Auto(), start_point(self.posed.problem, self.posed.init, self.seed))
            else:
                self.explore()
                self._polish_best()
        except KeyboardInterrupt:
            if not (keep_partial and self.ends):
                raise
            self._settle_on(self._keep_only(self.ends.best.outcome._replace(status=Status.INTERRUPTED)))
        self.spent = self.posed.problem.effort
        self._is_explored = self._is_located = True
        return self

    def at_rank(self, rank: int, starts: int | None = None, max_iter: int = 2000) -> "Search":
        """The search at another rank: a scan's own if it has one, and otherwise one that is kept for later."""
        if rank in self._scan:
            return self._scan[rank]
        key = rank, starts, max_iter
        if key not in self._other_ranks or not self._other_ranks[key]._is_explored:
            posed = replace(self.posed.at_rank(rank), init="random")
            self._other_ranks[key] = Search(posed, starts, max_iter=max_iter)
        return self._other_ranks[key]

    @cached_property
    def wider(self) -> "Search":
        """A search from fresh starts that has this one's x* among its minima. It is explored, but not located."""
        search = Search(replace(self.posed, init="random"), seed=self.seed, route=self.route, base=self.base)
        search.ends.add(End(Outcome(self.local.point, Status.CONVERGED, self.run.history), []))
        search.explore()
        return search

    @property
    def better_minimum(self) -> ModelPoint | None:
        """A lower minimum than x*, if that is a minimum which can be bettered, and the `wider` search finds one."""
        point = self.local.point
        if self.local.kind not in (PointKind.MINIMUM, PointKind.KINK) or point.relative_error < EXACT:
            return None
        if point.problem.data.is_chunked or len(point.problem.moving_modes) == 1:
            return None
        best: ModelPoint = self.wider.ends.best.point
        if best.f > (1 - SAME_OBJECTIVE) * point.f or same_minimum(best, point):
            return None
        return best

    def to_dict(self) -> dict[str, Any]:
        return {
            "starts": self.starts,
            "redraws": self.redraws,
            "agreed": self.agreed,
            "lower_diverging_error": None if self.diverging is None else self.diverging.relative_error,
            "lower_limit_error": self.limit_error,
        }

    # Exploring.

    def _attempts(self) -> Iterator[tuple[ModelPoint, list[int]]]:
        """Each start, with its number if it is a fresh one.

        The first is that of `fit` with this seed. From the second on, each fresh start is followed by a redraw.
        """
        problem = self.posed.problem
        rng = generator(self.seed).spawn(1)[0]
        seed = self.seed
        kind = self.posed.init
        before = problem.effort
        while not self._has_enough_starts(problem.effort - before):
            self.starts += 1
            yield start_point(problem, kind, seed), [self.starts - 1]
            seed = int(rng.integers(2**62))
            if kind in ("svd", "gevd"):  # These would give the same start again.
                kind = "random"
            if self.starts > 1 and problem.structure.rank > 1:
                self.redraws += 1
                yield redrawn_start(self.ends, rng), []

    def _has_enough_starts(self, effort: float) -> bool:
        if self.wanted_starts is not None:
            return self.starts >= self.wanted_starts
        return are_enough(self.starts, self.ends, effort / self.budget)

    def _run_loosely(self, method: Method, start: ModelPoint, numbers: list[int]) -> None:
        iterations = _LOOSE_ITERATIONS
        if isinstance(method, Auto):
            iterations += opening_sweeps(self.posed.problem)
        try:
            outcome = solve(method, start, Stopping(_LOOSE_TOL, min(self.max_iter, iterations)))
        except Interrupted as stop:
            self._add(stop.outcome, numbers)
            raise
        end = self._add(outcome, numbers)
        if end.status in (Status.DIVERGED, Status.MAX_ITER) and iterations < self.max_iter:
            self._follow_divergence(end)
        if self.progress is not None:
            self.progress(f"searching: {self.starts} starts, least {misfit_text(self.ends.lowest.point)}")

    def _add(self, outcome: Outcome, numbers: list[int]) -> End:
        end = End(outcome._replace(history=outcome.history.from_zero()), numbers)
        self.ends.add(end)
        return end

    def _follow_divergence(self, end: End) -> None:
        """If a run that looks divergent might end lowest, find its limit, or go on to the minimum that it has."""
        might_be_lowest = end.f <= (1 + _NEAR_LIMIT) * self.ends.lowest.f + _NEAR_LIMIT**2
        if not (might_be_lowest and diverging_terms(end.point, suspected=True)):
            return
        # The groups must number the components as the result will.
        limit = limit_of(self.posed.arranged(end.point), SEARCH_BUDGET / 2)
        if limit is None:
            return
        if limit.groups:
            followed = End(end.outcome._replace(status=Status.DIVERGED), end.starts, limit)
        else:
            followed = End(_continued_at(limit, end.outcome), end.starts)
        self.ends.remove(end)
        self.ends.add(followed)

    def _explore_core(self, core: Core) -> None:
        """Half the budget goes to a search on a compressed tensor, and half to its best ends on the real one."""
        small = Search(
            replace(self.posed, problem=core.problem),
            self.wanted_starts,
            seed=self.seed,
            max_iter=self.max_iter,
            budget=self.budget / 2,
            progress=self.progress,
        )
        try:
            found = small.explore()
        except KeyboardInterrupt:
            if small.ends and not self.posed.problem.data.is_chunked:
                best = small.ends.best
                self.ends.add(End(solve(Auto(), core.lifted(best.point), Stopping(0, 0)), best.starts))
            raise
        self.starts = small.starts
        self.redraws = small.redraws
        problem = self.posed.problem
        allowed = problem.effort + self.budget / 2
        for number, end in enumerate(dict.fromkeys([found.best, found.lowest, *found.minima])):
            if self.ends.minima and (number >= _LIFTED or problem.effort >= allowed):
                break
            self._run_loosely(WARM_NEWTON, core.lifted(end.point), end.starts)

    # Polishing.

    def _polish_best(self) -> None:
        """Polish from the lowest end upwards, until one is a minimum. Failing that, the lowest is the result."""
        unfinished = [end for end in self.ends if end.status not in (Status.CONVERGED, Status.DIVERGED)]
        polished: dict[End, tuple[Run, TensorPoint]] = {}
        for chosen in sorted([*self.ends.minima, *unfinished[:1]], key=lambda end: end.f):
            self._polish(chosen)
            polished[chosen] = self._finished(chosen)
            if not _is_ruled_out(chosen, polished[chosen][1]):
                break
        else:
            chosen = self.ends.lowest
        self.run, self.local = polished.get(chosen) or self._finished(chosen)
        self.ends.merge_into(chosen)
        self.agreed = len(chosen.starts)

        self.minima = []
        for end in self.ends.minima:
            if end is chosen:
                self.minima.append(Minimum(self.run, end.starts))
            elif end not in polished:
                self.minima.append(Minimum(finish(end.outcome, "auto", self.posed)[0], end.starts))
        lower = [end for end in self.ends if end.status is Status.DIVERGED and end.f < chosen.f]
        if lower:
            self.diverging = finish(lower[0].outcome, "auto", self.posed)[0]
            self.limit_error = None if lower[0].limit is None else lower[0].limit.relative_error

    def _polish(self, end: End) -> None:
        earlier = end.outcome
        iterations = self.max_iter - (len(earlier.history) - 1)
        if self.ends.minima:
            iterations = min(iterations, _POLISHING_ITERATIONS)
        try:
            later = self._to_full_precision(WARM_NEWTON, end.point, iterations)
        except Interrupted as stop:
            end.outcome = Outcome(stop.outcome.point, earlier.status, earlier.history.then(stop.outcome.history))
            raise
        end.outcome = later._replace(history=earlier.history.then(later.history))
        if iterations:
            self._test_divergence(end)

    def _polish_given(self) -> None:
        """Damped Newton steps stay in the model's basin. One that looks nonnegative is kept so, if that matters."""
        plain = self.posed
        start = start_point(plain.problem, plain.init, self.seed)
        modes = nonnegative_modes(start, is_a_fit=plain.is_a_fit) if plain.may_be_nonnegative else ()
        if modes:
            self.posed = plain.under(nonnegative=modes)
            self._polish_model(self.posed.problem.point(start.blocks), looks_nonnegative=True)
            unconstrained = plain.problem.point(self.local.point.blocks)
            if self.local.linear.active.masks and unconstrained.gradient_norm > STATIONARY:
                return
            self.posed = plain
            self.ends = Ends()
        self._polish_model(start, looks_nonnegative=False)

    def _polish_model(self, start: ModelPoint, *, looks_nonnegative: bool) -> None:
        self.start = start
        self.given = GivenModel(start.relative_error, start.gradient_norm, 0.0, False, looks_nonnegative)
        self._run_alone(DampedNewton(), start)

    def _run_alone(self, method: Method, start: ModelPoint) -> None:
        try:
            end = self._keep_only(self._to_full_precision(method, start, self.max_iter))
        except Interrupted as stop:
            self._keep_only(stop.outcome)
            raise
        if self.max_iter:
            self._test_divergence(end)
        self._settle_on(end)

    def _keep_only(self, outcome: Outcome) -> End:
        """Make this the one run of the search."""
        end = End(outcome, [0])
        self.ends = Ends()
        self.ends.add(end)
        self.starts = self.agreed = 1
        self.redraws = 0
        return end

    def _settle_on(self, end: End) -> None:
        """Make the search's one run its result."""
        if self.start is not None and self.given is not None:
            distance = distance_moved(self.start, end.point)
            self.given = replace(self.given, distance=distance, converged=was_converged(distance, end.outcome))
        self.run, self.local = self._finished(end)
        self.minima = [Minimum(self.run, [0])] if end.status is Status.CONVERGED else []

    def _to_full_precision(self, method: Method, start: ModelPoint, iterations: int) -> Outcome:
        return solve(method, start, Stopping(POLISHED, iterations, self.max_time), progress=self.progress)

    def _test_divergence(self, end: End) -> None:
        """A run that seems to diverge goes on if its limit shows that a minimum lies ahead."""
        if end.status is not Status.DIVERGED:
            return
        limit = limit_of(self.posed.arranged(end.point))
        if limit is None or limit.groups:
            self._sought_limits[end] = limit
        else:
            end.outcome = _continued_at(limit, end.outcome)

    def _finished(self, end: End) -> tuple[Run, TensorPoint]:
        method = "auto" if self.start is None else "newton"
        run, point = finish(end.outcome._replace(point=_without_traces(end.outcome)), method, self.posed)
        local = TensorPoint(
            point,
            self.route,
            status=run.status,
            start=self.start,
            base=self.base,
            limit=self._sought_limits.get(end, end.limit),
            limit_was_sought=end in self._sought_limits,
        )
        return run, local

    # Keeping a located search.

    def findings(self) -> dict[str, Any]:
        """The settings of a located search and all that it found besides its `run`, as plain values and runs."""
        settings = {name: getattr(self, name) for name in ("seed", "max_iter", "route", "base")}
        return {
            "settings": settings | {"starts": self.wanted_starts},
            "blocks": list(self.local.point.blocks),
            "start": None if self.start is None else list(self.start.blocks),
            "given": None if self.given is None else asdict(self.given),
            "minima": [(minimum.run, minimum.starts) for minimum in self.minima],
            **{name: getattr(self, name) for name in _PLAIN_FINDINGS},
        }

    @classmethod
    def restored(cls, posed: PosedProblem, run: Run, found: Mapping[str, Any]) -> Self:
        """The located search that had these `findings`. Nothing is fitted."""
        search = cls(replace(posed, init="random"), **found["settings"])
        problem = search.posed.problem
        point = problem.point(found["blocks"])
        search.run = run
        search.minima = [Minimum(*minimum) for minimum in found["minima"]]
        if found["given"] is not None:
            search.given = GivenModel(**found["given"])
        if found["start"] is not None:
            search.start = problem.point(found["start"])
        search.local = TensorPoint(point, search.route, status=run.status, start=search.start, base=search.base)
        for name in _PLAIN_FINDINGS:
            setattr(search, name, found[name])
        search._is_explored = search._is_located = True
        return search


def _continued_at(minimum: Limit, outcome: Outcome) -> Outcome:
    """A run that only seemed to diverge, continued at the minimum that the fit of its limit model led to.

    That fit has converged, so a few Newton steps with hardly any damping only confirm it.
    """
    start = minimum.plain.balanced_point(minimum.point.blocks)
    point, status, history = drive(DampedNewton(1e-9), start, Stopping(POLISHED, 10))
    if status is Status.MAX_ITER:
        status = Status.CONVERGED
    return Outcome(point, status, outcome.history.then(history, with_start=True))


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
    except ConvergenceError:  # Whoever asks for the kind of point will hear of it, with the model safe.
        return False
