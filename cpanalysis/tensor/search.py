"""Whether another tool's model was fitted under nonnegativity, which its file or object does not say.

The distinct minima among the ends of several runs.

The search for the best minimum: loose fits from fresh starts, and from earlier fits with components redrawn.

It stops by the work done and by how often the best was found, never by the clock, so a seed fixes its result.

Finding the point x* to analyze: the best of a search, one fit, or a given model polished.
"""

from bisect import insort
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from cpanalysis.engine.spectra import Route
from cpanalysis.model import Model
from cpanalysis.results import Progress
from cpanalysis.seeds import checked_starts, generator
from cpanalysis.tensor.curvature import STATIONARY, PointKind
from cpanalysis.tensor.limit import Limit, limit_of
from cpanalysis.tensor.point import TensorPoint
from cpanalysis.tensor.posing import FitSetup, start_point
from cpanalysis.tensor.run import Run, canonical_point, finish, misfit_text, solve
from cpsolvers import Method, Status
from cpsolvers.engine import (
    Auto,
    Core,
    DampedNewton,
    ModelPoint,
    Outcome,
    Problem,
    Stopping,
    can_regrow,
    compression_pays,
    diverging_terms,
    drive,
    opening_sweeps,
    redrawn,
    regrown,
)
from cptheory import ConvergenceError

# An entry below this share of its component's largest has been clipped, or is on its way to zero.
_CLIPPED = 1e-8


def nonnegative_modes(point: ModelPoint, *, is_a_fit: bool) -> tuple[int, ...]:
    """The modes that look constrained, at a point of the unconstrained problem.

    Positive factors alone suffice if the model `is_a_fit`. Otherwise they may be a mere start, and must also show
    zeros, or a gradient that is large where they are small.
    """
    structure = point.problem.structure
    if structure.is_complex or structure.shared_modes or not point.gradient_norm > STATIONARY:
        return ()
    modes = tuple(mode for mode, block in enumerate(point.blocks) if block.min() >= 0)
    clipped = tuple(n for n in modes if (point.blocks[n].min(axis=1) < _CLIPPED * point.blocks[n].max(axis=1)).any())
    if len(modes) < structure.order:
        return clipped
    x, gradient = point.x, point.gradient
    is_complementary = np.mean((x * gradient) ** 2) < 0.3 * np.mean(x**2) * np.mean(gradient**2)
    return modes if is_a_fit or clipped or is_complementary else ()


@dataclass(frozen=True)
class Minimum:
    """The best of the converged runs that ended at one model, and the numbers of their starts."""

    run: Run
    starts: list[int]

    @property
    def relative_error(self) -> float:
        return self.run.relative_error

    @property
    def count(self) -> int:
        return len(self.starts)


def distinct_minima(runs: list[Run], norm: float) -> list[Minimum]:
    """Group the converged runs on a tensor of this norm."""
    minima: list[Minimum] = []
    for number in sorted(range(len(runs)), key=lambda k: runs[k].objective):
        run = runs[number]
        if run.status is Status.CONVERGED:
            same = next((m for m in minima if same_minimum(_unit_fit(m.run, norm), _unit_fit(run, norm))), None)
            if same is None:
                minima.append(Minimum(run, [number]))
            else:
                insort(same.starts, number)
    return minima


def _unit_fit(run: Run, norm: float) -> SimpleNamespace:
    factors = [factor.T / norm ** (1 / len(run.factors)) for factor in run.factors]
    return SimpleNamespace(factors=factors, misfit=run.objective - run.penalty, gradient_norm=run.gradient_norm)


def same_minimum(first: Any, second: Any) -> bool:
    """Whether two converged points of the unit-norm problem have the same model tensor, however it is factorized.

    The tensors may differ by a hundredth of the misfit or of themselves, by what their gradients leave open, and
    by rounding.
    """
    stacked = [np.vstack(pair) for pair in zip(first.factors, second.factors)]
    products = np.prod([factor.conj() @ factor.T for factor in stacked], axis=0).real
    signs = np.repeat([1, -1], [len(first.factors[0]), len(second.factors[0])])
    unsettled = min(1e3 * max(first.gradient_norm, second.gradient_norm), 1e-2)
    allowed = 2e-4 * min(abs(first.misfit), products.sum() / 4) + unsettled**2 + 1e-14 * np.abs(products).sum()
    return bool(signs @ products @ signs <= allowed)


