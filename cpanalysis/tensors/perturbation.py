"""The error in H and q' that comes from evaluating them at a point which is not quite x*."""

from functools import cached_property

import numpy as np

from cpanalysis.spectra import EPS, Curvature
from cpanalysis.tensors.curvature import distance_bound
from cpanalysis.tensors.linearization import Linearization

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
