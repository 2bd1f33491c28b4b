"""The spectrum of a user's map, with errors that cover both its Jacobian and its fixed point.

The directions along which a map's fixed points form a continuum: as the user declares them, or found.

Whether a derivative describes what q really does. Differences along one line at a time cannot tell.
"""

from contextlib import suppress
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orth, svd

from cpanalysis.engine.spectra import (
    DENSE_UP_TO,
    Action,
    Enclosure,
    KrylovSchur,
    OperatorSpectrum,
    enclose_entries,
    start_vector,
    without,
)
from cpanalysis.maps.derivative import Differences, Weighted, as_count, listed_directions
from cpanalysis.maps.problem import MapPoint
from cpanalysis.maps.scaling import outward
from cpsolvers.engine import Window
from cptheory import ConvergenceError
from cptheory.stationary.factor import Factor

NEUTRAL_TOLERANCE = 1e-6
"""Declared neutral eigenvalues must be this close to 1, beyond their own error."""


class MapSpectrum(OperatorSpectrum):
    """`bend` is the size of q'' times that of the residual, which tells how far q' here may be from q' at x*."""

    operator: Weighted

    def __init__(self, operator: Weighted, neutral: NDArray, bend: float) -> None:
        super().__init__(operator, neutral, "auto")
        self._bend = bend

    def without(self, neutral: NDArray) -> "MapSpectrum":
        """That on the quotient by these orthonormal columns."""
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
        return _ones(self._with_neutral, self.blur)

    @cached_property
    def _all(self) -> Enclosure:
        return without_neutral(self._with_neutral, self.neutral, self.blur)

    @cached_property
    @np.errstate(invalid="ignore")  # SciPy's balancing casts its scalings to integers, which may overflow harmlessly
    def _with_neutral(self) -> Enclosure:
        matrix, errors = self.operator.entries()
        found = enclose_entries(matrix, errors)
        is_poor = found.radii.max() > 1e3 * self.operator.matrix_error
        if is_poor and errors[zeros := self.operator.derivative.exact_zeros()].any():
            found = enclose_entries(matrix, np.where(zeros, 0, errors))
        return found

    @property
    def jacobian_error(self) -> float:
        """That of the products which rho rests on."""
        return self.operator.matrix_error if self.is_from_matrix else self._krylov.product_error

    @cached_property
    def _drift(self) -> float:
        """x* is off by the residual over the gap between the spectrum and 1, or if that closes, by its root."""
        return 4 * self._bend / max(self.gap, self._bend**0.5) if self._bend else 0.0

    @property
    def error(self) -> float:
        return super().error + self._drift

    def _bounds(self, factor: Factor, krylov: KrylovSchur | None = None) -> tuple[float, float]:
        known, (least, most) = self._listed(krylov) if krylov else self.enclosure, super()._bounds(factor, krylov)
        known = known[np.isfinite(known.radii)]
        low, high = Enclosure(known.values, known.radii + self._drift, known.normal).bounds(factor)
        return min(least, low), max(most, high)


def without_neutral(found: Enclosure, neutral: int, blur: float = 0.0) -> Enclosure:
    """What is left once the `neutral` eigenvalues nearest to 1, which must be 1, are dropped."""
    if (count := _ones(found, blur)) < neutral:
        raise ValueError(f"{neutral} neutral direction(s) were declared, but {count} eigenvalue(s) of q' equal 1")
    return found[np.argsort(np.abs(found.values - 1))[neutral:]]


def _ones(found: Enclosure, blur: float) -> int:
    return int((np.abs(found.values - 1) <= NEUTRAL_TOLERANCE + blur + found.radii).sum())


# Where other fixed points are sought, relative to the sizes of the unknowns, and with how many steps at most. Far out
# even a drift of high order shows. The nearer places serve a continuum that is short or sharply curved.
_SEARCHES = ((0.3, 30), (3e-2, 300), (2e-3, 300))
# Without the matrix each direction costs a run of Arnoldi's process. Beyond so many, real runs are the cheaper way.
_MOST_BY_PRODUCTS = 32


