"""Whether two halves of the samples, fitted apart, give the same components (Harshman and Lundy 1984)."""

import numpy as np

from cpanalysis.fitting.run import solve
from cpanalysis.fitting.search import EFFORT, Endpoint, Search
from cpsolvers import Status
from cpsolvers.engine import Auto, ModelPoint, Problem, Stopping, Structure, as_data


def split_half_similarity(point: ModelPoint, mode: int, seed: int | None) -> float | None:
    """The congruence, over the other modes, of the worst-matched pair of components: 1 if the halves agree.

    The halves are the even and the odd slices. None if they are too small, or one of them has no minimum.
    """
    from scipy.optimize import linear_sum_assignment

    size = point.problem.data.shape[mode]
    if size < 4:
        return None
    halves = []
    for first in (0, 1):
        if (half := _fitted_half(point, mode, np.arange(first, size, 2), seed)) is None:
            return None
        halves.append([_unit_rows(block) for n, block in enumerate(half.blocks) if n != mode])
    cosines = np.prod([np.abs(one.conj() @ other.T) for one, other in zip(*halves)], axis=0)
    return float(min(1.0, cosines[linear_sum_assignment(cosines, maximize=True)].min()))


def _unit_rows(block: np.ndarray) -> np.ndarray:
    return block / np.maximum(np.linalg.norm(block, axis=1, keepdims=True), 1e-300)


def _fitted_half(point: ModelPoint, mode: int, indices: np.ndarray, seed: int | None) -> ModelPoint | None:
    """The best minimum from fresh starts and from the whole tensor's own model."""
    whole = point.problem
    try:
        weights = None if whole.data.weights is None else whole.data.weights[(slice(None),) * mode + (indices,)]
        data = as_data(whole.data.subset(mode, indices), weights=weights, loss=whole.data.loss)
    except ValueError:  # the half is all zero, or has a wholly missing slice
        return None
    problem = Problem(
        data, Structure.of(data.shape, whole.structure.rank, whole.structure.is_complex), whole.constraints
    )
    blocks = [b[:, indices] * (whole.data.scale / data.scale) if n == mode else b for n, b in enumerate(point.blocks)]
    search = Search(problem, 200, None)
    search.explore("random", seed, None, EFFORT / 6)
    search.add(Endpoint(end := solve(Auto(redraws=0), problem.balanced_point(blocks), Stopping(1e-9, 200)), []))
    if end.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return search.minima[0].outcome.point if search.minima else None
