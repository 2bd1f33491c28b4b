"""Finding the point x* to analyze: a fit from a start, or a given model polished."""

from typing import NamedTuple

import numpy as np

from cpanalysis.analysis.tensor.diagnosis import CONVERGED, GivenModel
from cpanalysis.fitting.run import Run, finish, solve
from cpanalysis.fitting.setup import Posed, Progress, start_point
from cpanalysis.linear.verdict import STATIONARY
from cpsolvers.auto import Auto, DampedNewton
from cpsolvers.driver import Stopping
from cpsolvers.model.problem import ModelPoint

POLISHED = 1e-13
"""The scale-free gradient norm to which x* is computed."""


class Located(NamedTuple):
    run: Run
    point: ModelPoint
    """Balanced, and in canonical order."""
    given: GivenModel | None


def locate(posed: Posed, seed: int | None, max_iter: int, progress: Progress | None) -> Located:
    """A given model is polished by damped Newton steps, which stay in its basin."""
    start, is_given = start_point(posed.problem, posed.init, seed), not isinstance(posed.init, str)
    name, method = ("newton", DampedNewton()) if is_given else ("auto", Auto())
    outcome = solve(method, start, Stopping(POLISHED, max_iter), progress=progress)
    given = None
    if is_given:
        end = outcome.point if outcome.point is start else posed.problem.balanced_point(outcome.point.blocks)
        distance = float(np.linalg.norm(end.x - start.x) / (np.linalg.norm(end.x) or 1.0))
        converged = distance <= CONVERGED and outcome.point.gradient_norm <= STATIONARY
        given = GivenModel(start.relative_error, start.gradient_norm, distance, converged)
    return Located(*finish(outcome, name, posed.source), given)
