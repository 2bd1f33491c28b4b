"""The fixed point that an analysis is about, to full accuracy and with the sizes of its unknowns."""

import numpy as np

from cpanalysis.fitting.fixed_point import Path, Search
from cpsolvers import Anderson, Status
from cpsolvers.engine import MapPoint, Stopping, UserMap

_PLAIN_STEPS = 100
_FOUND = 1e-10
"""The relative residual up to which a point counts as fixed, if q's arithmetic is that good."""


def fixed_point(start: MapPoint, max_iter: int) -> MapPoint:
    """Plain steps choose the basin and Anderson acceleration finishes."""
    problem, tol = start.problem, max(1e-13, 2 * start.problem.precision)
    method = Anderson(UserMap(), int(np.clip(1e5 // start.x.size, 10, 100)))
    search = Search(Stopping(tol, Stopping(max_iter=max_iter).max_iter + min(max_iter, _PLAIN_STEPS)))
    path = _uninterrupted(search.extend(Path(start, start), UserMap(), min(max_iter, _PLAIN_STEPS)))
    if not path.has_arrived:
        path = _uninterrupted(search.follow(Path(start, start) if path.status is Status.DIVERGED else path, method))
    if path.status is Status.DIVERGED or not (path.has_arrived or path.point.gradient_norm <= _FOUND):
        reason = "diverges or reaches a non-finite value" if path.status is Status.DIVERGED else "does not converge"
        raise ValueError(
            f"no fixed point was found: from x0 the iteration {reason}, with acceleration too. "
            "Start closer to a fixed point, damp the map, or raise max_iter"
            + (f". On the way q raised {problem.last_error}" if problem.last_error else "")
        )
    polished = _uninterrupted(Search(Stopping(0, 20)).extend(Path(path.point, path.point), Anderson(UserMap(), 10)))
    return min(path.point, polished.point, key=lambda point: point.gradient_norm)


def _uninterrupted(path: Path) -> Path:
    if path.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return path
