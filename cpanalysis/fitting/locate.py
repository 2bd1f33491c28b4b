"""Finding the point x* to analyze: the best of a search, one fit, or a given model polished."""

from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

import numpy as np

from cpanalysis.display.displayed import Progress
from cpanalysis.fitting.minima import Minimum
from cpanalysis.fitting.posing import Posed, start_point
from cpanalysis.fitting.recognition import nonnegative_modes
from cpanalysis.fitting.run import Run, finish, solve
from cpanalysis.fitting.search import EFFORT, Place, Search
from cpanalysis.fitting.seeds import checked_starts
from cpanalysis.linear.local import LocalModel
from cpanalysis.linear.spectrum import Route
from cpanalysis.linear.verdict import STATIONARY, PointKind
from cpanalysis.model import Model
from cpsolvers import Method, Status
from cpsolvers.engine import Auto, DampedNewton, ModelPoint, Outcome, Stopping, diverging_terms
from cptheory import ConvergenceError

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

    def to_dict(self) -> dict[str, Any]:
        return {
            "starts": self.starts,
            "redraws": self.redraws,
            "agreed": self.agreed,
            "lower_diverging_error": self.diverging and self.diverging.relative_error,
        }


class Located(NamedTuple):
    run: Run
    local: LocalModel
    """At the balanced point, in canonical order."""
    searched: Searched
    given: GivenModel | None = None


@dataclass(frozen=True)
class Locator:
    """The settings of the way to x*."""

    seed: int | None = 0
    max_iter: int = 2000
    route: Route = "auto"
    progress: Progress | None = None
    max_time: float = inf

    def __call__(self, posed: Posed, starts: int | None = 1, effort: float = EFFORT) -> Located:
        posed = posed._replace(problem=posed.problem.fresh())
        starts = starts if starts is None else checked_starts(starts)
        if isinstance(posed.init, Model):
            if starts not in (None, 1):
                raise ValueError("several starts need a rank, not one model")
            return self._from_model(posed)
        if starts == 1 or not self.max_iter:
            outcome = self._solve(Auto(), start_point(posed.problem, posed.init, self.seed), self.max_iter)
            return self._alone(outcome, "auto", posed)
        search = Search(posed.problem, self.max_iter, self.progress)
        try:
            search.explore(posed.init, self.seed, starts, effort)
            return self._best(search, posed)
        except KeyboardInterrupt:
            if not search.places:
                raise
            best = (search.minima or search.places)[0].outcome
            return self._alone(best._replace(status=Status.INTERRUPTED), "auto", posed)

    def _solve(self, method: Method, start: ModelPoint, max_iter: int) -> Outcome:
        return solve(method, start, Stopping(POLISHED, max_iter, self.max_time), progress=self.progress)

    def _finished(self, outcome: Outcome, name: str, posed: Posed) -> tuple[Run, LocalModel]:
        run, point = finish(outcome, name, posed.source)
        return run, LocalModel(point, self.route, diverged=run.status is Status.DIVERGED)

    def _alone(self, outcome: Outcome, name: str, posed: Posed) -> Located:
        run, local = self._finished(outcome, name, posed)
        minima = [Minimum(run, [0])] if run.status is Status.CONVERGED else []
        return Located(run, local, Searched(1, 0, minima, 1))

    def _from_model(self, posed: Posed) -> Located:
        """Damped Newton steps stay in the model's basin. One that looks nonnegative is kept so, if that matters."""
        plain = posed.problem
        start = start_point(plain, posed.init, self.seed)
        modes = nonnegative_modes(start, is_a_fit=posed.is_a_fit) if posed.may_be_nonnegative else ()
        if modes:
            located = self._polished(plain.under(nonnegative=modes).point(start.blocks), posed, looks_nonnegative=True)
            end = located.local.point
            if located.run.status is Status.INTERRUPTED:
                return located
            if located.local.linear.face.masks and plain.point(end.blocks).gradient_norm > STATIONARY:
                return located
        return self._polished(start, posed)

    def _polished(self, start: ModelPoint, posed: Posed, looks_nonnegative: bool = False) -> Located:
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
        return self._alone(outcome, "newton", posed)._replace(given=given)

    def _best(self, search: Search, posed: Posed) -> Located:
        """Polish from the lowest place upwards, until one is a minimum. Failing that, the lowest is the result."""
        unfinished = [place for place in search.places if place.status not in (Status.CONVERGED, Status.DIVERGED)]
        candidates = sorted([*search.minima, *unfinished[:1]], key=lambda place: place.f)
        results = {}
        for place in candidates:
            self._continue(place, search)
            results[place] = self._finished(place.outcome, "auto", posed)
            if not _is_ruled_out(place, results[place][1]):
                break
        else:
            place = search.places[0]
        run, local = results.get(place) or self._finished(place.outcome, "auto", posed)
        search.join(place)
        minima = [
            Minimum(run if other is place else finish(other.outcome, "auto", posed.source)[0], other.starts)
            for other in search.minima
            if other is place or other not in results
        ]
        lower = [other for other in search.places if other.status is Status.DIVERGED and other.f < place.f]
        diverging = finish(lower[0].outcome, "auto", posed.source)[0] if lower else None
        return Located(run, local, Searched(search.starts, search.redraws, minima, len(place.starts), diverging))

    def _continue(self, place: Place, search: Search) -> None:
        """A run that was cut short gets every iteration if there is no minimum to fall back on."""
        status, left = place.status, self.max_iter - (len(place.outcome.history) - 1)
        end = self._solve(DampedNewton(1e-5), place.outcome.point, min(left, _PATIENCE) if search.minima else left)
        place.outcome = end._replace(history=place.outcome.history.then(end.history))
        if end.status is Status.INTERRUPTED:
            place.outcome = place.outcome._replace(status=status)
            raise KeyboardInterrupt


def _is_ruled_out(place: Place, local: LocalModel) -> bool:
    try:
        if local.kind is PointKind.DEGENERATE and diverging_terms(local.point, suspected=True):
            place.outcome = place.outcome._replace(status=Status.DIVERGED)
        return place.status is Status.DIVERGED or local.kind in (PointKind.SADDLE, PointKind.NOT_STATIONARY)
    except ConvergenceError:  # whoever asks for the kind of point will hear of it, with the model safe
        return False
