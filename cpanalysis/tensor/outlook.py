"""What will become of a model if its run goes on, in plain figures: the outlook of an analysis.

The trajectory says how far the error falls and how the components move. The point at its end says whether
that is a minimum, and the search whether there is a better one. `verdict.py` puts the figures into words.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from cpanalysis.tensor.curvature import PointKind
from cpanalysis.tensor.matching import SAME_COMPONENT
from cpanalysis.tensor.run import Run
from cpanalysis.tensor.search import Search
from cpanalysis.tensor.trajectory import Trajectory
from cpsolvers.engine import Groups, congruence, hidden_terms

KEEP = "keep"
RUN_ON = "run on"
START_AGAIN = "start again"

STAYS = "stays"
SHIFTS = "shifts"
CHANGES = "changes"
DIVERGES = "diverges"
VANISHES = "vanishes"

# Lorenzo-Seva and ten Berge (2006) found that two columns can be taken as equal above a congruence of 0.95, which is
# SAME_COMPONENT, and as fairly similar from this one. A component's congruence is the product over its modes, so
# each of its columns has at least as much.
_SIMILAR = 0.85
# Congruence ignores size. A component whose norm changes by more than this factor does not stay as it is.
_SAME_SIZE = 2.0
# A component that shrinks to this share of its norm is gone from any plot of the model.
_VANISHED = 1e-3

# A model can be kept if no column has more than 2.6 degrees to turn, which hardly shows in a plot of it,
_FINISHED = 0.999
# and if its error is within this share of the end's, or within this of it: a fit of 99.99% is taken as exact.
_SMALL_FALL = 1e-2
_SMALL_DROP = 1e-4

# Components are seen to diverge if they cancel to less than this share of their squared norms. For a pair that is a
# congruence of -0.85, the usual sign of a degenerate fit.
_CANCELLED = 0.15
# They must also have grown by this factor over the last tenfold of sweeps. The slowest law of growth, as the fourth
# root of the sweeps, gives 1.78, and it sets in gradually.
_GROWTH = 1.25
# Two such components are merging if the size of their congruence is above this, as in the search for a limit.
_MERGING = 0.7

# A swamp that begins within so many sweeps is the one that the model is in: the first few only settle it.
_SETTLING = 10

# The run of another library's iteration is a side remark, which gets this share of the work of the main one.
_OTHER_RUN_SHARE = 0.2


@dataclass(frozen=True)
class Stop:
    """Where a library's default tolerance would end the run."""

    sweep: int
    error: float
    congruence: tuple[float, ...]
    """That of each component there with what it has become by the horizon."""


@dataclass(frozen=True)
class OtherRun:
    """The run from the same model of an iteration that another library uses for this problem."""

    who: str
    method: str
    horizon: int
    is_complete: bool
    final_error: float
    sweeps_to_90: int | None
    stop: Stop | None
    """Where TensorLy's default tolerance would end it, if that is within the horizon."""


