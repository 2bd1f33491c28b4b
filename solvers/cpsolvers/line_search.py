"""Step lengths along a descent direction."""

from math import isfinite
from typing import TypeVar

from cpsolvers.arrays import Array
from cpsolvers.point import Point
from cpsolvers.settings import require

P = TypeVar("P", bound=Point)

SEARCH_OVERHEAD = 15.0
"""The operations on vectors in a typical search, which has one or two trials."""


def require_curvature(curvature: float) -> None:
    """The share of the first slope that may be left at the end of a step: small for a nearly exact search."""
    require(1e-4 < curvature < 1, "curvature", "above 1e-4 and below 1", curvature)


def more_thuente(origin: P, direction: Array, step: float = 1.0, curvature: float = 1e-2) -> tuple[P, float]:
    """A point that meets the strong Wolfe conditions (More and Thuente 1994), and its step length.

    The constants are those of Mitchell et al.: 1e-4 for descent, 1e-2 for curvature, at most 20 trials. If no
    trial meets the conditions the lowest one is returned, which is `origin` when the direction leads uphill.
    """
    slope = float(origin.gradient @ direction)
    if not slope < 0:
        return origin, 0.0
    trials: dict[float, tuple[float, P]] = {0.0: (0.0, origin)}

    def rise(length: float) -> float:
        if length not in trials:
            point = origin.at(origin.x + length * direction)
            point.gradient  # noqa: B018  (it is needed too, and comes with f if it is asked for first)
            value = point.rise_from(origin) / -slope
            trials[length] = (value if isfinite(value) else 1e100, point)
        return trials[length][0]

    def derivative(length: float) -> float:
        value = float(trials[length][1].gradient @ direction) / -slope
        return value if isfinite(value) else 1e100

    if rise(step) <= -1e-4 * step and abs(derivative(step)) <= curvature:  # as an accelerator's own step mostly does
        return trials[step][1], step
    # SciPy's port of MINPACK's dcsrch; its public `line_search` is a different algorithm.
    from scipy.optimize._dcsrch import DCSRCH

    search = DCSRCH(rise, derivative, ftol=1e-4, gtol=curvature, xtol=1e-15, stpmin=1e-15 * step, stpmax=1e15 * step)
    found = search(step, phi0=0.0, derphi0=-1.0, maxiter=21)[0]
    length = found if found in trials else min(trials, key=lambda length: trials[length][0])
    return trials[length][1], float(length)


def armijo(origin: P, direction: Array) -> P:
    """Halve a unit step, at most ten times, until it gains half of what the slope promises (Singh et al. 2021)."""
    slope = float(origin.gradient @ direction)
    for halvings in range(11):
        length = 0.5**halvings
        point = origin.at(origin.x + length * direction)
        if point.rise_from(origin) <= 0.5 * length * slope:
            break
    return point