EFFORT = 4.0
"""The budget of a search, in the units of `Problem.effort`."""

_LOOSE_TOL, _LOOSE_ITERATIONS = 1e-9, 80
# Fresh starts: always, to trust a unanimous result, to trust one among rivals, and at most.
_FEWEST, _UNANIMOUS, _CONVINCING, _MOST = 2, 4, 6, 40
# So many starts must diverge to one limit before the search stops looking for a minimum above it.
_NO_MINIMUM = 20
# A diverging run ends at most this share of f above its limit.
_CLOSE = 1e-2
# Below this relative error, a missing component may be too weak for a random one to find.
_CLOSE_FIT = 1e-2
# Of the endpoints of a search on a core, so many go on to the tensor itself.
_LIFTED = 4


@dataclass(eq=False)
class Endpoint:
    """A minimum at which runs ended, or a run that did not converge."""

    outcome: Outcome
    starts: list[int]
    """The numbers of the fresh starts that led here."""
    left: int = 0
    """How often components of it have been redrawn."""
    limit: Limit | None = None
    """That of its diverging components, if it was sought and found."""

    @property
    def goal(self) -> ModelPoint | None:
        """The minimum or the limit model, if the run is known to lead to one."""
        return self.limit.point if self.limit else self.outcome.point if self.status is Status.CONVERGED else None

    @property
    def f(self) -> float:
        return float((self.goal or self.outcome.point).f)

    @property
    def status(self) -> Status:
        return self.outcome.status


