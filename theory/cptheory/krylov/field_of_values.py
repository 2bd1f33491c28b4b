"""The field of values of a real matrix, and the bound on GMRES that it gives."""

import cmath
import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from cptheory import formulas
from cptheory.arguments import as_count, as_operator, as_square, is_operator
from cptheory.errors import HypothesisError
from cptheory.krylov.support import DenseSupport, OperatorSupport, Support

_RADIUS_TOLERANCE = 1e-9
_MAX_CUTS = 64


@dataclass(frozen=True)
class GmresBound:
    """An upper bound on GMRES: after k steps the relative residual is at most `constant * rho**k`.
    It holds for every right-hand side, and is seldom tight.

    Attributes:
        rho: The factor per step.
        constant: The factor in front.

    Example:
        >>> cptheory.gmres_bound(1.0, 2.0).rho < 1
        True

    References:
        De Sterck and He, arXiv:2007.01996, Theorem 5.1.
    """

    rho: float
    constant: float

    def at(self, step: ArrayLike) -> NDArray:
        """Evaluate the bound.

        Args:
            step: A number of steps, or an array of them.

        Returns:
            The bound on the relative residual after so many steps.
        """
        return self.constant * self.rho ** np.asarray(step)


def gmres_bound(distance: float, radius: float) -> GmresBound:
    """Bound GMRES from above, given how near to the origin and how far from it the field of values reaches.

    Args:
        distance: The least modulus in the field of values.
        radius: The greatest modulus in it.

    Returns:
        The upper bound of Beckermann, Goreinov and Tyrtyshnikov.

    Raises:
        HypothesisError: If `distance` is zero.

    Example:
        >>> round(cptheory.gmres_bound(1.0, 2.0).rho, 3)
        0.618

    References:
        De Sterck and He, arXiv:2007.01996, Theorem 5.1.
    """
    if not 0 <= distance <= radius < math.inf:
        raise ValueError(f"need 0 <= distance <= radius, both finite, not {distance} and {radius}")
    if distance == 0:
        raise HypothesisError("Theorem 5.1 needs the origin outside the field of values, but it is inside")
    rho = formulas.gmres_rho(formulas.gmres_angle(distance, radius))
    return GmresBound(rho, formulas.gmres_constant(rho))


class Box(NamedTuple):
    """The smallest rectangle around a field of values.

    Attributes:
        left: The least real part.
        right: The greatest real part.
        height: The greatest imaginary part. The rectangle is symmetric about the real axis.

    Example:
        >>> cptheory.field_of_values(np.diag([1.0, 3.0])).box.right > 2.999
        True

    References:
        De Sterck and He, arXiv:2007.01996, equation (6.3).
    """

    left: float
    right: float
    height: float


