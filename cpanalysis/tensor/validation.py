"""Two tests of a model by fitting parts of its tensor again.

Cross-validation gives the error on entries that the fit has not seen (Louwerse, Smilde and Kiers 1999). The
split-half test asks whether two halves of the samples give the same components (Harshman and Lundy 1984).
"""

from math import ceil

import numpy as np
from numpy.typing import NDArray

from cpanalysis.seeds import generator
from cpanalysis.tensor.effort import SEARCH_BUDGET
from cpanalysis.tensor.exploration import WARM_NEWTON, Exploration
from cpanalysis.tensor.matching import pairing
from cpanalysis.tensor.minima import End
from cpanalysis.tensor.posing import PosedProblem
from cpanalysis.tensor.run import solve
from cpanalysis.tensor.slices import Residuals
from cpsolvers.engine import Auto, ModelPoint, Problem, Stopping, Structure, as_data, full

_FOLDS = 10
# Folds are held out in turn until so many entries have been tried, which gives their mean loss to about 1%.
_ENOUGH_ENTRIES = 10_000
# Each fold needs several dense copies of the tensor.
_MOST_ENTRIES = 10**7
# A refit starts at the model of all the entries, and needs few digits.
_REFIT = Stopping(1e-6, 15)
# Sums of losses are squared relative errors, which rounding blurs by this much.
_ROUNDING = 1e-16

# A half has at least two slices.
_FEWEST_SLICES = 4
# The two halves together get a third of what the whole tensor had, and a half that needs more iterations diverges.
_HALF_BUDGET = SEARCH_BUDGET / 6
_HALF_FIT = Stopping(1e-9, 200)


def held_out_losses(point: ModelPoint, seed: int | None) -> NDArray | None:
    """The loss of each entry that was held out, in units in which their sum is a squared relative error.

    With one seed, every rank of a tensor gets the same entries. None if the tensor is too large or too small for it.
    """
    data = point.problem.data
    if data.is_chunked or data.size > _MOST_ENTRIES:
        return None
    values, weights, _ = Residuals.at(point)
    folds = generator(seed).spawn(2)[1].permutation(values.size).reshape(values.shape) % _FOLDS
    losses = []
    total = 0.0
    for fold in range(min(_FOLDS, ceil(_FOLDS * _ENOUGH_ENTRIES / values.size))):
        is_held = (folds == fold) & (weights > 0)
        try:
            rest = as_data(values, weights=weights * ~is_held, loss=data.loss, unit=1.0)
        except ValueError:  # A slice would have no entry left.
            continue
        blocks = [block / rest.scale ** (1 / values.ndim) for block in point.blocks]
        refit = solve(WARM_NEWTON, point.problem.on(rest).point(blocks), _REFIT).point
        seen = values[is_held]
        model = rest.scale * full(refit.factors)[is_held]
        losses.append(weights[is_held] * data.loss.held_out(model, seen, values.mean()))
        total += weights[is_held] @ data.loss.size(seen)
    return np.concatenate(losses) / total if total else None


def is_clearly_lower(losses: NDArray, other: NDArray) -> bool:
    """Whether the first rank predicts better than the second by more than the standard error of the difference."""
    gains = other - losses
    return bool(gains.sum() > np.sqrt(len(gains)) * gains.std() + _ROUNDING)


def split_half_similarity(point: ModelPoint, mode: int, seed: int | None) -> float | None:
    """The congruence, over the other modes, of the worst-matched pair of components: 1 if the halves agree.

    The halves are the even and the odd slices. None if they are too small, or one of them has no minimum.
    """
    size = point.problem.data.shape[mode]
    if size < _FEWEST_SLICES:
        return None
    halves = []
    for first in (0, 1):
        half = _fitted_half(point, mode, np.arange(first, size, 2), seed)
        if half is None:
            return None
        halves.append(half)
    others = [other for other in range(len(point.blocks)) if other != mode]
    return float(pairing(halves[0], halves[1], others).congruence.min())


def _fitted_half(point: ModelPoint, mode: int, indices: NDArray, seed: int | None) -> ModelPoint | None:
    """The best minimum from fresh starts and from the whole tensor's own model."""
    whole = point.problem
    weights = whole.data.weights
    if weights is not None:
        weights = weights[(slice(None),) * mode + (indices,)]
    try:
        data = as_data(whole.data.subset(mode, indices), weights=weights, loss=whole.data.loss, unit=1.0)
    except ValueError:  # The half is all zero, or has a wholly missing slice.
        return None
    structure = Structure.of(data.shape, whole.structure.rank, whole.structure.is_complex)
    posed = PosedProblem(Problem(data, structure, whole.constraints), None, "random")
    search = Exploration(posed, seed=seed, max_iter=_HALF_FIT.max_iter, budget=_HALF_BUDGET)
    ends = search.explore()

    blocks = list(point.blocks)
    blocks[mode] = blocks[mode][:, indices] * (whole.data.scale / data.scale)
    ends.add(End(solve(Auto(redraws=0), search.posed.problem.balanced_point(blocks), _HALF_FIT), []))
    return ends.minima[0].point if ends.minima else None
