"""The spectrum of a user's map, and its neutral directions.

The errors of the eigenvalues cover both the Jacobian and the distance that remains to x*. A direction is neutral if the
fixed points form a continuum along it. The user may declare such directions. Otherwise they are found.
"""

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orth, svd

from cpanalysis.engine.spectra import (
    DENSE_UP_TO,
    Enclosure,
    KrylovSchur,
    OperatorSpectrum,
    enclose_entries,
    start_vector,
    without,
)
from cpanalysis.maps.derivative import Weighted, as_numbers
from cpanalysis.maps.methods import UserMap
from cpanalysis.maps.problem import MapPoint, MapProblem
from cpanalysis.maps.state import ArrayLayout, Layout
from cpsolvers import Anderson, Status
from cpsolvers.engine import Point, Stopping, Work, drive
from cptheory.stationary.factor import Factor

# Declared neutral eigenvalues must be this close to 1, beyond their own error.
_NEUTRAL_TOLERANCE = 1e-6
# Eigenvalues whose errors are this many times the matrix's may gain from knowing which of its zeros are exact.
_ILL_CONDITIONED = 1e3


class MapSpectrum(OperatorSpectrum):
    """`bend` is the size of q'' times that of the residual, which tells how far q' here may be from q' at x*."""

    operator: Weighted

    def __init__(self, operator: Weighted, neutral: NDArray, bend: float) -> None:
        super().__init__(operator, neutral, "auto")
        self._bend = bend

    def without(self, neutral: NDArray) -> "MapSpectrum":
        """The spectrum on the quotient by these orthonormal columns."""
        if not neutral.size:
            return self
        rest = MapSpectrum(self.operator, neutral, self._bend)
        if "_with_neutral" in vars(self):
            rest._with_neutral = self._with_neutral
        return rest

    @property
    def blur(self) -> float:
        """How far an eigenvalue that is 1 at x* may be from 1 here."""
        return 4 * self._bend**0.5

    @property
    def is_from_matrix(self) -> bool:
        """Whether rho comes from the whole matrix, and not from products."""
        return self._by_products is None

    @property
    def ones(self) -> int:
        """The number of eigenvalues of the whole matrix that may be 1."""
        return _count_ones(self._with_neutral, self.blur)

    @property
    def jacobian_error(self) -> float:
        """The error of the products which rho rests on."""
        return self.operator.matrix_error if self.is_from_matrix else self._krylov.product_error

    @property
    def error(self) -> float:
        return super().error + self._shift

    @cached_property
    def _all(self) -> Enclosure:
        return without_neutral(self._with_neutral, self.neutral, self.blur)

    @cached_property
    @np.errstate(invalid="ignore")  # SciPy's balancing casts its scalings to integers, which may overflow harmlessly.
    def _with_neutral(self) -> Enclosure:
        matrix, errors = self.operator.entries()
        found = enclose_entries(matrix, errors)
        if found.radii.max() > _ILL_CONDITIONED * self.operator.matrix_error:
            zeros = self.operator.derivative.exact_zeros()
            if errors[zeros].any():
                return enclose_entries(matrix, np.where(zeros, 0, errors))
        return found

    @cached_property
    def _shift(self) -> float:
        """How far the eigenvalues may move on the way to x*.

        That way is the residual over the gap between the spectrum and 1, or if the gap closes, the residual's root.
        """
        return 4 * self._bend / max(self.gap, self._bend**0.5) if self._bend else 0.0

    def _bounds(self, factor: Factor, krylov: KrylovSchur | None = None) -> tuple[float, float]:
        known = self._listed(krylov) if krylov else self.enclosure
        least, most = super()._bounds(factor, krylov)
        known = known[np.isfinite(known.radii)]
        low, high = Enclosure(known.values, known.radii + self._shift, known.normal).bounds(factor)
        return min(least, low), max(most, high)


def without_neutral(found: Enclosure, neutral: int, blur: float = 0.0) -> Enclosure:
    """What is left once the `neutral` eigenvalues nearest to 1, which must be 1, are dropped."""
    ones = _count_ones(found, blur)
    if ones < neutral:
        raise ValueError(f"{neutral} neutral direction(s) were declared, but {ones} eigenvalue(s) of q' equal 1")
    return found[np.argsort(np.abs(found.values - 1))[neutral:]]


def _count_ones(found: Enclosure, blur: float) -> int:
    return int((np.abs(found.values - 1) <= _NEUTRAL_TOLERANCE + blur + found.radii).sum())


