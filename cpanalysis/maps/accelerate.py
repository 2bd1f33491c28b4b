"""`accelerate`: the accelerators on a user's own fixed-point map."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, isfinite
from typing import Any

import numpy as np

from cpanalysis.maps.solver import Path, Solver
from cpsolvers import History, Status
from cpsolvers.engine import MapPoint, MapProblem, Stopping, UserMap, make_map_method

_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class MapRun:
    """The last iterate of a run that converged, or the best of one that did not."""

    x: Any
    """In the form of x0."""
    status: Status
    residual: float
    """The root mean square of x - q(x), with each unknown relative to its own size: what `tol` bounds."""
    history: History
    """The iterates that led to x."""
    repelling: bool = False
    """Whether x was found to be a fixed point that repels the plain iteration."""
    note: str = ""
    evaluations: int | None = None
    """All calls of q, with those for checks and for attempts that were given up."""

    @property
    def iterations(self) -> int:
        return len(self.history) - 1


def accelerate(
    q: Callable[[Any], Any],
    x0: Any,
    method: str = "aa5",
    tol: float | None = None,
    max_iter: int = 10_000,
    *,
    max_time: float = inf,
    objective: Callable[[Any], float] | None = None,
    **options: Any,
) -> MapRun:
    """Solve x = q(x), and arrive where the plain iteration would.

    Args:
        x0: A real or complex array, or a tuple, list or dict of them.
        method: "plain", "aaM" or "ngmresM" (M a window, or "inf"), "squarem", "nesterov", or the stationary "saaM",
            "sngmresM" or "sngmresrM" with `beta=`.
        tol: By default 1e-12, or the floor of q's own arithmetic if that is higher.
        objective: A function that q lowers, such as a negative log-likelihood. Steps that raise it are refused.
        options: Those of the method. `safeguard=False` takes every step, and whatever point they lead to.
    """
    chosen, problem = make_map_method(method, **options), MapProblem(q, x0, objective)
    stopping = Stopping(max(_TOLERANCE, 2 * problem.precision) if tol is None else tol, max_iter, max_time)
    solver, start = Solver(stopping), Path(problem.start, problem.start)
    with np.errstate(all="ignore"):
        if objective is not None:
            _check_objective(problem.start, objective)
        is_guarded = stopping.tol and options.get("safeguard", True) and not isinstance(chosen, UserMap)
        path = solver.follow(start, chosen) if is_guarded else solver.extend(start, chosen)
    point, status = path.point, Status.CONVERGED if tol is None and path.has_arrived else path.status
    x, note = problem.restore(point.state), _note(path, stopping.tol > _TOLERANCE and tol is None)
    return MapRun(x, status, point.gradient_norm, path.history, path.growth is not None, note, problem.calls)


def _check_objective(start: MapPoint, objective: Callable[[Any], float]) -> None:
    """Its errors at q(x0) reach the caller. x0 itself may be infeasible."""
    first = UserMap()(start)
    value = np.asarray(objective(start.problem.restore(first.state)))
    if value.ndim or value.dtype.kind not in "iuf" or not isfinite(value):
        raise ValueError(f"objective must return one finite real number, but at q(x0) it gives {value!r}")
    if first.objective_rise(start) > 0 and 0 < UserMap()(first).objective_rise(first) < inf:
        raise ValueError("q raises the objective, but must lower it; negate a likelihood that q maximizes")


def _note(path: Path, is_coarse: bool) -> str:
    problem, notes = path.point.problem, []
    if path.growth is not None:
        notes.append(
            f"This fixed point repels the plain iteration, by a factor of about {path.growth:.5g} per step; "
            "from x0 that iteration reached no other."
        )
    if path.floor is not None or is_coarse:
        floor = path.floor or problem.precision
        notes.append(f"The arithmetic of q is good to about {floor:.0e}, which is the floor of the residual.")
    if problem.last_error and not path.has_arrived:
        notes.append(f"On the way q raised {problem.last_error}")
    return " ".join(notes)
