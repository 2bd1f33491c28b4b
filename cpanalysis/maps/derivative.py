"""The Jacobian of a user's map, whose products come with their errors.

Numerical differentiation of a map, with the error of each product.

What a user says about a map besides the map itself: its objective, its derivative and its neutral directions.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from math import inf, isfinite
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator

from cpanalysis.engine.spectra import KRYLOV_FROM, Operator, row_by_row, start_vector
from cpanalysis.files.arrays.conversion import first_index
from cpanalysis.limits import require_memory
from cpanalysis.maps.problem import MapPoint, MapProblem, UserMap
from cpanalysis.maps.scaling import outward
from cptheory import ConvergenceError


class Derivative(ABC):
    """q' on flat real vectors in the user's units, for unknowns of these `sizes`."""

    def __init__(self, sizes: NDArray) -> None:
        self.sizes = sizes

    @abstractmethod
    def product(self, direction: NDArray) -> tuple[NDArray, NDArray]:
        """q' times a vector, and the error of each entry."""

    @cached_property
    def entries(self) -> tuple[NDArray, NDArray]:
        """The matrix, and the error of each entry."""
        size = len(self.sizes)
        require_memory(100 * size**2, f"the eigenvalues of a Jacobian of order {size}")
        matrix, errors = np.empty((2, size, size))
        for column in range(size):
            matrix[column], errors[column] = self.product(np.eye(1, size, column)[0])
        return matrix.T, errors.T

    def exact_zeros(self) -> NDArray:
        """Which entries are zero because one unknown has no bearing on another."""
        return self.entries[1] == 0


class Weighted(Operator):
    """A derivative as an operator on x / weights."""

    def __init__(self, derivative: Derivative, weights: NDArray) -> None:
        super().__init__(len(weights), self._apply, dense=lambda: self.entries()[0])
        self.derivative, self.weights, self.is_assembled = derivative, weights, len(weights) <= KRYLOV_FROM

    def entries(self) -> tuple[NDArray, NDArray]:
        matrix, errors = (part * self.weights / self.weights[:, None] for part in self.derivative.entries)
        return matrix, errors

    @cached_property
    def matrix_error(self) -> float:
        """That of the worst column."""
        return float(np.linalg.norm(self.entries()[1], axis=0).max())

    @cached_property
    def error(self) -> float:  # type: ignore[override]
        return self.matrix_error if self.is_assembled else self.product(start_vector(len(self.weights)))[1]

    @cached_property
    def _small_matrix(self) -> NDArray:
        return self.entries()[0]

    def product(self, x: NDArray) -> tuple[NDArray, float]:
        if self.is_assembled:
            return super().product(x)
        image, errors = self.derivative.product(x * self.weights)
        return image / self.weights, float(np.linalg.norm(errors / self.weights) / (np.linalg.norm(x) or 1))

    def _apply(self, x: NDArray) -> NDArray:
        return x @ self._small_matrix.T if self.is_assembled else row_by_row(lambda row: self.product(row)[0])(x)


def best_weighted(derivative: Derivative) -> Weighted:
    """In units of the unknowns' sizes, unless the matrix is symmetric as it is, which no scaling improves."""
    sizes = derivative.sizes
    if not (as_it_is := Weighted(derivative, np.ones_like(sizes))).is_assembled:
        probes = np.random.default_rng(0).standard_normal((3, len(sizes))) / len(sizes) ** 0.5
        images, errors = zip(*map(as_it_is.product, probes))
        products = probes @ np.transpose(images)
        if np.abs(products - products.T).max() * len(sizes) ** 0.5 <= max(errors) + 1e-13 <= 1e-3:
            return as_it_is
    return Weighted(derivative, sizes)


ROUGH = 1e-3
"""A derivative with a larger error than this has met a kink or noise."""

# Steps, relative to the sizes of the unknowns.
_SHRINK = 8.0
_STEPS = 2.0**-5 / _SHRINK ** np.arange(14)
_POOR = 1e-5
# A change of slope below this is left to the error of the rate.
_SLIGHT = 1e-6
# Five points, in steps from x, with the weights of the fourth-order derivative. One side serves at a domain's edge.
_STENCILS = (
    (np.array([-2, -1, 0, 1, 2]) / 2, np.array([1, -8, 0, 8, -1]) / 6),
    (np.array([0, 1, 2, 3, 4]) / 2, np.array([-25, 48, -36, 16, -3]) / 6),
    (np.array([0, -1, -2, -3, -4]) / 2, np.array([25, -48, 36, -16, 3]) / 6),
)
# The second, third and fourth differences. A kink anywhere among the points shows in one of the last two.
_DIFFERENCES = np.array([[1, 0, -2, 0, 1], [-1, 2, 0, -2, 1], [1, -4, 6, -4, 1]])


