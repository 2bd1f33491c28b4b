"""`analyze_map`: the whole analysis for any fixed-point map."""

from collections.abc import Callable
from math import inf
from numbers import Integral
from typing import Any

import numpy as np

from cpanalysis.analysis.spectral import SpectralAnalysis
from cpanalysis.fitting.seeds import generator
from cpanalysis.iteration.advice import Advice
from cpanalysis.maps.accelerate import start_of
from cpanalysis.maps.differences import ROUGH
from cpanalysis.maps.given import as_count, as_jacobian, is_function, listed_directions, remarks
from cpanalysis.maps.point import MapFixedPoint
from cpanalysis.maps.solver import fixed_point
from cpsolvers.engine import MapPoint, MapProblem


class MapAnalysis(SpectralAnalysis):
    """What `analyze_map` returns, whose arguments it takes. `point` is the fixed point that was found.

    Attributes:
        x: The fixed point, in the form of x0. It is kept whatever becomes of the parts that follow.
        residual: The root mean square of x - q(x), with each unknown relative to its own size.

    Example:
        >>> import numpy as np, cpanalysis as cpa
        >>> a = cpa.analyze_map(lambda x: x - x**3, [0.5])
        >>> a.rho, str(a.law.kind), round(a.law.exponent, 2)
        (None, 'power', 0.5)
    """

    _local: MapFixedPoint

    def __init__(
        self, point: MapPoint, jacobian: Any, jvp: Any, neutral: Any, seed: int | None, max_time: float = inf
    ) -> None:
        self._local, self._seed = MapFixedPoint(point, jacobian, jvp, neutral, seed, max_time), seed
        self.x, self.residual = point.problem.restore(point.state), point.gradient_norm

    @property
    def jacobian_error(self) -> float | None:
        """The error of a numerical Jacobian's products, relative to the sizes of the unknowns. Otherwise None."""
        return self._local.jacobian_error

    @property
    def own_residuals(self) -> list[float]:
        """The residuals along a real run of the plain iteration from x0, on which a measured law rests."""
        return self._local.runs.own.residuals

    def advice(self, tol: float = 1e-10) -> Advice | None:
        """Rank the methods of `runs` by the time that they take to reach a tolerance.

        Args:
            tol: The relative residual to reach. If the arithmetic of q cannot reach it, its floor is used instead.

        Returns:
            The ranking, or None if there are no runs to base it on.
        """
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
    neutral: Any = None,
    objective: Callable[[Any], float] | None = None,
    gradient: Callable[[Any], Any] | None = None,
    tol: float | None = None,
    max_iter: int = 10_000,
    max_time: float = inf,
    seed: int | None = 0,
) -> MapAnalysis:
    """Find the fixed point of q from x0. Rates and runs follow on first use.

    A rate from the Jacobian is checked against q before it is shown. Where there is no Jacobian, or it gives no rate,
    `law` holds what real runs show.

    Args:
        q: One step of the iteration. It takes a state like `x0` and returns the next.
        x0: A real or complex array; a tuple, list, dict or dataclass of them; a model of TensorLy or pyttb; or the
            `MapRun` of `accelerate`.
        jacobian: q' on the flattened state, or a function of x that gives it. By default, finite differences.
        jvp: In place of `jacobian`, a function (x, v) -> q'(x) v.
        neutral: Directions along which the fixed points form a continuum. By default they are found. Otherwise their
            number, which may be 0, the states themselves, or a function of x* that gives them.
        objective: A function that q lowers. It guards the way to x*, and NGMRES and Nesterov's method use its gradient.
        gradient: That of the objective, as a state like `x0`. By default differences, up to 100 unknowns.
        tol: Bounds the relative residual at x*. By default it is as small as q's arithmetic allows.
        max_iter: Limits each attempt at the fixed point.
        max_time: Limits the search for x* to so many seconds, and likewise the runs that measure a law.
        seed: Seeds the starts of the measured runs.

    Returns:
        A `MapAnalysis`.

    Example:
        >>> import numpy as np, cpanalysis as cpa
        >>> a = cpa.analyze_map(np.cos, [1.0])
        >>> round(a.rho, 6), a.neutral
        (0.673612, 0)

    References:
        De Sterck and He (2021), section 2.2, for the rate of a stationary iteration, and sections 3 to 5 for those of
        its accelerators.
    """
    generator(seed)
    start = start_of(q, x0, objective, gradient)
    _check_early(start.problem, jacobian, jvp, neutral)
    with np.errstate(all="ignore"):
        return MapAnalysis(fixed_point(start, tol, max_iter, max_time), jacobian, jvp, neutral, seed, max_time)


def _check_early(problem: MapProblem, jacobian: Any, jvp: Any, neutral: Any) -> None:
    """Refuse what can be seen to be wrong before any work is done."""
    if problem.unrepeatable > ROUGH:
        raise ValueError(f"q is not a function of its state alone. {' '.join(remarks(problem))}")
    if jacobian is not None and jvp is not None:
        raise ValueError("give either jacobian or jvp, not both")
    if jvp is not None and not callable(jvp):
        raise ValueError(f"jvp must be a function of x and v, not {type(jvp).__name__}")
    if jacobian is not None and not is_function(jacobian):
        as_jacobian(problem, jacobian)
    if isinstance(neutral, Integral):
        as_count(neutral, problem.start.x.size)
    elif neutral is not None and not callable(neutral):
        listed_directions(problem, neutral)
