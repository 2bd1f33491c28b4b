"""`analyze_map`: the whole analysis for any smooth fixed-point map on NumPy arrays."""

from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import eigvals, orth

from cpanalysis.analysis.on_demand import OnDemand
from cpanalysis.analysis.runs import NONSTATIONARY, MeasuredRun, Testbed
from cpanalysis.analysis.spectral import (
    NEUTRAL_TOLERANCE,
    FixedPointKind,
    SpectralAnalysis,
    as_numbers,
    without_neutral,
)
from cpanalysis.fitting.seeds import generator
from cpanalysis.linear.differences import differentiate
from cpanalysis.linear.krylov import TOLERANCE, start_vector
from cpanalysis.linear.operator import Operator, from_matrix, row_by_row, without
from cpanalysis.linear.spectrum import DENSE_UP_TO, OperatorSpectrum, Spectrum
from cpsolvers import Anderson, Method, Status
from cpsolvers.engine import MapPoint, MapProblem, Stopping, UserMap, drive, make_map_method, real_form

_FOUND = 1e-10
"""The relative residual up to which a point counts as fixed."""


class MapAnalysis(SpectralAnalysis):
    """The analysis of a map at the fixed point `x`."""

    def __init__(self, point: MapPoint, jacobian: Any, jvp: Any, neutral: Any, seed: int | None) -> None:
        self._point, self._seed, problem = point, seed, point.problem
        self.x = problem.restore(point.x)
        self.residual = point.gradient_norm
        """|x - q(x)|, relative to the larger of |x| and |x0 - q(x0)|."""
        operator, self.jacobian_error = _jacobian(point, jacobian, jvp)
        """The estimated relative error of a numerical Jacobian; None if the user gave it."""
        error = self.jacobian_error or 0.0
        self._directions = _directions(problem, neutral, self.x, operator, error)
        spectrum: Spectrum
        if operator.shape[0] <= DENSE_UP_TO:
            matrix = as_numbers(operator.toarray(), "the Jacobian")
            operator, count = (
                from_matrix(matrix),
                neutral if isinstance(neutral, Integral) else self._directions.shape[1],
            )
            spectrum = without_neutral(eigvals(matrix), count, NEUTRAL_TOLERANCE + 100 * error)
        elif isinstance(neutral, Integral) and neutral:
            raise ValueError(f"above {DENSE_UP_TO} unknowns, give the neutral directions themselves, not their count")
        else:
            spectrum = OperatorSpectrum(operator, self._directions, "matrix-free", tol=max(TOLERANCE, 10 * error))
        # Where 1 is an eigenvalue, x* and with it q' are known only to about the root of the residual.
        super().__init__(spectrum, operator, 1e-12 + 10 * error + 10 * self.residual**0.5)

    @cached_property
    def _testbed(self) -> Testbed:
        point = self._point
        length, first_step = (float(np.linalg.norm(v)) for v in (point.x, point.problem.start.gradient))
        radius = 1e-4 * ((length if length > 1e-10 * first_step else first_step) or 1.0)
        floor = max(2 * self.residual, 2e-16)
        return Testbed(point.x, point.at, without(self._directions), radius, floor, 5000, self._seed)

    @cached_property
    def runs(self) -> Mapping[str, MeasuredRun]:
        return OnDemand([*self.rates, *dict(NONSTATIONARY)] if self.rates else [], self._run)

    def _run(self, name: str) -> MeasuredRun:
        options: dict[str, Any] = {} if name in (self.base, "nesterov") else {"safeguard": False}
        if name not in self.rates:
            reference = self.rates[dict(NONSTATIONARY)[name]]
            return self._testbed.nonstationary(make_map_method(name, **options), reference, options)
        rate = self.rates[name]
        options |= rate.options
        return self._testbed.stationary(lambda: make_map_method(name, **options), rate, options)

    def _own_fields(self) -> dict[str, Any]:
        return {"unknowns": self._point.x.size, "residual": self.residual, "jacobian_error": self.jacobian_error}


def _jacobian(point: MapPoint, jacobian: Any, jvp: Any) -> tuple[Operator, float | None]:
    problem, size = point.problem, point.x.size
    if jacobian is None and jvp is None:
        return differentiate(problem, point.x, problem.start.x)
    if jacobian is not None and jvp is not None:
        raise ValueError("give either jacobian or jvp, not both")
    if jvp is None:
        given = (
            jacobian(problem.restore(point.x)) if callable(jacobian) and not hasattr(jacobian, "shape") else jacobian
        )
        operator = _from_user_matrix(problem, given)
    else:

        def product(v: NDArray) -> NDArray:
            return problem.flatten(jvp(problem.restore(point.x), problem.restore(v)), "jvp(x, v)")

        operator = Operator(size, row_by_row(product))
    _check_against_differences(point, operator)
    return operator, None


