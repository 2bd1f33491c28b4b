"""Finding the point x* to analyze: the best of a search, one fit, or a given model polished."""

from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

import numpy as np

from cpanalysis.display.displayed import Progress
from cpanalysis.fitting.minima import Minimum
from cpanalysis.fitting.recognition import nonnegative_modes
from cpanalysis.fitting.run import Run, finish, solve
from cpanalysis.fitting.search import EFFORT, Endpoint, Search, at_the_minimum
from cpanalysis.fitting.seeds import checked_starts
from cpanalysis.fitting.setup import FitSetup, start_point
from cpanalysis.model import Model
from cpanalysis.spectra import Route
from cpanalysis.tensors.curvature import STATIONARY, PointKind
from cpanalysis.tensors.limit import Limit, limit_of
from cpanalysis.tensors.point import TensorPoint
from cpsolvers import Method, Status
from cpsolvers.engine import Auto, DampedNewton, ModelPoint, Outcome, Stopping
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
