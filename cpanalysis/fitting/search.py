"""The search for the best minimum: loose fits from fresh starts, and from earlier fits with components redrawn.

It stops by the work done and by how often the best was found, never by the clock, so a seed fixes its result.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from cpanalysis.display.displayed import Progress
from cpanalysis.fitting.minima import same_minimum
from cpanalysis.fitting.run import canonical_point, misfit_text, solve
from cpanalysis.fitting.seeds import generator
from cpanalysis.fitting.setup import start_point
from cpanalysis.tensors.limit import Limit, limit_of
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