@dataclass(eq=False)
class Search:
    """The endpoints of runs on a problem, lowest first."""

    problem: Problem
    max_iter: int
    progress: Progress | None
    ends: list[Endpoint] = field(default_factory=list)
    starts: int = 0
    redraws: int = 0

    @property
    def minima(self) -> list[Endpoint]:
        return [end for end in self.ends if end.status is Status.CONVERGED]

    def explore(self, kind: str, seed: int | None, starts: int | None, effort: float = EFFORT) -> None:
        """Run `starts` fresh starts or, with None, as many as it takes. After Ctrl-C, `ends` has what was found."""
        margin = max(6, self.problem.structure.rank)
        if compression_pays(self.problem, margin):
            self._on_core(Core(self.problem, margin), kind, seed, starts, effort)
            return
        for start, numbers in self._attempts(kind, seed, starts, effort):
            self._descend(Auto(redraws=0), start, numbers)

    def add(self, end: Endpoint) -> None:
        self.ends.append(end)
        self.join(next((known for known in self.ends if _coincide(known, end)), end))

    def join(self, end: Endpoint) -> None:
        """Let an endpoint take over the starts of those that it coincides with."""
        twins = [other for other in self.ends if other is not end and _coincide(end, other)]
        end.starts = sorted(number for known in (end, *twins) for number in known.starts)
        self.ends = sorted((known for known in self.ends if known not in twins), key=lambda known: known.f)

    def _descend(self, method: Method, start: ModelPoint, numbers: list[int]) -> None:
        limit = _LOOSE_ITERATIONS + (opening_sweeps(self.problem) if isinstance(method, Auto) else 0)
        outcome = solve(method, start, Stopping(_LOOSE_TOL, min(self.max_iter, limit)))
        self.add(end := Endpoint(outcome._replace(history=outcome.history.from_zero()), numbers))
        if outcome.status in (Status.DIVERGED, Status.MAX_ITER) and limit < self.max_iter:
            self._follow(end)
        if self.progress is not None:
            self.progress(f"searching: {self.starts} starts, least {misfit_text(self.ends[0].outcome.point)}")
        if outcome.status is Status.INTERRUPTED:
            raise KeyboardInterrupt

    def _follow(self, end: Endpoint) -> None:
        """If a run that looks divergent might end lowest, find its limit, or go on to the minimum that it has."""
        point = end.outcome.point
        if end.f > (1 + _CLOSE) * self.ends[0].f + _CLOSE**2 or not diverging_terms(point, suspected=True):
            return
        # The groups must number the components as the result will.
        if (limit := limit_of(canonical_point(point), EFFORT / 2)) is None:
            return
        self.ends.remove(end)
        if limit.groups:
            self.add(Endpoint(end.outcome._replace(status=Status.DIVERGED), end.starts, limit=limit))
        else:
            self.add(Endpoint(at_the_minimum(end.outcome, limit), end.starts))

    def _attempts(
        self, kind: str, seed: int | None, starts: int | None, effort: float
    ) -> Iterator[tuple[ModelPoint, list[int]]]:
        """The first start is that of `fit` with this seed. From the second on, each is followed by a redraw."""
        rng, before = generator(seed).spawn(1)[0], self.problem.effort
        while self.starts < starts if starts else not self._is_enough((self.problem.effort - before) / effort):
            self.starts += 1
            yield start_point(self.problem, kind, seed), [self.starts - 1]
            seed, kind = int(rng.integers(2**62)), "random" if kind in ("svd", "gevd") else kind
            if self.starts > 1 and self.problem.structure.rank > 1:
                self.redraws += 1
                yield self._redrawn(rng), []

    def _redrawn(self, rng: np.random.Generator) -> ModelPoint:
        """The lowest endpoint, or in turn the lowest minimum, with its diverging terms or a weak one drawn afresh."""
        end = min([self.ends[0], *self.minima[:1]], key=lambda known: known.left)
        point, structure = end.outcome.point, self.problem.structure
        terms = [] if end.status is Status.CONVERGED else diverging_terms(point, suspected=True)
        by_weakness = np.argsort(structure.sums @ point.component_norms**2)
        turn = 0 if end.left % 2 == 0 else (1 + end.left // 2) % len(by_weakness)  # every other time, the weakest
        end.left += 1
        if can_regrow(self.problem) and (terms or point.misfit < _CLOSE_FIT**2 / 2) and end.left % 2:
            return regrown(point, terms[-1] if terms else by_weakness[0], rng)
        return redrawn(point, terms or [by_weakness[turn]], rng)

    def _is_enough(self, spent: float) -> bool:
        """`spent` is a share of the budget. Too few starts to agree may go on to twice the budget."""
        if not self.ends:
            return False
        if self.minima and self.minima[0].f <= 30 * self.minima[0].outcome.point.f_noise:  # an exact fit
            return True
        if self.starts >= _MOST or (self.starts >= _FEWEST and spent >= (1 if self.starts >= _UNANIMOUS else 2)):
            return True
        if self.ends[0].limit and not self.minima:
            return len(self.ends[0].starts) >= (_CONVINCING if spent >= 0.5 else _NO_MINIMUM)
        agreed = len(self.ends[0].starts) if self.ends[0].status is Status.CONVERGED else 0
        # Constraints make further minima, which often lie close together and have basins of similar size.
        caution = 2 if self.problem.constraints.nonnegative or self.problem.constraints.ridge else 1
        return agreed >= caution * (_UNANIMOUS if len(self.ends) == 1 else _CONVINCING)

    def _on_core(self, core: Core, kind: str, seed: int | None, starts: int | None, effort: float) -> None:
        small = Search(core.problem, self.max_iter, self.progress)
        try:
            small.explore(kind, seed, starts, effort / 2)
        except KeyboardInterrupt:
            if small.ends and not self.problem.data.is_chunked:
                best = (small.minima or small.ends)[0]
                self.add(Endpoint(solve(Auto(), core.lifted(best.outcome.point), Stopping(0, 0)), best.starts))
            raise
        self.starts, self.redraws, limit = small.starts, small.redraws, self.problem.effort + effort / 2
        for number, end in enumerate(dict.fromkeys([*small.minima[:1], *small.ends[:1], *small.minima])):
            if self.minima and (number >= _LIFTED or self.problem.effort >= limit):
                break
            self._descend(DampedNewton(1e-5), core.lifted(end.outcome.point), end.starts)


def _coincide(first: Endpoint, second: Endpoint) -> bool:
    return first.status is second.status and bool(first.goal and second.goal) and same_minimum(first.goal, second.goal)


def at_the_minimum(outcome: Outcome, minimum: Limit) -> Outcome:
    """A run that only seemed to diverge, continued at the minimum that the fit of its limit model led to."""
    start = minimum.plain.balanced_point(minimum.point.blocks)
    end = drive(DampedNewton(1e-9), start, Stopping(1e-13, 10))
    history = outcome.history.then(end.history, with_start=True)
    return end._replace(history=history, status=Status.CONVERGED if end.status is Status.MAX_ITER else end.status)


POLISHED = 1e-13
"""The scale-free gradient norm to which x* is computed."""
CONVERGED = 1e-5
"""A given model whose factors are this close to x*, relatively, counts as converged."""

_PATIENCE = 200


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


@dataclass(frozen=True)
class Searched:
    """What the starts found."""

    starts: int
    redraws: int
    minima: list[Minimum]
    """Best first. Only x* is polished to the full."""
    agreed: int
    """The fresh starts that led to x*."""
    diverging: Run | None = None
    """The lowest fit that diverges, if it is below every minimum."""
    limit_error: float | None = None
    """The relative error of its limit, if that was found."""

    def to_dict(self) -> dict[str, Any]:
        return {
            "starts": self.starts,
            "redraws": self.redraws,
            "agreed": self.agreed,
            "lower_diverging_error": self.diverging and self.diverging.relative_error,
            "lower_limit_error": self.limit_error,
        }


class Located(NamedTuple):
    run: Run
    local: TensorPoint
    """At the balanced point, in canonical order."""
    searched: Searched
    given: GivenModel | None = None
    start: ModelPoint | None = None
    """The given model, before it was polished."""


@dataclass(frozen=True)
class Locator:
    """The settings of the way to x*."""

    seed: int | None = 0
    max_iter: int = 2000
    route: Route = "auto"
    progress: Progress | None = None
    max_time: float = inf
    base: str = "als"

    def __call__(self, setup: FitSetup, starts: int | None = 1, effort: float = EFFORT) -> Located:
        setup = setup._replace(problem=setup.problem.fresh())
        starts = starts if starts is None else checked_starts(starts)
        if starts not in (None, 1):
            setup = setup.from_fresh_starts()
        if isinstance(setup.init, Model):
            if starts not in (None, 1):
                raise ValueError("several starts need a rank, not one model")
            return self._from_model(setup)
        if starts == 1 or not self.max_iter:
            outcome = self._solve(Auto(), start_point(setup.problem, setup.init, self.seed), self.max_iter)
            return self._alone(outcome, "auto", setup)
        search = Search(setup.problem, self.max_iter, self.progress)
        try:
            search.explore(setup.init, self.seed, starts, effort)
            return self._best(search, setup)
        except KeyboardInterrupt:
            if not search.ends:
                raise
            best = (search.minima or search.ends)[0].outcome
            return self._alone(best._replace(status=Status.INTERRUPTED), "auto", setup)

    def _solve(self, method: Method, start: ModelPoint, max_iter: int) -> Outcome:
        """A run that seems to diverge goes on if the multipliers at its limit say that a minimum lies ahead."""
        outcome = solve(method, start, Stopping(POLISHED, max_iter, self.max_time), progress=self.progress)
        if outcome.status is Status.DIVERGED and max_iter and (limit := limit_of(outcome.point)) and not limit.groups:
            return at_the_minimum(outcome, limit)
        return outcome

    def _finished(
        self, outcome: Outcome, name: str, setup: FitSetup, limit: Limit | None = None
    ) -> tuple[Run, TensorPoint]:
        run, point = finish(outcome._replace(point=_without_traces(outcome)), name, setup.source, setup.notes)
        return run, TensorPoint(point, self.route, diverged=run.status is Status.DIVERGED, base=self.base, limit=limit)

    def _alone(self, outcome: Outcome, name: str, setup: FitSetup) -> Located:
        run, local = self._finished(outcome, name, setup)
        minima = [Minimum(run, [0])] if run.status is Status.CONVERGED else []
        return Located(run, local, Searched(1, 0, minima, 1))

    def _from_model(self, setup: FitSetup) -> Located:
        """Damped Newton steps stay in the model's basin. One that looks nonnegative is kept so, if that matters."""
        plain = setup.problem
        start = start_point(plain, setup.init, self.seed)
        modes = nonnegative_modes(start, is_a_fit=setup.is_a_fit) if setup.may_be_nonnegative else ()
        if modes:
            located = self._polished(plain.under(nonnegative=modes).point(start.blocks), setup, looks_nonnegative=True)
            end = located.local.point
            if located.run.status is Status.INTERRUPTED:
                return located
            if located.local.linear.active.masks and plain.point(end.blocks).gradient_norm > STATIONARY:
                return located
        return self._polished(start, setup)

    def _polished(self, start: ModelPoint, setup: FitSetup, looks_nonnegative: bool = False) -> Located:
        before = start.relative_error, start.gradient_norm
        outcome = self._solve(DampedNewton(), start, self.max_iter)
        end = outcome.point if outcome.point is start else start.problem.balanced_point(outcome.point.blocks)
        distance = float(np.linalg.norm(end.x - start.x) / (np.linalg.norm(end.x) or 1.0))
        converged = (
            distance <= CONVERGED
            and outcome.status is not Status.INTERRUPTED
            and outcome.point.gradient_norm <= STATIONARY
        )
        given = GivenModel(*before, distance, converged, looks_nonnegative)
        return self._alone(outcome, "newton", setup)._replace(given=given, start=start)

    def _best(self, search: Search, setup: FitSetup) -> Located:
        """Polish from the lowest endpoint upwards, until one is a minimum. Failing that, the lowest is the result."""
        unfinished = [
            endpoint for endpoint in search.ends if endpoint.status not in (Status.CONVERGED, Status.DIVERGED)
        ]
        candidates = sorted([*search.minima, *unfinished[:1]], key=lambda endpoint: endpoint.f)
        results = {}
        for endpoint in candidates:
            self._continue(endpoint, search)
            results[endpoint] = self._finished(endpoint.outcome, "auto", setup)
            if not _is_ruled_out(endpoint, results[endpoint][1]):
                break
        else:
            endpoint = search.ends[0]
        run, local = results.get(endpoint) or self._finished(endpoint.outcome, "auto", setup, endpoint.limit)
        search.join(endpoint)
        minima = [
            Minimum(run if other is endpoint else finish(other.outcome, "auto", setup.source)[0], other.starts)
            for other in search.minima
            if other is endpoint or other not in results
        ]
        lower = [other for other in search.ends if other.status is Status.DIVERGED and other.f < endpoint.f]
        diverging = finish(lower[0].outcome, "auto", setup.source)[0] if lower else None
        limit = lower[0].limit.relative_error if lower and lower[0].limit else None
        counts = search.starts, search.redraws
        return Located(run, local, Searched(*counts, minima, len(endpoint.starts), diverging, limit))

    def _continue(self, endpoint: Endpoint, search: Search) -> None:
        """A run that was cut short gets every iteration if there is no minimum to fall back on."""
        status, left = endpoint.status, self.max_iter - (len(endpoint.outcome.history) - 1)
        end = self._solve(DampedNewton(1e-5), endpoint.outcome.point, min(left, _PATIENCE) if search.minima else left)
        endpoint.outcome = end._replace(history=endpoint.outcome.history.then(end.history))
        if end.status is Status.INTERRUPTED:
            endpoint.outcome = endpoint.outcome._replace(status=status)
            raise KeyboardInterrupt


def _without_traces(outcome: Outcome) -> ModelPoint:
    """The point, with zeros for the nonnegative loadings that only rounding keeps positive.

    Whether such a loading ends as 0 or as 1e-20 is luck, and must not decide the kind of point.
    """
    point = outcome.point
    if outcome.status is not Status.CONVERGED or not (modes := point.problem.constraints.nonnegative):
        return point
    level, blocks = 1e3 * max(point.gradient_norm, 1e-16), point.problem.balanced_point(point.blocks).blocks
    cleared = point.problem.point([b * (b > level) if n in modes else b for n, b in enumerate(blocks)])
    return cleared if cleared.gradient_norm <= max(POLISHED, point.gradient_norm) else point


def _is_ruled_out(endpoint: Endpoint, local: TensorPoint) -> bool:
    try:
        if local.kind is PointKind.DEGENERATE and local.diverging:
            endpoint.outcome = endpoint.outcome._replace(status=Status.DIVERGED)
        return endpoint.status is Status.DIVERGED or local.kind in (PointKind.SADDLE, PointKind.NOT_STATIONARY)
    except ConvergenceError:  # whoever asks for the kind of point will hear of it, with the model safe
        return False