def declared_basis(point: MapPoint, neutral: Any, whole: MapSpectrum) -> NDArray:
    """Orthonormal columns in the units of q', each checked to be left fixed by it."""
    jacobian = whole.operator
    if isinstance(neutral, Integral):
        count = as_count(neutral, jacobian.shape[0])
        basis = _fixed_directions(whole, count, NEUTRAL_TOLERANCE + whole.blur)[0]
        if (found := basis.shape[1]) < count:
            raise ValueError(f"{count} neutral direction(s) were declared, but q' leaves {found} direction(s) fixed")
        return basis
    given = neutral(point.problem.restore(point.state)) if callable(neutral) else neutral
    rows = listed_directions(point.problem, given) / jacobian.weights
    basis = orth(rows.T / np.abs(rows).max(axis=1, initial=1e-300))
    for direction in basis.T:
        image, error = jacobian.product(direction)
        if (moved := np.linalg.norm(image - direction)) > NEUTRAL_TOLERANCE + 10 * error:
            raise ValueError(f"a declared direction v is not neutral: |q'(x*) v - v| / |v| is {moved:.2g}")
    return basis


def found_basis(point: MapPoint, whole: MapSpectrum) -> NDArray:
    """The same for the directions that q' leaves fixed, if the fixed points do continue along them."""
    size = whole.operator.shape[0]
    most = _MOST_BY_PRODUCTS if size > DENSE_UP_TO else whole.ones if whole.is_from_matrix else size
    basis, moved = _fixed_directions(whole, most, whole.blur)
    # An eigenvalue such as 0.999999 may be within the error of 1, yet stand clearly apart from those that are 1.
    apart = np.flatnonzero(moved[1:] > 100 * np.maximum(moved[:-1], 1e-12))[-1:] + 1
    for count in (len(moved), *apart):
        if count and _continues(point, basis[:, :count], whole.operator.weights):
            return basis[:, :count]
    return basis[:, :0]


def _fixed_directions(whole: MapSpectrum, most: int, tolerance: float) -> tuple[NDArray, NDArray]:
    """Orthonormal columns that q' moves by no more than its error and the tolerance, and how far it moves them."""
    jacobian, spectrum = whole.operator, whole
    size = jacobian.shape[0]
    basis, moved = np.empty((size, 0)), list[float]()
    while basis.shape[1] < most:
        if not jacobian.is_assembled and spectrum.rho < 1 - tolerance - spectrum.error:
            break
        if size <= DENSE_UP_TO:
            _, values, rows = svd(jacobian.toarray() - np.eye(size))
            count = min(most, int((values <= tolerance + 10 * jacobian.matrix_error).sum()))
            return rows[::-1][:count].T, values[::-1][:count]
        if abs((leading := spectrum.leading).value - 1) > tolerance + leading.error:
            break
        vector = without(basis)(leading.vector.real + leading.vector.imag)
        basis = np.column_stack([basis, vector / np.linalg.norm(vector)])
        moved.append(abs(leading.value - 1))
        spectrum = whole.without(basis)
    return basis, np.array(moved)


@np.errstate(all="ignore")
def _continues(point: MapPoint, basis: NDArray, weights: NDArray) -> bool:
    """Whether there is another fixed point along a generic combination of these columns, on one side at least.

    Around an isolated fixed point a drift remains that is a power of the distance, and close by it is lost in rounding.
    So a shorter distance counts only if the drift at the longer one was too large to vanish by such a power.
    """
    direction = basis @ start_vector(basis.shape[1]) * weights
    direction /= np.abs(direction / point.scale.sizes).max()
    # The measured noise is only typical, but coarse arithmetic has no digits to spare for a wide margin.
    noise = max(point.relative(point.noise), point.problem.precision)
    floor = noise * (100 if noise < 1e-12 else 3)
    for distance, steps in _SEARCHES:
        if floor > 1e-4 * distance:  # an eigenvalue of 0.9999 would pass for 1
            break
        least = np.inf
        for sign in (1, -1):
            least = min(least, _drift(point, sign * distance * direction, basis, weights, floor, steps))
            if least <= floor:
                return True
        if least < 1e6 * floor:
            break
    return False


