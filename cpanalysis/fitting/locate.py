"""Finding the point x* to analyze: a fit from a start, or a given model polished."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpanalysis.display.displayed import Progress
from cpanalysis.fitting.posing import Posed, start_point
from cpanalysis.fitting.run import Run, finish, solve
from cpanalysis.linear.verdict import STATIONARY
from cpsolvers.engine import Auto, DampedNewton, ModelPoint, Stopping

POLISHED = 1e-13
"""The scale-free gradient norm to which x* is computed."""
CONVERGED = 1e-5
"""A given model whose factors are this close to x*, relatively, counts as converged."""


@dataclass(frozen=True)
class GivenModel:
    """How the model that the user gave compares with the point that it was polished to."""

    relative_error: float
    gradient_norm: float
    distance: float
    """|x - x*| / |x*| for balanced factors."""
    converged: bool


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
