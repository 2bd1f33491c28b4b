"""What the gradient and the extreme eigenvalues of the Hessian say about a point.

They tell a minimum from a saddle, a kink and a degenerate point. At a minimum they also bound the
distance to x*, and so the error in H and q' that comes from evaluating them beside it.
"""

from enum import StrEnum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.spectra import EPS, Curvature, by_cholesky, by_decomposition, by_products
from cpanalysis.engine.spectra.thresholds import (
    FACTORIZE_UP_TO,
    FALLBACK_UP_TO,
    KRYLOV_FROM,
    Route,
    dense_for,
)
from cpanalysis.engine.work import Meter
from cpanalysis.tensor.linearization import Linearization
from cpsolvers.engine import ModelPoint, in_own_units, own_scales, slab_threads
from cptheory import ConvergenceError

STATIONARY = 1e-9
"""The scale-free gradient norm above which a point is not treated as stationary."""

# An eigenvalue of H below this share of the largest cannot be told from zero.
_ROUNDING = 1e-12
# The third derivatives of f are of order 1, so between the point and x* the eigenvalues of H move
# by about the gradient norm. An eigenvalue is trusted only with this margin over that.
_GRADIENT_MARGIN = 1e3
# At a regular point a Newton step changes the smallest eigenvalue by less than this share. At the
# bottom of a quartic valley it takes off more than half.
_STEADY_EIGENVALUE = 0.05
# A smaller loading or multiplier counts as zero, since a run has all but ended before it could feel
# the difference. Sparse data have them at every size, so without a fixed level the kind of point
# would depend on the last iterate.
_NEGLIGIBLE = 1e-9
# Above this, the bound on a Jacobian's error is too crude to be of use.
_USEFUL_BOUND = 1e-8
# The points at which that error is measured instead lie so many Newton steps away.
_NEIGHBOUR_STEPS = 100
# Without equilibration, a slice whose weights are all below this share of the largest has curvatures so small that
# they can pass for null vectors, or blur the bounds into kinks.
_FAINT_WEIGHT = 1e-6


class PointKind(StrEnum):
    """The kind of point at which a fit ended.
    At a degenerate point, components diverge or the Hessian is singular. At a kink, a nonnegative
    loading is zero although nothing presses it there. In both cases the analysis's `law` says more.
    The kind is undetermined only if the test itself failed, and then the analysis's `left_out` says why.

    Example:
        >>> a = cpa.analyze(cpa.gallery.random_cp((4, 4, 4), 1), 1, starts=1)
        >>> a.point == cpa.PointKind.MINIMUM
        True
    """

    MINIMUM = "minimum"
    SADDLE = "saddle"
    DEGENERATE = "degenerate"
    NOT_STATIONARY = "not_stationary"
    KINK = "kink"
    UNDETERMINED = "undetermined"


def second_order_test(linear: Linearization, route: Route) -> tuple[PointKind, Curvature | None]:
    """The kind of point and, unless that is clear without it, its curvature."""
    if not linear.point.gradient_norm <= STATIONARY:
        return PointKind.NOT_STATIONARY, None
    if any(linear.gram(mode).singular for mode in range(linear.structure.order)):
        return PointKind.DEGENERATE, None
    if linear.size <= linear.null.shape[1]:  # the constraints have left nothing
        return PointKind.DEGENERATE, None

    curvature = curvature_of(linear, route)
    if abs(curvature.smallest) <= null_level(linear, curvature):
        return PointKind.DEGENERATE, curvature
    if _vanishes_at_solution(linear, curvature, route):
        return PointKind.DEGENERATE, curvature
    if curvature.smallest < 0:
        return PointKind.SADDLE, curvature
    if not weakly_active(linear, curvature).any():
        return PointKind.MINIMUM, curvature
    if faint_slice(linear.point):
        return PointKind.DEGENERATE, curvature
    return PointKind.KINK, curvature


def faint_slice(point: ModelPoint) -> tuple[int, int] | None:
    """The mode and the index of a slice with hardly any weight, under a loss that is not equilibrated."""
    data = point.problem.data
    if data.weights is None or data.loss.is_least_squares:
        return None
    for mode, size in enumerate(data.shape):
        peaks = np.moveaxis(data.weights, mode, 0).reshape(size, -1).max(axis=1)
        if peaks.min() < _FAINT_WEIGHT:
            return mode, int(peaks.argmin())
    return None


@slab_threads()
def curvature_of(linear: Linearization, route: Route) -> Curvature:
    """The extreme eigenvalues of H across its known null vectors, in the unit-norm problem."""
    meter = Meter()
    try:
        with meter.counting():
            return _extremes(linear, route)
    finally:
        linear.point.problem.spend(meter.spent)  # A search counts it against its budget.


def _extremes(linear: Linearization, route: Route) -> Curvature:
    if not dense_for(route, linear.size, KRYLOV_FROM):
        try:
            if dense_for(route, linear.size, FACTORIZE_UP_TO):
                return by_cholesky(linear.hessian.toarray(), linear.null)
            return by_products(linear.hessian, linear.null, linear.preconditioners)
        except (ConvergenceError, np.linalg.LinAlgError):
            if not dense_for(route, linear.size, FALLBACK_UP_TO):
                raise
    return by_decomposition(linear.hessian.toarray(), linear.null)