def _from_user_matrix(problem: MapProblem, matrix: Any) -> Operator:
    entries, size = int(np.prod(problem.shape)), problem.start.x.size
    if size > DENSE_UP_TO and getattr(matrix, "shape", None) == (entries, entries):
        return Operator(size, row_by_row(lambda v: np.asarray(matrix @ v.view(problem.dtype)).view(np.float64)))
    matrix = as_numbers(matrix, "the Jacobian")
    if matrix.shape not in ((entries, entries), 2 * problem.shape) and not matrix.size == entries == 1:
        raise ValueError(f"the Jacobian has shape {matrix.shape}, but x has {entries} entries")
    if np.iscomplexobj(matrix) and problem.dtype.kind != "c":
        raise ValueError("the Jacobian is complex but x0 is real")
    return from_matrix(real_form(matrix.reshape(entries, entries).astype(problem.dtype)))


def _check_against_differences(point: MapPoint, operator: Operator) -> None:
    """A wrong Jacobian would give wrong rates with confidence, and one product is enough to expose it."""
    probe = start_vector(point.x.size)
    given = as_numbers(operator.apply(probe), "the Jacobian")
    try:
        numerical, error = differentiate(point.problem, point.x, point.problem.start.x)
    except ValueError:
        return
    expected = numerical.apply(probe)
    gap = np.linalg.norm(given - expected) / max(np.linalg.norm(expected), np.linalg.norm(probe))
    if gap > 1e-4 + 100 * error:
        raise ValueError(f"the given Jacobian disagrees with finite differences of q, by {gap:.2g} relative")


def _directions(problem: MapProblem, neutral: Any, x: NDArray, jacobian: Operator, error: float) -> NDArray:
    """The declared neutral directions as orthonormal columns, each checked to be left fixed by q'."""
    if isinstance(neutral, Integral):
        return np.empty((jacobian.shape[0], 0))
    given = as_numbers(neutral(x.copy()) if callable(neutral) else neutral, "neutral")
    if given.shape[1:] != problem.shape and given.shape == (x.size, given.shape[-1] if given.ndim else 0):
        given = given.T.reshape(-1, *problem.shape)  # a basis in columns
    listed = [given] if given.shape == problem.shape else np.atleast_1d(given)
    basis = orth(np.transpose([problem.flatten(direction, "a neutral direction") for direction in listed]))
    moved = float(np.linalg.norm(jacobian @ basis - basis, axis=0).max(initial=0))
    if moved > NEUTRAL_TOLERANCE + 100 * error:
        raise ValueError(f"a declared direction v is not neutral: |q'(x*) v - v| / |v| is {moved:.2g}")
    return basis


def _advance(method: Method, start: MapPoint, max_iter: int) -> tuple[MapPoint, Status]:
    point, status, _ = drive(method, start, Stopping(1e-15, max_iter))
    if status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return point, status


def _fixed_point(start: MapPoint, plain_steps: int, max_iter: int) -> tuple[MapPoint, bool]:
    """Plain steps choose the basin and Anderson acceleration finishes. Also says whether the plain steps blew up."""
    point, status = _advance(UserMap(), start, min(plain_steps, max_iter))
    blew_up = status is Status.DIVERGED
    for method in (Anderson(UserMap(), 100), Anderson(UserMap(), 5), UserMap()):
        if status is not Status.CONVERGED:
            point, status = _advance(method, point, max_iter)
        if point.gradient_norm <= 1e-3 * _FOUND:
            break
    # Far out, x + c differs from x by less than any relative tolerance, though it has no fixed point.
    far = np.linalg.norm(point.x) > 1e8 * max(np.linalg.norm(start.x), np.linalg.norm(start.gradient))
    if far or not point.gradient_norm <= _FOUND:
        reason = "diverges or reaches a non-finite value" if blew_up or far else "does not converge"
        raise ValueError(
            f"no fixed point was found: from x0 the iteration {reason}, with acceleration too. "
            "Start closer to a fixed point, damp the map, or raise max_iter"
        )
    return point, blew_up


def analyze_map(
    q: Callable[[NDArray], ArrayLike],
    x0: ArrayLike,
    *,
    jacobian: Any = None,
    jvp: Callable[[NDArray, NDArray], ArrayLike] | None = None,
    neutral: Any = 0,
    max_iter: int = 10_000,
    seed: int | None = 0,
) -> MapAnalysis:
    """Find the fixed point of q from x0, linearize there, and predict and measure rates.

    Args:
        q: Takes an array of the shape of `x0` to another.
        jacobian: q' on the flattened array, or a function of x that gives it. By default, finite differences.
        jvp: In place of `jacobian`, a function (x, v) -> q'(x) v.
        neutral: Directions along which the fixed points form a continuum: their number, the arrays themselves,
            or a function of x* that gives them.
        max_iter: Limits each stage of the search for the fixed point.
        seed: Seeds the starts of the measured runs.
    """
    generator(seed)
    start = MapProblem(q, x0).start
    point, blew_up = _fixed_point(start, 100, max_iter)
    analysis = MapAnalysis(point, jacobian, jvp, neutral, seed)
    if analysis.point is FixedPointKind.REPELLING and not blew_up:
        # Acceleration may have jumped to a saddle that the plain iteration would have passed by.
        further, status = _advance(UserMap(), start, max_iter)
        if status is not Status.DIVERGED and further.gradient_norm < 1e-6:
            return MapAnalysis(_fixed_point(further, 0, max_iter)[0], jacobian, jvp, neutral, seed)
    return analysis