class _Trial(NamedTuple):
    """A directional derivative at one step, in units of the unknowns' sizes."""

    step: float
    slope: NDArray
    errors: NDArray
    curvature: float
    noise: float
    """The part of the error that is due to q's rounding."""

    @property
    def error(self) -> float:
        return float(self.errors.max())


def _best(trials: list[_Trial | None]) -> _Trial:
    """The most accurate of those that no later one, with its shorter step, contradicts.

    If q has another slope very close to x*, a long step misses that slope and shows only a small error. But where an
    inner solver stops erratically, a short step can look smooth by chance. So a step counts only if q stays smooth
    below it.
    """
    made = [trial for trial in trials if trial]
    if not made:
        raise ConvergenceError("q is not finite on either side of its fixed point, so it cannot be differentiated")
    witnesses = [
        trial
        for index, trial in enumerate(made)
        if all(later.error <= _SHRINK * max(trial.error, later.noise) for later in made[index + 1 :])
    ]
    upheld = [
        trial
        for trial in made
        if all(
            np.abs(trial.slope - later.slope).max() <= 2 * (trial.error + later.error)
            for later in witnesses
            if later.step < trial.step
        )
    ]
    return min(upheld, key=lambda trial: trial.error)


class Differences(Derivative):
    """Each product checks that q is smooth across its own step, and shortens the step until it is."""

    def __init__(self, point: MapPoint) -> None:
        super().__init__(point.scale.sizes)
        self._q, self._x, self._image = point.problem, point.state, point.image
        self._noise = point.noise / self.sizes
        # Where q vanishes, its rounding error grows with the step, beyond the distance at which it was measured.
        self._growing_noise = np.where(np.abs(self._image) < 1e-3 * self.sizes, np.minimum(4e3 * self._noise, 1e-6), 0)
        probe = outward(self._x, np.ones_like(self._x))
        trials = [self._trial(probe, step) for step in _STEPS]
        self._usual = usual = _best(trials)
        self.step, self.curvature = usual.step, 4 * usual.curvature * (usual.error < ROUGH)
        """The usual step, and about the most that q'' may be if it exists, both relative to the unknowns' sizes."""
        level = [t for t in trials if t and max(30 * t.noise, usual.error / 2) < t.error <= 2 * usual.error]
        self.has_kink = usual.error > _SLIGHT and len(level) > 1
        """Whether the error stays level as the step shrinks. For a smooth q it falls until it meets the noise."""

    def product(self, direction: NDArray) -> tuple[NDArray, NDArray]:
        relative = direction / self.sizes
        length = float(np.abs(relative).max())
        if length == 0:
            return np.zeros_like(direction), np.zeros_like(direction)
        trials, is_smooth = list[_Trial | None](), self._usual.error < _POOR
        # If the usual step is poor, that may be for a kink which this direction does not meet.
        for step in _STEPS[self.step >= _STEPS] if is_smooth else _STEPS:
            trials.append(trial := self._trial(relative / length, step))
            if is_smooth and step == self.step and trial and trial.error > _POOR:
                # A direction that q hardly feels may need a longer step to get clear of an inner solver's noise.
                trials[:0] = [self._trial(relative / length, longer) for longer in _STEPS[step < _STEPS][-2:]]
            least = min((made.error for made in trials if made), default=inf)
            good_enough = 4 * max(min(self._usual.error, 1e-9), _SHRINK * self._noise.max() / step)
            is_past_best = is_smooth and least <= 4 * self._usual.error and trial is not None and trial.error > least
            if step <= self.step and (least <= good_enough or is_past_best):
                break
        best = _best(trials)
        return length * self.sizes * best.slope, length * self.sizes * best.errors

    def _trial(self, direction: NDArray, step: float) -> _Trial | None:
        stride = step * self.sizes * direction
        for offsets, weights in _STENCILS:
            with np.errstate(all="ignore"):
                values = np.array([self._q(self._x + offset * stride) if offset else self._image for offset in offsets])
                changes = (values - self._image) / (step * self.sizes)
            if np.isfinite(changes).all():
                second, third, fourth = np.abs(_DIFFERENCES @ changes)
                noise = self._noise / step + (self._q.precision + self._growing_noise) * np.abs(changes).max(axis=0)
                noise *= np.abs(weights).sum()
                return _Trial(step, weights @ changes, third + fourth + noise, float(second.max()) / step, noise.max())
        return None

    def exact_zeros(self) -> NDArray:
        """Those that even a huge step leaves at zero. A short one cannot tell them from entries lost in rounding."""
        zeros = self.entries[0] == 0
        strides = 1e6 * outward(self._x, self.sizes)
        with np.errstate(all="ignore"):
            for column in np.flatnonzero(zeros.any(axis=0)).tolist():
                zeros[:, column] &= self._q(self._x + np.eye(1, len(strides), column)[0] * strides) == self._image
        return zeros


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