@dataclass(frozen=True)
class Outlook:
    """What will become of a model if its run goes on. Sweeps count from that model, and components are its own.

    Attributes:
        action: "keep", "run on" or "start again". It is None if no model was given.
        method: The name of the iteration that the counts are for.
        method_title: What the verdict calls it.
        measure: What the errors are: the "relative error", or whatever else the problem minimizes.
        error: That of the model.
        final_error: That at the horizon.
        horizon: The number of sweeps for which the run is known.
        is_complete: Whether the run converges by then. If not, all figures hold "by the horizon", and are not its end.
        sweeps_to_90: The sweeps to 90% of the fall from `error` to `final_error`, or None if there is no fall.
        sweeps_to_99: Those to 99% of it.
        swamps: The first and last sweep of each plateau that the run leaves again.
        in_swamp: Whether the model is on one of these now.
        congruence: That of each component with what it has become by the horizon. It is 1 if nothing changes.
        fates: For each component "stays" (a congruence of 0.95 or more, and a norm within a factor of 2), "shifts"
            (0.85 or more), "changes", "diverges" or "vanishes".
        groups: The components that diverge together.
        is_proved: Whether a limit model certifies these groups. If not, they are only seen to grow and cancel.
        stops: Where the default tolerances of "tensorly" and "pyttb" would end this run, if within the horizon.
        better_error: That of a lower minimum than the run leads to, if new starts found one.
        better_congruence: That of each given component with its match in the better minimum.
        shared: The components that the better minimum has too.
        other_run: The course of the iteration that the model's library probably runs, if that is another.

    Example:
        >>> tensor = cpa.gallery.collinear((8, 7, 6), 3, c=0.7)
        >>> outlook = cpa.analyze(tensor, cpa.fit(tensor, 3, "als", max_iter=5)).outlook
        >>> outlook.action, outlook.is_complete, outlook.sweeps_to_90 < outlook.sweeps_to_99
        ('run on', True, True)

    References:
        Lorenzo-Seva and ten Berge, Tucker's congruence coefficient as a meaningful index of factor similarity,
        Methodology 2, 2006.
    """

    action: str | None
    method: str
    method_title: str
    measure: str
    error: float
    final_error: float
    horizon: int
    is_complete: bool
    sweeps_to_90: int | None
    sweeps_to_99: int | None
    swamps: tuple[tuple[int, int], ...]
    in_swamp: bool
    congruence: tuple[float, ...]
    fates: tuple[str, ...]
    groups: Groups
    is_proved: bool
    stops: dict[str, Stop]
    better_error: float | None = None
    better_congruence: tuple[float, ...] = ()
    shared: tuple[int, ...] = ()
    other_run: OtherRun | None = None

    @property
    def fall(self) -> float:
        """The share of the error that goes by the horizon."""
        return max(0.0, 1 - self.final_error / self.error) if self.error else 0.0

    def to_dict(self) -> dict[str, Any]:
        """The attributes, as plain values."""
        return {**_with_lists(asdict(self)), "fall": self.fall}


def _with_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_lists(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_with_lists(item) for item in value]
    return value


def course_of(search: Search) -> Outlook:
    """The figures of a search's own run, before they are weighed against other minima."""
    trajectory = search.trajectory
    base = search.local.base_map
    proved = _proved_groups(search)
    groups = proved or _seen_groups(trajectory)
    cosines = trajectory.congruence(trajectory.horizon)
    swamps = tuple((int(first), int(last)) for first, last in trajectory.swamps)
    return Outlook(
        action=None,
        method=base.name,
        method_title=base.title,
        measure=trajectory.measure,
        error=float(trajectory.misfit[0]),
        final_error=float(trajectory.misfit[-1]),
        horizon=int(trajectory.horizon),
        is_complete=bool(trajectory.converged),
        sweeps_to_90=_sweeps_to_share(trajectory, 0.9),
        sweeps_to_99=_sweeps_to_share(trajectory, 0.99),
        swamps=swamps,
        in_swamp=any(first <= _SETTLING for first, _ in swamps),
        congruence=tuple(cosines.tolist()),
        fates=_fates(cosines, trajectory.norms, groups),
        groups=groups,
        is_proved=bool(proved),
        stops=_stops(trajectory),
    )


def _sweeps_to_share(trajectory: Trajectory, share: float) -> int | None:
    return int(trajectory.sweeps_to_share(share)) or None


def _stops(trajectory: Trajectory) -> dict[str, Stop]:
    stops = {}
    for library, sweep in trajectory.stops.items():
        if sweep is not None:
            error = float(np.interp(sweep, trajectory.sweeps, trajectory.misfit))
            stops[library] = Stop(int(sweep), error, tuple(trajectory.congruence_with_end(sweep).tolist()))
    return stops


# What becomes of the components.


def _proved_groups(search: Search) -> Groups:
    """Those of a certified limit, if that is where the run leads."""
    limit = search.local.limit
    if limit is None or search.given is None or not search.given.is_run_end:
        return ()
    return limit.groups