def declared_basis(fixed: MapPoint, neutral: Any, whole: MapSpectrum) -> NDArray:
    """The user's neutral directions as orthonormal columns in the units of q', each checked to be left fixed by it."""
    jacobian = whole.operator
    if isinstance(neutral, Integral):
        count = as_count(neutral, jacobian.shape[0])
        basis, _ = _fixed_directions(whole, count, _NEUTRAL_TOLERANCE + whole.blur)
        found = basis.shape[1]
        if found < count:
            raise ValueError(f"{count} neutral direction(s) were declared, but q' leaves {found} direction(s) fixed")
        return basis

    given = neutral(fixed.problem.restore(fixed.state)) if callable(neutral) else neutral
    rows = listed_directions(fixed.problem, given) / jacobian.weights
    basis = orth(rows.T / np.abs(rows).max(axis=1, initial=1e-300))
    for direction in basis.T:
        image, error = jacobian.product(direction)
        moved = np.linalg.norm(image - direction)
        if moved > _NEUTRAL_TOLERANCE + 10 * error:
            raise ValueError(f"a declared direction v is not neutral: |q'(x*) v - v| / |v| is {moved:.2g}")
    return basis


def as_count(neutral: Any, size: int) -> int:
    """The number of neutral directions among `size` in all."""
    if isinstance(neutral, bool) or not isinstance(neutral, int | np.integer) or not 0 <= neutral < size:
        raise ValueError(f"neutral must be a count from 0 to {size - 1}, not {neutral!r}")
    return int(neutral)


def listed_directions(problem: MapProblem, given: Any) -> NDArray:
    """Flat rows from one state, a list of states, or a basis in columns."""
    states = _as_states(problem.layout, given)
    return as_numbers([problem.layout.flatten(state, "a neutral direction") for state in states], "neutral")


def _as_states(layout: Layout, given: Any) -> Any:
    if not isinstance(layout, ArrayLayout):
        is_list = isinstance(given, list | tuple) and not layout.fits(given)
        return given if is_list else [given]
    array = as_numbers(given, "neutral")
    is_basis = array.ndim == 2 and len(array) == len(layout.is_complex) and array.shape[1:] != layout.shape
    if is_basis:
        array = array.T.reshape(-1, *layout.shape)
    return [array] if array.shape == layout.shape else np.atleast_1d(array)


# Without the matrix each direction costs a run of Arnoldi's process. Beyond so many, real runs are the cheaper way.
_MOST_BY_PRODUCTS = 32
# An eigenvalue such as 0.999999 may be within the error of 1, yet be this many times further from it than the rest.
_CLEARLY_APART = 100
# Where other fixed points are sought, relative to the sizes of the unknowns, and with how many steps at most. Far out
# even a drift of high order shows. The nearer places serve a continuum that is short or sharply curved.
_SEARCHES = ((0.3, 30), (3e-2, 300), (2e-3, 300))
# A search needs to see a drift of this share of its distance, or an eigenvalue of 0.9999 would pass for 1.
_LEAST_DRIFT = 1e-4
# It has found the drift once the rest of the residual is this share of it.
_ONLY_DRIFT = 1e-3


def found_basis(fixed: MapPoint, whole: MapSpectrum) -> NDArray:
    """Orthonormal columns that q' leaves fixed, if the fixed points do continue along them."""
    size = whole.operator.shape[0]
    if size > DENSE_UP_TO:
        most = _MOST_BY_PRODUCTS
    elif whole.is_from_matrix:
        most = whole.ones
    else:
        most = size
    basis, moved = _fixed_directions(whole, most, whole.blur)
    counts_below_a_gap = 1 + np.flatnonzero(moved[1:] > _CLEARLY_APART * np.maximum(moved[:-1], 1e-12))
    for count in (len(moved), *counts_below_a_gap[-1:]):
        if count and _continues(fixed, basis[:, :count], whole.operator.weights):
            return basis[:, :count]
    return basis[:, :0]


