"""The directions along which a map's fixed points form a continuum: as the user declares them, or found."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orth, svd

from cpanalysis.maps.given import as_count, listed_directions
from cpanalysis.maps.spectrum import NEUTRAL_TOLERANCE, MapSpectrum
from cpanalysis.spectra import DENSE_UP_TO, start_vector, without
from cpsolvers.engine import MapPoint, Window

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
