"""Whether a derivative describes what q really does. Differences along one line at a time cannot tell."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from cpanalysis.maps.derivative import Weighted
from cpanalysis.maps.differences import Differences
from cpanalysis.maps.spectrum import MapSpectrum
from cpanalysis.spectra import Action, start_vector
from cpsolvers.engine import MapPoint, outward
from cptheory import ConvergenceError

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
