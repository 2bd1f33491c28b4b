"""What kind of point this is, from the gradient and the extreme eigenvalues of the Hessian.

The error in H and q' that comes from evaluating them at a point which is not quite x*.
"""

from enum import StrEnum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.spectra import EPS, Curvature, by_cholesky, by_decomposition, by_products
from cpanalysis.engine.spectra.thresholds import FACTORIZE_UP_TO, FALLBACK_UP_TO, KRYLOV_FROM, Route, dense_for
from cpanalysis.tensor.linearization import Linearization
from cpsolvers.engine import slab_threads
from cptheory import ConvergenceError

STATIONARY = 1e-9
"""The scale-free gradient norm above which a point is not treated as stationary."""

# An eigenvalue of H below this share of the largest cannot be told from zero.
_ROUNDING = 1e-12
# A smaller loading or multiplier counts as zero, since a run has all but ended before it could feel the difference.
# Sparse data have them at every size, so without a fixed level the kind of point would depend on the last iterate.
_NEGLIGIBLE = 1e-9


class PointKind(StrEnum):
    """The kind of point at which a fit ended.
    At a degenerate point, components diverge or the Hessian is singular. At a kink, a nonnegative loading is zero
    although nothing presses it there. In both cases the analysis's `law` says more.

    Example:
        >>> cpa.analyze(cpa.gallery.random_cp((4, 4, 4), 1), 1, starts=1).point == cpa.PointKind.MINIMUM
        True
    """

    MINIMUM = "minimum"
    SADDLE = "saddle"
    DEGENERATE = "degenerate"
    NOT_STATIONARY = "not_stationary"
    KINK = "kink"


@slab_threads()
def curvature(linear: Linearization, route: Route) -> Curvature:
    """The extreme eigenvalues of H across the scaling directions, in the unit-norm problem."""
    if not dense_for(route, linear.size, KRYLOV_FROM):
        try:
            if dense_for(route, linear.size, FACTORIZE_UP_TO):
                return by_cholesky(linear.hessian.toarray(), linear.null)
            return by_products(linear.hessian, linear.null, linear.gauss_newton_inverse)
        except (ConvergenceError, np.linalg.LinAlgError):
            if not dense_for(route, linear.size, FALLBACK_UP_TO):
                raise
    return by_decomposition(linear.hessian.toarray(), linear.null)


def classify(linear: Linearization, route: Route) -> tuple[PointKind, Curvature | None]:
    """The kind of point and, unless that is clear without it, its curvature."""
    if not linear.point.gradient_norm <= STATIONARY:
        return PointKind.NOT_STATIONARY, None
    if any(linear.gram(mode).singular for mode in range(linear.structure.order)):
        return PointKind.DEGENERATE, None
    if linear.size <= linear.null.shape[1]:  # the constraints have left nothing
        return PointKind.DEGENERATE, None
    found = curvature(linear, route)
    if abs(found.smallest) <= null_level(linear, found) or _vanishes(linear, found, route):
        return PointKind.DEGENERATE, found
    if found.smallest < 0:
        return PointKind.SADDLE, found
    return PointKind.KINK if undecided_entries(linear, found).any() else PointKind.MINIMUM, found


def null_level(linear: Linearization, found: Curvature) -> float:
    """The size below which an eigenvalue of H cannot be told from zero."""
    return max(_ROUNDING * found.largest, 1e3 * linear.point.gradient_norm)


def distance_bound(linear: Linearization, found: Curvature) -> float:
    """A bound, to first order, on the distance from the point to x*."""
    return (linear.point.gradient_norm + linear.point.f_noise / 30) / abs(found.smallest)


def undecided_entries(linear: Linearization, found: Curvature) -> NDArray:
    """The constrained entries whose value and multiplier are both zero, as far as the point's accuracy tells.

    Nearby they are zero on one side and free on the other, so that q has no one Jacobian.
    """
    active, accuracy = linear.active, max(_NEGLIGIBLE, 10 * distance_bound(linear, found))
    weak = active.constrained & np.where(
        active.free, linear.point.x <= accuracy, active.multipliers <= accuracy * found.largest
    )
    # A zero that no other entry can move stays zero: in a slice of zeros, or in a component that a ridge removed.
    return weak & (active.free | linear.coupled_to(active.free | weak)) if weak.any() else weak


def _vanishes(linear: Linearization, found: Curvature, route: Route) -> bool:
    """Whether the smallest eigenvalue is only what is left of a zero one, as at the bottom of a quartic valley.

    If the Newton-Kantorovich condition holds with a wide margin, a regular stationary point is near. If not,
    take the Newton step: at a regular point that leaves the eigenvalue as it is.
    """
    point = linear.point
    if found.smallest**2 > 1e3 * point.gradient_norm:
        return False
    gradient = linear.active.restrict(point.gradient)
    across = Linearization(point, linear.active, found.softest[:, None])
    moved = linear.at(linear.x - gradient @ found.softest / found.smallest * found.softest - across.solve(gradient))
    return abs(curvature(Linearization(moved), route).smallest - found.smallest) > 0.05 * abs(found.smallest)


# Above this, the bound on a Jacobian's error is too crude to be of use.
_USEFUL_BOUND = 1e-8
# The neighbours lie so many Newton steps away.
_MARGIN = 100


class Perturbation:
    """The error is bounded where that costs no digits, and measured at `neighbours` elsewhere.

    In a long flat valley the point is uncertain along the floor, where the rates hardly change. The bound knows
    nothing of that, and is then millions of times too large.
    """

    def __init__(self, linear: Linearization, curvature: Curvature) -> None:
        self.linear, self.curvature, self._distance = linear, curvature, distance_bound(linear, curvature)
        self.hessian_error = 2 * (self._distance + 4 * EPS) * curvature.largest

    @cached_property
    def _least_block_eigenvalue(self) -> float:
        """It stands in for the least singular value of M."""
        return float(min(np.linalg.eigvalsh(gram.matrix).min() for gram in self.linear.blocks.grams))

    @property
    def _is_bounded(self) -> bool:
        return self.hessian_error <= _USEFUL_BOUND * self._least_block_eigenvalue

    @property
    def jacobian_error(self) -> float:
        """A bound on the error of a sweep's Jacobian, or on its rounding alone if there are neighbours."""
        error = self.hessian_error if self._is_bounded else 8 * EPS * self.curvature.largest
        return error / self._least_block_eigenvalue

    @cached_property
    def neighbours(self) -> list[Linearization]:
        """Points on either side, much further off than x* is: by Newton's step, and along the valley."""
        if self._is_bounded:
            return []
        linear = self.linear
        step = linear.solve(-linear.active.restrict(linear.point.gradient), 1e-4)
        along = np.copysign(self._distance, step @ self.curvature.softest) * self.curvature.softest
        return [linear.moved(sign * (_MARGIN * step + along)) for sign in (1, -1)]
