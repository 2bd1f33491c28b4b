"""The search for the best minimum: loose fits from fresh starts, and from earlier fits with components redrawn.

It stops by the work done and by how often the best was found, never by the clock, so a seed fixes its result.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from cpanalysis.display.displayed import Progress
from cpanalysis.fitting.posing import start_point
from cpanalysis.fitting.run import solve
from cpanalysis.fitting.seeds import generator
from cpsolvers import Method, Status
from cpsolvers.engine import (
    Auto,
    Core,
    DampedNewton,
    ModelPoint,
    Outcome,
    Problem,
    Stopping,
    compression_pays,
    diverging_terms,
    opening_sweeps,
    redrawn,
)

EFFORT = 4.0
"""The budget of a search, in the units of `Problem.effort`."""

_LOOSE_TOL, _LOOSE_ITERATIONS = 1e-9, 80
# Fresh starts: always, to trust a unanimous result, to trust one among rivals, and at most.
_FEWEST, _UNANIMOUS, _CONVINCING, _MOST = 2, 4, 6, 40
# Of the places that a search on a core ends at, so many go on to the tensor itself.
_LIFTED = 4


@dataclass(eq=False)
class Place:
    """A minimum at which runs ended, or a run that did not converge."""

    outcome: Outcome
    starts: list[int]
    """The numbers of the fresh starts that led here."""
    left: int = 0
    """How often components of it have been redrawn."""

    @property
    def f(self) -> float:
        return float(self.outcome.point.f)

    @property
    def status(self) -> Status:
        return self.outcome.status


@dataclass(eq=False)
class Search:
    """The places that runs on a problem have ended at, lowest first."""

    problem: Problem
    max_iter: int
    progress: Progress | None
    places: list[Place] = field(default_factory=list)
    starts: int = 0
    redraws: int = 0

    @property
    def minima(self) -> list[Place]:
        return [place for place in self.places if place.status is Status.CONVERGED]

    def explore(self, kind: str, seed: int | None, starts: int | None, effort: float = EFFORT) -> None:
        """Run `starts` fresh starts or, with None, as many as it takes. After Ctrl-C, `places` has what was found."""
        margin = max(6, self.problem.structure.rank)
        if compression_pays(self.problem, margin):
            self._on_core(Core(self.problem, margin), kind, seed, starts, effort)
            return
        for start, numbers in self._attempts(kind, seed, starts, effort):
            self._descend(Auto(redraws=0), start, numbers)

    def add(self, place: Place) -> None:
        self.places.append(place)
        self.join(next((known for known in self.minima if _coincide(known, place)), place))

    def join(self, place: Place) -> None:
        """Let a place take over the starts of those that it coincides with."""
        twins = [other for other in self.places if other is not place and _coincide(place, other)]
        place.starts = sorted(number for known in (place, *twins) for number in known.starts)
        self.places = sorted((known for known in self.places if known not in twins), key=lambda known: known.f)

    def _descend(self, method: Method, start: ModelPoint, numbers: list[int]) -> None:
        limit = _LOOSE_ITERATIONS + (opening_sweeps(self.problem) if isinstance(method, Auto) else 0)
        outcome = solve(method, start, Stopping(_LOOSE_TOL, min(self.max_iter, limit)))
        self.add(Place(outcome._replace(history=outcome.history.from_zero()), numbers))
        if self.progress is not None:
            error = (2 * max(self.places[0].outcome.point.misfit, 0)) ** 0.5
            self.progress(f"searching: {self.starts} starts, least relative error {error:.8g}")
        if outcome.status is Status.INTERRUPTED:
            raise KeyboardInterrupt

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
        """The lowest place, or in turn the lowest minimum, with its diverging terms or a weak one drawn afresh."""
        place = min([self.places[0], *self.minima[:1]], key=lambda known: known.left)
        point, structure = place.outcome.point, self.problem.structure
        terms = [] if place.status is Status.CONVERGED else diverging_terms(point, suspected=True)
        by_weakness = np.argsort(structure.sums @ point.component_norms**2)
        turn = 0 if place.left % 2 == 0 else (1 + place.left // 2) % len(by_weakness)  # every other time, the weakest
        place.left += 1
        return redrawn(point, terms or [by_weakness[turn]], rng)

    def _is_enough(self, spent: float) -> bool:
        """`spent` is a share of the budget. Too few starts to agree may go on to twice the budget."""
        if not self.places:
            return False
        if self.minima and self.minima[0].f <= _noise(self.minima[0]):  # nothing is better than an exact fit
            return True
        if self.starts >= _MOST or (self.starts >= _FEWEST and spent >= (1 if self.starts >= _UNANIMOUS else 2)):
            return True
        agreed = len(self.places[0].starts) if self.places[0].status is Status.CONVERGED else 0
        return agreed >= (_UNANIMOUS if len(self.places) == 1 else _CONVINCING)

    def _on_core(self, core: Core, kind: str, seed: int | None, starts: int | None, effort: float) -> None:
        small = Search(core.problem, self.max_iter, self.progress)
        try:
            small.explore(kind, seed, starts, effort / 2)
        except KeyboardInterrupt:
            if small.places and not self.problem.data.is_chunked:
                best = (small.minima or small.places)[0]
                self.add(Place(solve(Auto(), core.lifted(best.outcome.point), Stopping(0, 0)), best.starts))
            raise
        self.starts, self.redraws, limit = small.starts, small.redraws, self.problem.effort + effort / 2
        for number, place in enumerate(dict.fromkeys([*small.minima[:1], *small.places[:1], *small.minima])):
            if self.minima and (number >= _LIFTED or self.problem.effort >= limit):
                break
            self._descend(DampedNewton(1e-5), core.lifted(place.outcome.point), place.starts)


def _noise(place: Place) -> float:
    return 30 * float(place.outcome.point.f_noise)


def _coincide(first: Place, second: Place) -> bool:
    """Minima of equal f count as one, which also joins those that differ by a symmetry or along a flat direction."""
    is_level = abs(first.f - second.f) <= 1e-8 * first.f + _noise(first)
    return is_level and first.status is second.status is Status.CONVERGED