def _seen_groups(trajectory: Trajectory) -> Groups:
    """The components that cancel each other at the horizon, or hide in the missing entries, and are still growing."""
    if trajectory.converged:
        return ()
    end = trajectory._end_point
    earlier = trajectory.norms[np.searchsorted(trajectory.sweeps, trajectory.horizon / 10)]
    is_growing = trajectory.norms[-1] > _GROWTH * earlier
    hidden = hidden_terms(end, _CANCELLED, least_norm=0.0)[0]
    merging = np.abs(congruence(end)[0][np.ix_(hidden, hidden)]) > _MERGING
    count, labels = connected_components(merging, directed=False)
    groups = [np.array(hidden)[labels == label] for label in range(count)]
    return tuple(tuple(group.tolist()) for group in groups if is_growing[group].any())


def _fates(cosines: NDArray, norms: NDArray, groups: Groups) -> tuple[str, ...]:
    diverging = {term for group in groups for term in group}
    fates = []
    for term, (cosine, first, last) in enumerate(zip(cosines, norms[0], norms[-1])):
        if term in diverging:
            fates.append(DIVERGES)
        elif last <= _VANISHED * first:
            fates.append(VANISHES)
        elif cosine >= SAME_COMPONENT and first / _SAME_SIZE <= last <= first * _SAME_SIZE:
            fates.append(STAYS)
        elif cosine >= _SIMILAR:
            fates.append(SHIFTS)
        else:
            fates.append(CHANGES)
    return tuple(fates)


# What the course means for a given model.


def error_of(run: Run) -> float:
    """That of a fit, in the measure of a trajectory."""
    return float((2 * run.objective) ** 0.5 if run.deviance is None else run.deviance)


def with_better_minimum(outlook: Outlook, better: Run, cosines: NDArray) -> Outlook:
    """`cosines` are the congruences of the given components with their matches in `better`."""
    error = error_of(better)
    shared = tuple(np.flatnonzero(cosines >= SAME_COMPONENT).tolist())
    return replace(outlook, better_error=error, better_congruence=tuple(cosines.tolist()), shared=shared)


def action_for(outlook: Outlook, kind: str, *, is_converged: bool, has_sound_end: bool) -> str:
    """Whether to keep a given model, run it on, or start again.

    Args:
        outlook: Its course, with any better minimum.
        kind: That of the point x* to which it leads.
        is_converged: Whether the model is at that point already.
        has_sound_end: Whether that point is a minimum whose components the data determine as well as they can.
    """
    is_finished = has_sound_end and (is_converged or _is_as_good_as_finished(outlook))
    if outlook.better_error is not None:
        has_same_components = len(outlook.shared) == len(outlook.fates)
        is_as_good = has_same_components and _is_near(outlook.error, outlook.better_error)
        return KEEP if is_finished and is_as_good else START_AGAIN
    if is_finished:
        return KEEP
    is_dead_end = bool(outlook.groups) or kind in (PointKind.SADDLE, PointKind.DEGENERATE)
    return START_AGAIN if is_dead_end and not has_sound_end else RUN_ON


def _is_as_good_as_finished(outlook: Outlook) -> bool:
    if not outlook.is_complete or set(outlook.fates) != {STAYS}:
        return False
    return min(outlook.congruence) >= _FINISHED and _is_near(outlook.error, outlook.final_error)


def _is_near(error: float, least: float) -> bool:
    return error - least <= max(_SMALL_FALL * error, _SMALL_DROP)


def other_run(search: Search, method: str, who: str) -> OtherRun:
    """The course of another iteration from the given model."""
    trajectory = search.follow(method, _OTHER_RUN_SHARE)
    return OtherRun(
        who=who,
        method=method,
        horizon=int(trajectory.horizon),
        is_complete=bool(trajectory.converged),
        final_error=float(trajectory.misfit[-1]),
        sweeps_to_90=_sweeps_to_share(trajectory, 0.9),
        stop=_stops(trajectory).get("tensorly"),
    )
