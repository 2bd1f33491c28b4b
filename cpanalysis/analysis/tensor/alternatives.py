"""What a little more fitting shows: a better minimum than the given model's, or data that fit faster once prepared."""

from math import hypot
from typing import Any

import numpy as np

from cpanalysis.analysis.invocation import Invocation
from cpanalysis.analysis.tensor.uncertainty import has_few_entries
from cpanalysis.display.digits import sweeps
from cpanalysis.fitting.locate import Located, Locator
from cpanalysis.fitting.minima import same_minimum
from cpanalysis.fitting.run import misfit_text
from cpanalysis.fitting.search import EFFORT, Endpoint, Search
from cpanalysis.fitting.setup import FitSetup
from cpanalysis.iteration.rates import per_digit
from cpanalysis.preprocessing import Preprocessing, preprocessed, root_mean_squares
from cpanalysis.tensors.curvature import PointKind
from cpanalysis.tensors.limit import EXACT
from cpsolvers import Status
from cpsolvers.engine import Outcome, as_data

# Preprocessing is tried if ALS needs more sweeps per digit than this, and named if it divides them by the second.
_SLOW, _WORTHWHILE = 100, 3
# An offset is large if the means hold this share of the sum of squares, and slices are unequal beyond this ratio.
_LARGE_OFFSET, _UNEQUAL = 0.5, 4.0


def better_minimum(located: Located, seed: int | None) -> str:
    """For a given model that led to a minimum, a sentence on a lower one, if a search finds it."""
    point, problem = located.local.point, located.local.point.problem
    if located.local.kind not in (PointKind.MINIMUM, PointKind.KINK) or point.relative_error < EXACT:
        return ""
    if problem.data.is_chunked or len(problem.moving_modes) == 1:
        return ""
    search = Search(problem.fresh(), 2000, None)
    search.add(Endpoint(Outcome(point, Status.CONVERGED, located.run.history), []))
    search.explore("random", seed, None)
    best = search.minima[0].outcome.point
    if best.f > (1 - 1e-6) * point.f or same_minimum(best, point):
        return ""
    return f"This minimum, with {misfit_text(point)}, is only local: a better minimum has {misfit_text(best)}."


def about_preprocessing(located: Located, invocation: Invocation, seed: int | None) -> str:
    """For a slow or diverging fit of raw data with a large offset or very unequal slices, what preparing them gives."""
    local, problem = located.local, located.local.point.problem
    data, steps = problem.data, per_digit(local.law.rho)
    if not (local.diverging or (steps or 0) > _SLOW) or not has_few_entries(local.point):
        return ""
    if data.preprocessing or data.is_sparse or data.weights is not None or problem.constraints:
        return ""
    if not (changes := _obvious_steps(data.array)):
        return ""
    array, _ = preprocessed(data.array, changes.get("center", ()), changes.get("scale", ()), Preprocessing())
    try:
        prepared = as_data(array)
    except ValueError:  # the offset was all that there is
        return ""
    other = Locator(seed, 200)(FitSetup(problem.on(prepared), None, "random"), None, EFFORT / 8)
    if other.run.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if other.local.kind is not PointKind.MINIMUM or other.searched.diverging or (rho := other.local.law.rho) is None:
        return ""
    if steps is not None and _WORTHWHILE * (per_digit(rho) or np.inf) > steps:
        return ""
    causes = {"center": "a large offset", "scale": "very unequal slices"}
    done = {"center": "centred across", "scale": "scaled within"}
    return (
        f"The data have {' and '.join(causes[name] for name in changes)}. "
        f"If they are {' and '.join(f'{done[name]} mode {modes[0]}' for name, modes in changes.items())}, the fit has "
        f"a minimum at which ALS takes {sweeps(rho)} sweeps per digit, with relative error "
        f"{other.run.relative_error:.6g}. That is a different model, of other data, so choose it only if it suits "
        f"the question: {invocation.spell('analyze', problem, **changes)}"
    )


def _obvious_steps(array: Any) -> dict[str, Any]:
    """By convention the samples are mode 0. They are centred, and the mode with the most unequal slices is scaled."""
    centred = preprocessed(array, (0,), (), Preprocessing())[0]
    left, whole = (hypot(*root_mean_squares(each, 0).ravel()) for each in (centred, array))
    has_offset = (left / whole) ** 2 < 1 - _LARGE_OFFSET
    sizes = {mode: root_mean_squares(centred if has_offset else array, mode) for mode in range(1, array.ndim)}
    ratios = {mode: size.max() / size[size > 0].min() for mode, size in sizes.items() if size.any()}
    mode = max(ratios, key=ratios.__getitem__, default=0)
    return ({"center": (0,)} if has_offset else {}) | ({"scale": (mode,)} if ratios.get(mode, 1) > _UNEQUAL else {})
