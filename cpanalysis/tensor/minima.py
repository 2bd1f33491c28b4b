"""The ends of several runs on one problem, grouped into its distinct minima.

Two runs have reached the same minimum if their model tensors agree, however those are factorized.
"""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpanalysis.tensor.limit import Limit, limit_of
from cpanalysis.tensor.posing import PosedProblem
from cpanalysis.tensor.run import POLISHED, Run
from cpanalysis.tensor.trail import Trail
from cpsolvers import Status
from cpsolvers.engine import DampedNewton, Outcome, Stopping, TensorData, drive

# The model tensors at one minimum may differ by this share of the residual, or of themselves.
_SAME = 1e-2
# A gradient leaves the model open by its norm over the least curvature, which is seldom below this.
_LEAST_CURVATURE = 1e-3
# The rounding of a squared distance that is summed from products of components, relative to their sizes.
_ROUNDING = 1e-14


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


@dataclass(frozen=True)
class Tally:
    """Where the fresh starts of a search went. The four counts that follow `starts` add up to it."""

    starts: int
    agreed: int
    """Those that led to the result."""
    elsewhere: int
    """Those that led to other minima."""
    diverged: int
    unfinished: int
    """Those that ran out of iterations, effort or time, or stopped at a saddle."""
    redraws: int
    """The further runs, from earlier fits with components drawn afresh."""
    minima: int
    """The distinct minima, with the result if that is one."""
    redrawn_minima: int
    """Those of them that no fresh start reached."""
    most_agreeing: int
    """The most starts that reached any one minimum."""

    @classmethod
    def of(cls, starts: int, agreed: int, elsewhere: int, diverged: int, redraws: int, minima: list[int]) -> "Tally":
        """`minima` has, for each minimum, the number of starts that reached it."""
        unfinished = starts - agreed - elsewhere - diverged
        about_minima = len(minima), minima.count(0), max(minima, default=0)
        return cls(starts, agreed, elsewhere, diverged, unfinished, redraws, *about_minima)

    def to_dict(self) -> dict[str, int]:
        return asdict(self)


@dataclass(eq=False)
class End:
    """A minimum or a limit model to which runs have led, or a run that did not converge."""

    outcome: Outcome
    starts: list[int]
    """The numbers of the fresh starts that led here."""
    limit: Limit | None = None
    """That of its diverging components, if it was sought and found."""
    redraws: int = 0
    """How often components of it have been drawn afresh."""
    trail: Trail = field(default_factory=Trail)
    """That of the first run which led here."""
    is_cut_short: bool = False
    """Whether its polishing ran out of effort."""
    is_ruled_out: bool = False
    """Whether its polishing showed that it is no minimum."""

    @property
    def point(self) -> Any:
        return self.outcome.point

    @property
    def status(self) -> Status:
        return self.outcome.status

    @property
    def iterations(self) -> int:
        return len(self.outcome.history) - 1

    @property
    def goal(self) -> Any:
        """The point of the minimum or of the limit model, or None if the run is not known to lead to one."""
        if self.limit is not None:
            return self.limit.point
        return self.point if self.status is Status.CONVERGED else None

    @property
    def f(self) -> float:
        """The objective that the run leads to, as far as that is known."""
        return float((self.goal or self.point).f)

    def seek_limit(self, posed: PosedProblem, budget: float, known: Sequence[Limit] = ()) -> None:
        """Find the limit of components that seem to diverge. If they do not, go on to the minimum that they have."""
        # The groups must number the components as the result will.
        limit = limit_of(posed.arranged(self.point), budget, known)
        if limit is None:
            return
        if limit.groups:
            self.limit = limit
            self.outcome = self.outcome._replace(status=Status.DIVERGED)
            return
        # The fit without groups has converged, so a few Newton steps with hardly any damping only confirm it.
        start = limit.plain.balanced_point(limit.point.blocks)
        point, _, history = drive(DampedNewton(1e-9), start, Stopping(POLISHED, 10))
        self.outcome = Outcome(point, Status.CONVERGED, self.outcome.history.then(history, with_start=True))

    def coincides_with(self, other: "End") -> bool:
        if self.status is not other.status or self.goal is None or other.goal is None:
            return False
        return same_minimum(self.goal, other.goal)


class Ends:
    """The distinct ends of runs, lowest first."""

    def __init__(self) -> None:
        self._ends: list[End] = []

    def __iter__(self) -> Iterator[End]:
        return iter(self._ends)

    def __len__(self) -> int:
        return len(self._ends)

    @property
    def lowest(self) -> End:
        return self._ends[0]

    @property
    def minima(self) -> list[End]:
        return [end for end in self._ends if end.status is Status.CONVERGED]

    @property
    def best(self) -> End:
        """The lowest minimum or, if there is none, the lowest end."""
        return (self.minima or self._ends)[0]

    def add(self, end: End) -> None:
        """An end that is known already gains the starts of this one."""
        self._ends.append(end)
        self.merge_into(next((known for known in self._ends if known.coincides_with(end)), end))

    def remove(self, end: End) -> None:
        self._ends.remove(end)

    def merge_into(self, end: End) -> None:
        """Let an end take the place, and the starts, of those that it coincides with."""
        twins = [other for other in self._ends if other is not end and end.coincides_with(other)]
        end.starts = sorted(number for known in (end, *twins) for number in known.starts)
        self._ends = sorted((known for known in self._ends if known not in twins), key=lambda known: known.f)


class _Fitted(NamedTuple):
    """The point of a finished run, as far as it can be had without reading the tensor again."""

    run: Run
    factors: list[NDArray]
    f: float
    misfit: float
    gradient_norm: float


def minima_of(runs: Sequence[Run], data: TensorData) -> list[Minimum]:
    """The distinct minima of finished runs on these data, lowest first."""
    ends = Ends()
    for number, run in sorted(enumerate(runs), key=lambda numbered: numbered[1].objective):
        if run.status is Status.CONVERGED:
            factors = data.equilibrated([factor.T / data.scale ** (1 / len(run.factors)) for factor in run.factors])
            point = _Fitted(run, factors, run.objective, run.objective - run.penalty, run.gradient_norm)
            ends.add(End(Outcome(point, run.status, run.history), [number]))
    return [Minimum(end.point.run, end.starts) for end in ends]


def same_minimum(first: Any, second: Any) -> bool:
    """Whether two converged points of the unit-norm problem have the same model tensor."""
    stacked = [np.vstack(pair) for pair in zip(first.factors, second.factors)]
    products = np.prod([factor.conj() @ factor.T for factor in stacked], axis=0).real
    signs = np.repeat([1, -1], [len(first.factors[0]), len(second.factors[0])])
    squared_distance = signs @ products @ signs

    squared_size = 2 * min(abs(first.misfit), products.sum() / 4)
    unsettled = min(max(first.gradient_norm, second.gradient_norm) / _LEAST_CURVATURE, _SAME)
    rounding = _ROUNDING * np.abs(products).sum()
    return bool(squared_distance <= _SAME**2 * squared_size + unsettled**2 + rounding)