def _drift(point: MapPoint, offset: NDArray, basis: NDArray, weights: NDArray, floor: float, steps: int) -> float:
    """The residual that is left at x* + offset, once Anderson acceleration has removed its part across these columns.

    It is infinite if that fails.
    """
    x, across, earlier = point.state + offset, without(basis), None
    window = Window(len(x), min(len(x), 100))
    for _ in range(steps):
        if not np.isfinite(step := point.problem(x) - x).all():
            # An unknown that is zero at x* may have strayed across zero, out of q's domain.
            x = np.where((x < 0) != (point.state < 0), point.state, x)
            step = point.problem(x) - x
        length, residual = point.relative(step), -across(step / weights)
        if not np.isfinite(length):
            break
        if length <= floor or point.relative(residual * weights) <= 1e-3 * length:
            return length
        plain = x / weights - residual
        if earlier is not None:
            window.push(residual - earlier[0], plain - earlier[1])
        earlier = residual, plain
        x = (plain + across(window.correction(residual)) if len(window) else plain) * weights
    return np.inf


# Derivatives that agree to this count as equal, since the estimates of their errors can be too low by chance.
_EXACT = 1e-9
# A run along an eigenvector shows its factor at once. Further steps show whether q keeps it on that line.
_RUN_STEPS = 8
# A run may differ from rho by this share of its distance from 1, and so of the iterations per digit.
_SLACK = 0.02


def is_additive(point: MapPoint, differences: Differences) -> bool:
    """Whether the derivative along a sum of directions is the sum of those along each.

    A step that chooses its own length, as a line search or a Krylov cycle does, is linear along every line through
    x*, but is not additive. Directions of any sign are tried first, and on the edge of a domain those into it.
    """
    sizes = differences.sizes
    random = np.random.default_rng(0).standard_normal((3, len(sizes))) * sizes
    for directions in (random, outward(point.state, np.ones_like(sizes)) * np.abs(random)):
        with suppress(ConvergenceError):
            slopes, errors = np.array([differences.product(v) for v in (*directions, -directions.sum(0))]).swapaxes(
                0, 1
            )
            return bool(np.abs(slopes.sum(0) / sizes).max() <= 10 * (errors.sum(0) / sizes).max() + _EXACT)
    return True


def columns_add_up(jacobian: Weighted) -> bool:
    """Whether the matrix, which is found one unknown at a time, gives the derivative along a generic direction.

    A backtracking search may choose one step length for nearly all directions, and another for single unknowns.
    """
    matrix, errors = jacobian.entries()
    direction = np.abs(start_vector(len(matrix)))
    slope, slope_errors = (
        part / jacobian.weights for part in jacobian.derivative.product(direction * jacobian.weights)
    )
    return bool(np.abs(matrix @ direction - slope).max() <= 10 * (errors @ direction + slope_errors).max() + _EXACT)


@np.errstate(all="ignore")
def run_agrees(point: MapPoint, differences: Differences, spectrum: MapSpectrum, project: Action) -> bool:
    """Whether a short real run from near x* does what the leading eigenvalue says.

    It starts along that eigenvalue's vector, so a transient or a double root has no effect on it. A mismatch counts
    only if it persists from further out, where noise matters less, and from closer by, where curvature does. Outside
    q's domain a run says nothing.
    """
    value, vector = spectrum.leading[:2]
    weights, sizes = spectrum.operator.weights, point.scale.sizes
    vector = vector / (vector * weights / sizes)[np.abs(vector * weights / sizes).argmax()]
    noise = float(np.linalg.norm(point.noise / weights) / np.linalg.norm(vector))
    per_step = _SLACK * abs(1 - abs(value)) + 10 * (spectrum.error + spectrum.jacobian_error)

    def departs(distance: float, curvature: float) -> bool:
        error, expected, allowed = distance * vector.real, vector, 0.0
        for _ in range(_RUN_STEPS):
            error = (point.problem(point.state + error * weights) - point.image) / weights
            allowed += (per_step + curvature * distance) * _length(expected) / _length(vector)
            expected, allowed = value * expected, allowed + 10 * noise / distance
            if not 0.1 < _length(expected) / _length(vector) < 10:
                break
        return abs(_length(project(error)) / distance - _length(expected.real)) > allowed * _length(vector)

    step = min(differences.step, max(1e-3, 1e3 * noise))
    return not (departs(step / 2, 0) and departs(8 * step, 0) and departs(step / 60, differences.curvature))


def _length(vector: NDArray) -> float:
    return float(np.linalg.norm(vector))
