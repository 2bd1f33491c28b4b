"""`analyze_map`: the whole analysis for any fixed-point map that is smooth at its fixed point."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from cpanalysis.analysis.spectral import SpectralAnalysis
from cpanalysis.fitting.seeds import generator
from cpanalysis.iteration.advice import Advice
from cpanalysis.maps.given import as_count, as_jacobian, is_function, listed_directions
from cpanalysis.maps.point import MapFixedPoint
from cpanalysis.maps.solver import fixed_point
from cpsolvers.engine import MapPoint, MapProblem


class MapAnalysis(SpectralAnalysis):
    """The analysis of a map at the fixed point `x`, which is kept whatever becomes of the parts that follow."""

    _local: MapFixedPoint

    def __init__(self, point: MapPoint, jacobian: Any, jvp: Any, neutral: Any, seed: int | None) -> None:
        self._local, self._seed = MapFixedPoint(point, jacobian, jvp, neutral), seed
        self.x = point.problem.restore(point.state)
        self.residual = point.gradient_norm
        """The root mean square of x - q(x), with each unknown relative to its own size."""

    @property
    def jacobian_error(self) -> float | None:
        """The error of a numerical Jacobian's products, relative to the sizes of the unknowns. Otherwise None."""
        return self._local.jacobian_error

    def advice(self, tol: float = 1e-10) -> Advice | None:
        """The methods of `runs`, by the time that they take to reach `tol`, or the floor of q's arithmetic."""
        floor = float(f"{30 * self._local.floor:.0e}") if self.rates and tol > 0 else tol
        return super().advice(max(tol, min(floor, 0.1)))

    def _own_fields(self) -> dict[str, Any]:
        own = {"unknowns": self._local.found.x.size, "residual": self.residual, "jacobian_error": self.jacobian_error}
        return super()._own_fields() | own


def analyze_map(
    q: Callable[[Any], Any],
    x0: Any,
    *,
    jacobian: Any = None,
    jvp: Callable[[Any, Any], Any] | None = None,
    neutral: Any = 0,
    max_iter: int = 10_000,
    seed: int | None = 0,
) -> MapAnalysis:
    """Find the fixed point of q from x0. Rates and runs follow on first use.

    Args:
        q: Takes a state like `x0` to another: an array, or a tuple, list or dict of arrays.
        jacobian: q' on the flattened state, or a function of x that gives it. By default, finite differences.
        jvp: In place of `jacobian`, a function (x, v) -> q'(x) v.
        neutral: Directions along which the fixed points form a continuum: their number, the states themselves,
            or a function of x* that gives them.
        max_iter: Limits each attempt at the fixed point.
        seed: Seeds the starts of the measured runs.
    """
    generator(seed)
    problem = MapProblem(q, x0)
    _check_early(problem, jacobian, jvp, neutral)
    with np.errstate(all="ignore"):
        return MapAnalysis(fixed_point(problem.start, max_iter), jacobian, jvp, neutral, seed)


def _check_early(problem: MapProblem, jacobian: Any, jvp: Any, neutral: Any) -> None:
    """Refuse what can be seen to be wrong before any work is done."""
    if jacobian is not None and jvp is not None:
        raise ValueError("give either jacobian or jvp, not both")
    if jvp is not None and not callable(jvp):
        raise ValueError(f"jvp must be a function of x and v, not {type(jvp).__name__}")
    if jacobian is not None and not is_function(jacobian):
        as_jacobian(problem, jacobian)
    if isinstance(neutral, Integral):
        as_count(neutral, problem.start.x.size)
    elif not callable(neutral):
        listed_directions(problem, neutral)