def _fixed_directions(whole: MapSpectrum, most: int, tolerance: float) -> tuple[NDArray, NDArray]:
    """Orthonormal columns that q' moves by no more than its error and the tolerance, and how far it moves them."""
    jacobian = whole.operator
    size = jacobian.shape[0]
    rest = whole
    basis = np.empty((size, 0))
    moved = []
    while basis.shape[1] < most:
        if not jacobian.is_assembled and rest.rho < 1 - tolerance - rest.error:
            break
        if size <= DENSE_UP_TO:
            _, values, rows = svd(jacobian.toarray() - np.eye(size))
            count = min(most, int((values <= tolerance + 10 * jacobian.matrix_error).sum()))
            return rows[::-1][:count].T, values[::-1][:count]
        leading = rest.leading
        if abs(leading.value - 1) > tolerance + leading.error:
            break
        vector = without(basis)(leading.vector.real + leading.vector.imag)
        basis = np.column_stack([basis, vector / np.linalg.norm(vector)])
        moved.append(abs(leading.value - 1))
        rest = whole.without(basis)
    return basis, np.array(moved)


@np.errstate(all="ignore")
def _continues(fixed: MapPoint, basis: NDArray, weights: NDArray) -> bool:
    """Whether there is another fixed point along a generic combination of these columns, on one side at least.

    Around an isolated fixed point a drift remains that is a power of the distance, and close by it is lost in rounding.
    So a shorter distance counts only if the drift at the longer one was too large to vanish by such a power.
    """
    direction = basis @ start_vector(basis.shape[1]) * weights
    direction /= np.abs(direction / fixed.scale.sizes).max()
    # The measured noise is only typical, but coarse arithmetic has no digits to spare for a wide margin.
    noise = max(fixed.relative(fixed.noise), fixed.problem.precision)
    floor = noise * (100 if noise < 1e-12 else 3)
    across = _AcrossProblem(fixed, basis, weights, floor)
    for distance, steps in _SEARCHES:
        if floor > _LEAST_DRIFT * distance:
            break
        least = np.inf
        for sign in (1, -1):
            least = min(least, across.drift_at(sign * distance * direction, steps))
            if least <= floor:
                return True
        if least < 1e6 * floor:
            break
    return False


@dataclass(frozen=True, eq=False)
class _AcrossProblem:
    """The map on x / weights, without the part of each step that lies along the columns of `basis`."""

    fixed: MapPoint
    basis: NDArray
    weights: NDArray
    floor: float

    def drift_at(self, offset: NDArray, steps: int) -> float:
        """The residual that is left near x* + offset once this map is solved, or infinity if it cannot be."""
        start = _AcrossPoint(self, (self.fixed.state + offset) / self.weights)
        method = Anderson(UserMap(), min(len(offset), 100), safeguard=False)
        end, status, _ = drive(method, start, Stopping(_ONLY_DRIFT, steps - 1))
        return end.residual if status is Status.CONVERGED else np.inf

    def inside(self, x: NDArray) -> NDArray:
        """x, unless unknowns that are zero at x* have strayed across zero, out of q's domain. Those are put back."""
        has_crossed = (x < 0) != (self.fixed.state < 0)
        if not has_crossed.any() or np.isfinite(self.fixed.problem(x * self.weights)).all():
            return x
        return np.where(has_crossed, self.fixed.state / self.weights, x)


class _AcrossPoint(Point):
    """An iterate of an `_AcrossProblem`."""

    has_slope = False
    f_noise = 0.0

    def __init__(self, problem: _AcrossProblem, x: NDArray) -> None:
        self._problem = problem
        self._x = problem.inside(x)

    def at(self, x: NDArray) -> Self:
        """Extrapolation magnifies rounding errors, which must not carry the point along the columns."""
        return type(self)(self._problem, self.x + without(self._problem.basis)(x - self.x))

    def stepped(self) -> Self:
        return type(self)(self._problem, self.x - self.gradient)

    @property
    def x(self) -> NDArray:
        return self._x

    @cached_property
    def _whole_step(self) -> NDArray:
        state = self.x * self._problem.weights
        return self._problem.fixed.problem(state) - state

    @property
    def residual(self) -> float:
        """The residual of q itself."""
        return self._problem.fixed.relative(self._whole_step)

    @cached_property
    def gradient(self) -> NDArray:
        return -without(self._problem.basis)(self._whole_step / self._problem.weights)

    @cached_property
    def f(self) -> float:
        return self._problem.fixed.relative(self.gradient * self._problem.weights)

    @property
    def gradient_norm(self) -> float:
        """The share of q's residual that lies across the columns, or 0 if that residual is only noise."""
        return 0.0 if self.residual <= self._problem.floor else self.f / self.residual

    @property
    def work(self) -> Work:
        return self._problem.fixed.work
