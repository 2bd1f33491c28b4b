"""Swamps: the plateaus that a run leaves again (Mitchell and Burdick 1994).

The pace of a run is the fall in the logarithm of its error for each sweep. On the way to a minimum that pace only slows
down or levels off, and so it does while components diverge. A pace that picks up again therefore shows that the run
had only passed near a saddle or a degenerate model. A swamp is a stretch at a small share of the pace that follows it.
"""

import numpy as np
from numpy.typing import NDArray

from cpanalysis.tensor.run import SAME_OBJECTIVE

# From its slowest, the pace must pick up by this factor. Less does not show as a plateau in a plot of the error.
_PICK_UP = 5.0
# The swamp then extends as far as the pace is this factor below the best that is still to come.
_SLOW = 3.0
# That later pace is a mean over this share of the sweeps so far, so that a brief jolt makes no swamp of all before it.
_SUSTAINED = 0.1
# A swamp lasts that long too, and at least so many sweeps, since the first ones from any start are uneven.
_SHORTEST = 20


def swamps_in(sweeps: NDArray, errors: NDArray, rounding: float) -> list[tuple[int, int]]:
    """The first and last sweep of each swamp of a falling curve, whose values are blurred by so much `rounding`."""
    levels = np.log(np.maximum(errors, rounding))
    paces = -np.diff(levels) / np.diff(sweeps)
    spans = np.maximum(_SUSTAINED * sweeps[:-1], 1)
    later_levels = np.interp(sweeps[:-1] + spans, sweeps, levels)
    # A fall counts only by what it has above rounding, and only while enough is still to come to make a better fit.
    falls = levels[:-1] - later_levels - rounding / np.exp(later_levels)
    sustained = np.where(levels[:-1] - levels[-1] > SAME_OBJECTIVE, falls / spans, 0.0)
    best_to_come = np.maximum.accumulate(sustained[::-1])[::-1]
    is_slow = _SLOW * np.maximum(paces, 0.0) < best_to_come
    is_slowest = _PICK_UP * paces < best_to_come
    edges = np.flatnonzero(np.diff(is_slow, prepend=False, append=False))
    return [
        (int(sweeps[first]), int(sweeps[last]))
        for first, last in edges.reshape(-1, 2)
        if is_slowest[first:last].any() and sweeps[last] - sweeps[first] >= max(_SHORTEST, spans[first])
    ]
