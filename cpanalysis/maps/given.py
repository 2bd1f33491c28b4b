"""What a user says about a map besides the map itself: its objective, its derivative and its neutral directions."""

from collections.abc import Callable
from functools import partial
from math import inf, isfinite
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator

from cpanalysis.files.arrays.conversion import first_index
from cpanalysis.limits import require_memory
from cpanalysis.maps.derivative import Derivative
from cpanalysis.maps.differences import Differences
from cpanalysis.spectra import start_vector
from cpsolvers.engine import MapPoint, MapProblem, UserMap


@np.errstate(all="ignore")
def map_problem(q: Callable[[Any], Any], x0: Any, objective: Any, gradient: Any) -> MapProblem:
    """The problem, with its objective checked. That may be infinite at x0, but its errors at q(x0) reach the caller."""
    problem = MapProblem(q, x0, objective, gradient)
    if objective is not None:
        first = UserMap()(problem.start)
        value = np.asarray(objective(problem.restore(first.state)))
        if value.ndim or value.dtype.kind not in "iuf" or not isfinite(value):
            raise ValueError(f"objective must return one finite real number, but at q(x0) it gives {value!r}")
        if first.objective_rise(problem.start) > 0 and 0 < UserMap()(first).objective_rise(first) < inf:
            raise ValueError("q raises the objective, but must lower it; negate a likelihood that q maximizes")
    return problem


def remarks(problem: MapProblem) -> list[str]:
    """What was noticed about the way in which q is written."""
    notes = []
    if problem.alignment is not None:
        change = "sign or phase" if problem.layout.is_complex.any() else "sign"
        notes.append(f"The iteration settles only up to a {change}, so q(x) is compared with x after undoing that.")
    if problem.unrepeatable:
        notes.append(
            f"Two calls of q at x0 differ by {problem.unrepeatable:.0e} relative, so q has hidden state, such as a "
            "warm start, or draws random numbers. Put all that a step depends on into its state, and fix its seed."
        )
    return notes


def as_count(neutral: Any, size: int) -> int:
    """The number of neutral directions among `size` in all."""
    if isinstance(neutral, bool) or not isinstance(neutral, int | np.integer) or not 0 <= neutral < size:
        raise ValueError(f"neutral must be a count from 0 to {size - 1}, not {neutral!r}")
    return int(neutral)


def as_numbers(value: Any, name: str) -> NDArray:
    """A finite real or complex array, from an array, a sparse matrix or an operator."""
    if issparse(value) or isinstance(value, LinearOperator):
        require_memory(40 * value.shape[0] * value.shape[1], f"the eigenvalues of a matrix of shape {value.shape}")
        value = value @ np.eye(value.shape[1])
    array = np.asarray(value)
    if array.dtype.kind not in "biufc" or array.size == 0:
        raise ValueError(f"{name} must be a non-empty array of numbers")
    if not np.isfinite(array).all():
        index = first_index(~np.isfinite(np.atleast_1d(array)))
        raise ValueError(f"{name} has a non-finite value (NaN or inf), first at index {index}")
    return array.astype(np.result_type(array, np.float64))


class GivenDerivative(Derivative):
    """A user's `jacobian` or `jvp`. Its entries are as good as their type, and as the point they were taken at."""

    def __init__(self, point: MapPoint, jacobian: Any, jvp: Any) -> None:
        super().__init__(point.scale.sizes)
        problem = point.problem
        self._accuracy = 4 * problem.precision + 100 * point.gradient_norm
        self._times: Callable[[NDArray], NDArray]
        if jvp is not None:
            self._times = partial(_jvp_product, problem, jvp, point.state)
        else:
            matrix = jacobian(problem.restore(point.state)) if is_function(jacobian) else jacobian
            self._times = partial(_matrix_product, problem.layout.is_complex, as_jacobian(problem, matrix))

    def product(self, direction: NDArray) -> tuple[NDArray, NDArray]:
        image = as_numbers(self._times(direction), "the Jacobian")
        return image, self._accuracy * np.abs(image)

    def check_against(self, differences: Differences) -> None:
        """A wrong Jacobian would give wrong rates with confidence, and one product is enough to expose it.

        A slight disagreement counts as its error.
        """
        probe = start_vector(len(self.sizes)) * self.sizes
        expected, errors = differences.product(probe)
        gap, error, *lengths = (
            float(np.linalg.norm(v / self.sizes)) for v in (self.product(probe)[0] - expected, errors, expected, probe)
        )
        if gap > 1e-4 * max(lengths) + 10 * error:
            raise ValueError(
                f"the given Jacobian disagrees with finite differences of q, by {gap / max(lengths):.2g} relative"
            )
        self._accuracy += 10 * max(0.0, gap - error) / (lengths[0] or lengths[1])


def is_function(jacobian: Any) -> bool:
    return callable(jacobian) and not hasattr(jacobian, "shape")


def as_jacobian(problem: MapProblem, matrix: Any) -> Any:
    """An array, sparse matrix or operator with one row for each entry of the state."""
    entries = len(problem.layout.is_complex)
    if not (issparse(matrix) or isinstance(matrix, LinearOperator)):
        matrix = as_numbers(matrix, "the Jacobian")
        if matrix.shape == 2 * getattr(problem.layout, "shape", ()) or matrix.size == entries == 1:
            matrix = matrix.reshape(entries, -1)
    if matrix.shape != (entries, entries):
        raise ValueError(f"the Jacobian has shape {matrix.shape}, but x has {entries} entries")
    if matrix.dtype.kind == "c" and not problem.layout.is_complex.any():
        raise ValueError("the Jacobian is complex but x0 is real")
    return matrix


def _jvp_product(problem: MapProblem, jvp: Any, x: NDArray, direction: NDArray) -> NDArray:
    return problem.layout.flatten(jvp(problem.restore(x), problem.restore(direction)), "jvp(x, v)")


def _matrix_product(is_complex: NDArray, matrix: Any, direction: NDArray) -> NDArray:
    if not is_complex.any():
        return matrix @ direction
    stored, parts = np.column_stack([np.ones_like(is_complex), is_complex]), np.zeros((len(is_complex), 2))
    parts[stored] = direction
    image = matrix @ (parts @ [1, 1j])
    return np.column_stack([image.real, image.imag])[stored]


def listed_directions(problem: MapProblem, given: Any) -> NDArray:
    """Flat rows from one state, a list of states, or a basis in columns."""
    layout, name = problem.layout, "a neutral direction"
    if (shape := getattr(layout, "shape", None)) is None:
        try:
            listed = [layout.flatten(given, name)]
        except ValueError:
            listed = [layout.flatten(state, name) for state in (given if isinstance(given, list | tuple) else [given])]
        return as_numbers(listed, "neutral")
    given = as_numbers(given, "neutral")
    if given.shape[1:] != shape and given.shape == (len(layout.is_complex), given.shape[-1] if given.ndim else 0):
        given = given.T.reshape(-1, *shape)
    return np.array(
        [layout.flatten(state, name) for state in ([given] if given.shape == shape else np.atleast_1d(given))]
    )
