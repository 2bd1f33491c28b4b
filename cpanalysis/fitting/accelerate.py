"""`accelerate`: the accelerators on a user's own fixed-point map."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Any

from numpy.typing import ArrayLike, NDArray

from cpsolvers import History, Status
from cpsolvers.engine import MapProblem, Stopping, drive, make_map_method


@dataclass(frozen=True, eq=False)
class MapRun:
    """The last iterate of a run that converged, or the best of one that did not."""

    x: NDArray
    status: Status
    residual: float
    """|x - q(x)|, relative to the larger of |x| and |x0 - q(x0)|: what `tol` bounds."""
    history: History

    @property
    def iterations(self) -> int:
        return len(self.history) - 1


def accelerate(
    q: Callable[[NDArray], ArrayLike],
    x0: ArrayLike,
    method: str = "aa5",
    tol: float = 1e-12,
    max_iter: int = 10_000,
    *,
    max_time: float = inf,
    **options: Any,
) -> MapRun:
    """Solve x = q(x) for real or complex arrays of any one shape.

    `method` is "plain", "aaM" or "ngmresM" (M a window, or "inf"), "nesterov", or the stationary "saaM",
    "sngmresM" or "sngmresrM" with `beta=`. Steps that let the residual grow are refused unless `safeguard=False`.
    """
    chosen, stopping = make_map_method(method, **options), Stopping(tol, max_iter, max_time)
    problem = MapProblem(q, x0)
    point, status, history = drive(chosen, problem.start, stopping)
    return MapRun(problem.restore(point.x), status, point.gradient_norm, history)
