"""The error of a rank on entries that its fit has not seen (Louwerse, Smilde and Kiers 1999)."""

import numpy as np
from numpy.typing import NDArray

from cpanalysis.analysis.tensor.uncertainty import Residuals
from cpanalysis.fitting.run import solve
from cpanalysis.fitting.seeds import generator
from cpsolvers import Status
from cpsolvers.engine import DampedNewton, ModelPoint, Stopping, as_data, full

# The entries fall into so many folds. As many are held out in turn as it takes to try the second number of entries.
_FOLDS, _ENOUGH = 10, 10_000
_MOST_ENTRIES = 10**7
# A refit starts at the model of all the entries, and needs few digits.
_REFIT = Stopping(1e-6, 15)
# A count where the model is zero would cost infinitely much, so the model is raised by this share of the mean count.
_FLOOR = 1e-3


def held_out_losses(point: ModelPoint, seed: int | None) -> NDArray | None:
    """The loss of each entry that was held out, in units in which their sum is a squared relative error.

    With one seed, every rank of a tensor gets the same entries. None if the tensor is too large or too small for it.
    """
    data = point.problem.data
    if data.is_chunked or data.size > _MOST_ENTRIES:
        return None
    values, weights, _ = Residuals.at(point)
    folds = generator(seed).spawn(2)[1].permutation(values.size).reshape(values.shape) % _FOLDS
    losses, sizes = [], []
    for fold in range(min(_FOLDS, -(-_FOLDS * _ENOUGH // values.size))):
        is_held = (folds == fold) & (weights > 0)
        try:
            rest = as_data(values, weights=weights * ~is_held, loss=data.loss)
        except ValueError:  # a slice would have no entry left
            continue
        blocks = [block / rest.scale ** (1 / values.ndim) for block in point.blocks]
        end, status, _ = solve(DampedNewton(1e-5), point.problem.on(rest).point(blocks), _REFIT)
        if status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        seen, model = values[is_held], rest.scale * full(end.factors)[is_held]
        if data.loss == "squares":
            losses.append(weights[is_held] * np.abs(seen - model) ** 2)
            sizes.append(weights[is_held] @ np.abs(seen) ** 2)
        else:
            model = model + _FLOOR * values.mean()
            losses.append(2 * weights[is_held] * (seen * np.log(np.where(seen > 0, seen / model, 1)) - seen + model))
            sizes.append(weights[is_held] @ seen)
    return np.concatenate(losses) / sum(sizes) if sum(sizes) else None


def is_clearly_lower(losses: NDArray, other: NDArray) -> bool:
    """Whether the first rank predicts better than the second by more than the standard error of the difference."""
    gains = other - losses
    return bool(gains.sum() > np.sqrt(len(gains)) * gains.std() + 1e-16)