def own_curvature(linear: Linearization, curvature: Curvature, route: Route) -> Curvature | None:
    """A point's curvature in the tensor's own units. None if those are so uneven that rounding hides its least."""
    point = linear.point
    if point.problem.data.units is None:
        return curvature
    flat = linear.active.restrict(own_scales(point))[:, None] * linear.flat
    try:
        own = curvature_of(Linearization(in_own_units(point), flat=flat), route)
    except (ConvergenceError, np.linalg.LinAlgError):
        return None
    return own if abs(own.smallest) > _ROUNDING * own.largest else None


def null_level(linear: Linearization, curvature: Curvature) -> float:
    """The size below which an eigenvalue of H cannot be told from zero."""
    return max(_ROUNDING * curvature.largest, _GRADIENT_MARGIN * linear.point.gradient_norm)


def gradient_floor(point: ModelPoint) -> float:
    """The gradient norm that rounding leaves. `f_noise` is a generous bound, and this the usual size."""
    return point.f_noise / 30


def distance_bound(linear: Linearization, curvature: Curvature) -> float:
    """A bound, to first order, on the distance from the point to x*."""
    point = linear.point
    return (point.gradient_norm + gradient_floor(point)) / abs(curvature.smallest)


def weakly_active(linear: Linearization, curvature: Curvature) -> NDArray:
    """The constrained entries whose value and multiplier are both zero, to the point's accuracy.

    Nearby they are zero on one side and free on the other, so that q has no one Jacobian.
    """
    active = linear.active
    accuracy = max(_NEGLIGIBLE, 10 * distance_bound(linear, curvature))
    is_at_bound = linear.point.x <= accuracy
    is_unpressed = active.multipliers <= accuracy * curvature.largest
    weak = active.constrained & np.where(active.free, is_at_bound, is_unpressed)
    if not weak.any():
        return weak
    # A zero that no other entry can move stays zero, as in a slice of zeros or a removed component.
    return weak & (active.free | linear.coupled_to(active.free | weak))


def _vanishes_at_solution(linear: Linearization, curvature: Curvature, route: Route) -> bool:
    """Whether the smallest eigenvalue is only what is left of a zero one, as in a quartic valley.

    If the Newton-Kantorovich condition holds with a wide margin, a regular stationary point is near.
    If not, take the Newton step: at a regular point that leaves the eigenvalue as it is.
    """
    smallest = curvature.smallest
    softest = curvature.softest
    if smallest**2 > _GRADIENT_MARGIN * linear.point.gradient_norm:
        return False
    gradient = linear.active.restrict(linear.point.gradient)
    along = gradient @ softest / smallest * softest
    across = linear.with_flat(softest[:, None]).solve(gradient)
    after = curvature_of(Linearization(linear.at(linear.x - along - across)), route)
    return abs(after.smallest - smallest) > _STEADY_EIGENVALUE * abs(smallest)


class Perturbation:
    """The error in H and q' at a minimum that is known only to within its gradient.

    It is bounded where that costs no digits, and measured at `neighbours` elsewhere. In a long flat
    valley the point is uncertain along the floor, where the rates hardly change. The bound knows
    nothing of that, and is then millions of times too large.
    """

    def __init__(self, linear: Linearization, curvature: Curvature) -> None:
        self.linear = linear
        self.curvature = curvature
        self._distance = distance_bound(linear, curvature)
        self.hessian_error = 2 * (self._distance + 4 * EPS) * curvature.largest

    @property
    def own_hessian_error(self) -> float:
        """The part of the error of H that no neighbour shows: all of it, or its rounding if there are neighbours."""
        return self.hessian_error if self._is_bounded else 8 * EPS * self.curvature.largest

    @property
    def jacobian_error(self) -> float:
        """The same for a sweep's Jacobian."""
        return self.own_hessian_error / self._least_block_eigenvalue

    @cached_property
    def neighbours(self) -> list[Linearization]:
        """Points on either side, much further off than x*: by Newton's step and along the valley."""
        if self._is_bounded:
            return []
        linear = self.linear
        softest = self.curvature.softest
        newton = linear.solve(-linear.active.restrict(linear.point.gradient), tol=1e-4)
        along = np.copysign(self._distance, newton @ softest) * softest
        step = _NEIGHBOUR_STEPS * newton + along
        sides = [linear.moved(step), linear.moved(-step)]

        # A straight step leaves the floor of a curved valley. The even part of the gradient shows by how much.
        ahead, behind, here = (each.active.restrict(each.point.gradient) for each in (*sides, linear))
        even = (ahead + behind) / 2 - here
        if np.linalg.norm(even) <= np.linalg.norm(ahead - behind) / 2:
            return sides
        bend = linear.with_flat(softest[:, None]).solve(-even, tol=1e-4)
        return [linear.moved(bend + step), linear.moved(bend - step)]

    @property
    def _is_bounded(self) -> bool:
        return self.hessian_error <= _USEFUL_BOUND * self._least_block_eigenvalue

    @cached_property
    def _least_block_eigenvalue(self) -> float:
        """It stands in for the least singular value of M."""
        grams = self.linear.blocks.grams
        return float(min(np.linalg.eigvalsh(gram.matrix).min() for gram in grams))