class FieldOfValues:
    """The field of values of a real matrix A: the set of all numbers x^H A x with a unit vector x.
    The function `field_of_values` makes one. The set is convex, and symmetric about the real axis. Each part is
    computed on first use, from extreme eigenvalues. `box`, `distance` and `radius` err on the side that keeps the
    bounds valid.

    Example:
        >>> cptheory.field_of_values([[1.0, 3.0], [0.0, 1.0]]).contains_origin
        True

    References:
        De Sterck and He, arXiv:2007.01996, Section 5.
    """

    def __init__(self, support: OperatorSupport, angles: int) -> None:
        self._support = support
        self._angles = angles
        self._lines: dict[float, Support] = {}

    @property
    def route(self) -> Literal["dense", "lanczos"]:
        """Whether the matrix is stored, or reached through products alone."""
        return "dense" if isinstance(self._support, DenseSupport) else "lanczos"

    @property
    def residual(self) -> float:
        """The largest residual |Hx - hx| among the eigenpairs used so far, the box's included."""
        lines = [self._line(angle) for angle in (0, math.pi / 2, math.pi)]
        return max(line.residual for line in [*lines, *self._lines.values()])

    @property
    def box(self) -> Box:
        """The bounding rectangle."""
        height = max(self._line(math.pi / 2).reach, 0.0)
        return Box(-self._line(math.pi).reach, self._line(0).reach, height)

    @property
    def distance(self) -> float:
        """nu(A), the distance from the origin. By symmetry the nearest point is real."""
        left = -self._line(math.pi).reach
        return left if left > 0 else max(0.0, -self._line(0).reach)

    @property
    def contains_origin(self) -> bool:
        """Whether the origin is inside, or too close to the edge to tell."""
        return self.distance == 0

    @cached_property
    def radius(self) -> float:
        """r(A), the numerical radius, from above.

        It is the farthest corner of a polygon around W(A), which is cut off until it is within 1e-9 of
        a point of W(A). Where the edge follows a circle about the origin, 64 cuts leave up to 0.1%.
        """
        lines = [self._line(angle) for angle in (0, math.pi / 2, math.pi)]
        for _ in range(_MAX_CUTS):
            outer, angle = max(_farthest_reach(*pair) for pair in pairwise(lines))
            if outer <= (1 + _RADIUS_TOLERANCE) * max(abs(line.point) + line.residual for line in lines):
                break
            lines = sorted({*lines, self._line(angle)}, key=lambda line: line.angle)
        return max(outer, self.distance)

    @cached_property
    def boundary(self) -> NDArray:
        """Points of the edge, anticlockwise from the rightmost and back to it."""
        angles = np.linspace(0, math.pi, math.ceil(self._angles / 2) + 1)
        upper = self._support.points(angles)
        return np.concatenate([upper, upper[-2::-1].conj()])

    def bound(self) -> GmresBound:
        """Theorem 5.1 on the field of values itself. An upper bound; needs the origin outside."""
        return gmres_bound(self._clear_distance(), self.radius)

    def box_bound(self) -> GmresBound:
        """Theorem 5.1 on the bounding rectangle. Cheaper than `bound`, and a little weaker."""
        distance, (left, right, height) = self._clear_distance(), self.box
        return gmres_bound(distance, max(math.hypot(max(-left, right), height), distance))

    def _clear_distance(self) -> float:
        if self.contains_origin:
            span = f"{-self._line(math.pi).reach:.6g} to {self._line(0).reach:.6g}"
            raise HypothesisError(f"Theorem 5.1 needs the origin outside the field of values, which runs from {span}")
        return self.distance

    def _line(self, angle: float) -> Support:
        if angle not in self._lines:
            self._lines[angle] = self._support(angle)
        return self._lines[angle]


def _farthest_reach(first: Support, second: Support) -> tuple[float, float]:
    """The most that W(A) can reach in a direction between two supporting lines, and that direction."""
    gap = second.angle - first.angle
    along = (second.reach - first.reach * math.cos(gap)) / math.sin(gap)
    modulus, offset = cmath.polar(complex(first.reach, along))
    if 0 < offset < gap:
        return modulus, first.angle + offset
    return max((first.reach, first.angle), (second.reach, second.angle))


def field_of_values(matrix: ArrayLike | LinearOperator, *, angles: int = 64) -> FieldOfValues:
    """Find the field of values of a real square matrix, from which GMRES can be bounded.

    Args:
        matrix: An array, a sparse matrix, or an operator that has `matvec` and `rmatvec` on real vectors.
        angles: The number of directions in which `boundary` is sampled. Nothing else depends on it.

    Returns:
        The field of values. Any of its parts raises `ConvergenceError` if the eigensolver fails.

    Example:
        >>> round(cptheory.field_of_values([[2.0, 1.0], [0.0, 2.0]]).distance, 6)
        1.5

    References:
        De Sterck and He, arXiv:2007.01996, Section 5.
    """
    angles = as_count(angles, "angles", 4)
    if not is_operator(matrix):
        return FieldOfValues(DenseSupport(as_square(matrix, "matrix")), angles)
    operator = as_operator(matrix, "matrix")
    if operator.shape == (1, 1):  # too small for ARPACK
        return field_of_values(operator.matvec(np.ones(1))[None], angles=angles)
    return FieldOfValues(OperatorSupport(operator), angles)
