"""The Jacobian q' of a user's map, each of whose products comes with its error.

`Differences` finds it numerically, and `GivenDerivative` wraps the user's own. `Weighted` makes either an operator.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from math import inf
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator

from cpanalysis.engine.spectra import KRYLOV_FROM, Operator, row_by_row, start_vector
from cpanalysis.files.arrays.conversion import first_index
from cpanalysis.limits import require_memory
from cpanalysis.maps.noise import outward
from cpanalysis.maps.problem import MapPoint, MapProblem
from cptheory import ConvergenceError

ROUGH = 1e-3
"""A derivative with a larger error than this has met a kink or noise."""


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
        columns, errors = np.empty((2, size, size))
        for column in range(size):
            columns[column], errors[column] = self.product(_unit_vector(size, column))
        return columns.T, errors.T

    def exact_zeros(self) -> NDArray:
        """Which entries are zero because one unknown has no bearing on another."""
        _, errors = self.entries
        return errors == 0


def _unit_vector(size: int, index: int) -> NDArray:
    return np.eye(1, size, index)[0]


class Weighted(Operator):
    """A derivative as an operator on x / weights. A small one is assembled, and then needs no more calls of q."""

    def __init__(self, derivative: Derivative, weights: NDArray) -> None:
        super().__init__(len(weights), self._apply, dense=lambda: self.entries()[0])
        self.derivative = derivative
        self.weights = weights
        self.is_assembled = len(weights) <= KRYLOV_FROM

    def entries(self) -> tuple[NDArray, NDArray]:
        """The matrix, and the error of each entry."""
        matrix, errors = (part * self.weights / self.weights[:, None] for part in self.derivative.entries)
        return matrix, errors

    @cached_property
    def matrix_error(self) -> float:
        """The error of the worst column."""
        _, errors = self.entries()
        return float(np.linalg.norm(errors, axis=0).max())

    @cached_property
    def error(self) -> float:  # type: ignore[override]
        if self.is_assembled:
            return self.matrix_error
        return self.product(start_vector(len(self.weights)))[1]

    def product(self, x: NDArray) -> tuple[NDArray, float]:
        if self.is_assembled:
            return super().product(x)
        image, errors = self.derivative.product(x * self.weights)
        return image / self.weights, float(np.linalg.norm(errors / self.weights) / (np.linalg.norm(x) or 1))

    @cached_property
    def _small_matrix(self) -> NDArray:
        return self.entries()[0]

    def _apply(self, x: NDArray) -> NDArray:
        if self.is_assembled:
            return x @ self._small_matrix.T
        return row_by_row(lambda row: self.product(row)[0])(x)


def best_weighted(derivative: Derivative) -> Weighted:
    """In units of the unknowns' sizes, unless a large matrix is symmetric as it is, which no scaling improves."""
    unweighted = Weighted(derivative, np.ones_like(derivative.sizes))
    if not unweighted.is_assembled and _is_symmetric(unweighted):
        return unweighted
    return Weighted(derivative, derivative.sizes)


def _is_symmetric(operator: Weighted) -> bool:
    """Whether three random vectors show no more asymmetry than the error of their products, which must be small."""
    size = operator.shape[0]
    probes = np.random.default_rng(0).standard_normal((3, size)) / size**0.5
    images, errors = zip(*map(operator.product, probes))
    products = probes @ np.transpose(images)
    asymmetry = np.abs(products - products.T).max() * size**0.5
    return bool(asymmetry <= max(errors) + 1e-13 <= ROUGH)


# The steps of differences, relative to the sizes of the unknowns. Each is this many times shorter than the last.
_SHRINK = 8.0
_STEPS = 2.0**-5 / _SHRINK ** np.arange(14)
# A product with an error above the first is worth another try, and one below the second is not.
_POOR_ERROR = 1e-5
_GOOD_ERROR = 1e-9
# A change of slope below this is left to the error of the rate.
_SLIGHT_KINK = 1e-6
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


class Differences(Derivative):
    """Each product checks that q is smooth across its own step, and shortens the step until it is."""

    def __init__(self, point: MapPoint) -> None:
        super().__init__(point.scale.sizes)
        self._q = point.problem
        self._x = point.state
        self._image = point.image
        self._noise = point.noise / self.sizes
        # Where q vanishes, its rounding error grows with the step, beyond the distance at which it was measured.
        vanishes = np.abs(self._image) < 1e-3 * self.sizes
        self._growing_noise = np.where(vanishes, np.minimum(4e3 * self._noise, 1e-6), 0)

        trials = self._trials(outward(self._x, np.ones_like(self._x)), _STEPS)
        usual = _most_accurate(trials)
        self._usual_error = usual.error
        self.step = usual.step
        """The best step along a generic direction, relative to the sizes of the unknowns."""
        self.curvature = 4 * usual.curvature if usual.error < ROUGH else 0.0
        """About the most that q'' may be, if it exists, in the same units."""
        level = [trial for trial in trials if max(30 * trial.noise, usual.error / 2) < trial.error <= 2 * usual.error]
        self.has_kink = usual.error > _SLIGHT_KINK and len(level) > 1
        """Whether the error stays level as the step shrinks. For a smooth q it falls until it meets the noise."""

    def product(self, direction: NDArray) -> tuple[NDArray, NDArray]:
        relative = direction / self.sizes
        length = float(np.abs(relative).max())
        if length == 0:
            return np.zeros_like(direction), np.zeros_like(direction)
        best = _most_accurate(self._enough_trials(relative / length))
        return length * self.sizes * best.slope, length * self.sizes * best.errors

    def exact_zeros(self) -> NDArray:
        """Those that even a huge step leaves at zero. A short one cannot tell them from entries lost in rounding."""
        zeros = self.entries[0] == 0
        strides = 1e6 * outward(self._x, self.sizes)
        with np.errstate(all="ignore"):
            for column in np.flatnonzero(zeros.any(axis=0)).tolist():
                moved = self._x + _unit_vector(len(strides), column) * strides
                zeros[:, column] &= self._q(moved) == self._image
        return zeros

    def _enough_trials(self, direction: NDArray) -> list[_Trial]:
        """Trials at ever shorter steps, until one is as good as can be expected."""
        # If the usual step is poor, that may be for a kink which this direction does not meet.
        is_smooth = self._usual_error < _POOR_ERROR
        trials: list[_Trial] = []
        for step in _STEPS[self.step >= _STEPS] if is_smooth else _STEPS:
            trial = self._trial(direction, step)
            if trial is not None:
                if is_smooth and step == self.step and trial.error > _POOR_ERROR:
                    # A direction that q hardly feels may need a longer step to get clear of an inner solver's noise.
                    trials = self._trials(direction, _STEPS[step < _STEPS][-2:])
                trials.append(trial)
            least = min((made.error for made in trials), default=inf)
            good_enough = 4 * max(min(self._usual_error, _GOOD_ERROR), _SHRINK * self._noise.max() / step)
            is_past_best = is_smooth and least <= 4 * self._usual_error and trial is not None and trial.error > least
            if step <= self.step and (least <= good_enough or is_past_best):
                break
        return trials

    def _trials(self, direction: NDArray, steps: NDArray) -> list[_Trial]:
        trials = (self._trial(direction, step) for step in steps)
        return [trial for trial in trials if trial is not None]

    def _trial(self, direction: NDArray, step: float) -> _Trial | None:
        """By the first stencil that lies inside q's domain, if one does."""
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


def _most_accurate(trials: list[_Trial]) -> _Trial:
    """The most accurate of the trials that no later one, with its shorter step, contradicts.

    If q has another slope very close to x*, a long step misses that slope and shows only a small error. But where an
    inner solver stops erratically, a short step can look smooth by chance. So a step can contradict another only if q
    stays smooth below it.
    """
    if not trials:
        raise ConvergenceError("q is not finite on either side of its fixed point, so it cannot be differentiated")
    reliable = [
        trial
        for index, trial in enumerate(trials)
        if all(later.error <= _SHRINK * max(trial.error, later.noise) for later in trials[index + 1 :])
    ]

    def is_uncontradicted(trial: _Trial) -> bool:
        shorter = (other for other in reliable if other.step < trial.step)
        return all(np.abs(trial.slope - other.slope).max() <= 2 * (trial.error + other.error) for other in shorter)

    return min(filter(is_uncontradicted, trials), key=lambda trial: trial.error)


# A given Jacobian is wrong if it differs from differences by this share, beyond ten times their error.
_WRONG_JACOBIAN = 1e-4


class GivenDerivative(Derivative):
    """A user's `jacobian` or `jvp`. Its entries are as good as their type, and as the point they were taken at."""

    def __init__(self, point: MapPoint, jacobian: Any, jvp: Callable[[Any, Any], Any] | None) -> None:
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

        def length(vector: NDArray) -> float:
            return float(np.linalg.norm(vector / self.sizes))

        probe = start_vector(len(self.sizes)) * self.sizes
        expected, errors = differences.product(probe)
        given, _ = self.product(probe)
        gap = length(given - expected)
        scale = max(length(expected), length(probe))
        if gap > _WRONG_JACOBIAN * scale + 10 * length(errors):
            raise ValueError(
                f"the given Jacobian disagrees with finite differences of q, by {gap / scale:.2g} relative"
            )
        self._accuracy += 10 * max(0.0, gap - length(errors)) / (length(expected) or length(probe))


def _jvp_product(problem: MapProblem, jvp: Callable[[Any, Any], Any], x: NDArray, direction: NDArray) -> NDArray:
    return problem.layout.flatten(jvp(problem.restore(x), problem.restore(direction)), "jvp(x, v)")


def _matrix_product(is_complex: NDArray, matrix: Any, direction: NDArray) -> NDArray:
    """The matrix acts on the entries of the state, of which the complex ones take two places in the flat vector."""
    if not is_complex.any():
        return matrix @ direction
    is_stored = np.column_stack([np.ones_like(is_complex), is_complex])
    parts = np.zeros((len(is_complex), 2))
    parts[is_stored] = direction
    image = matrix @ (parts @ [1, 1j])
    return np.column_stack([image.real, image.imag])[is_stored]


def is_function(jacobian: Any) -> bool:
    """Whether a user's Jacobian is a function of x. An operator is callable too, but has a shape."""
    return callable(jacobian) and not hasattr(jacobian, "shape")


def as_jacobian(problem: MapProblem, matrix: Any) -> Any:
    """An array, sparse matrix or operator with one row for each entry of the state."""
    entries = len(problem.layout.is_complex)
    if not (issparse(matrix) or isinstance(matrix, LinearOperator)):
        matrix = as_numbers(matrix, "the Jacobian")
        state_shape = getattr(problem.layout, "shape", ())
        if matrix.shape == (*state_shape, *state_shape) or matrix.size == entries == 1:
            matrix = matrix.reshape(entries, -1)
    if matrix.shape != (entries, entries):
        raise ValueError(f"the Jacobian has shape {matrix.shape}, but x has {entries} entries")
    if matrix.dtype.kind == "c" and not problem.layout.is_complex.any():
        raise ValueError("the Jacobian is complex but x0 is real")
    return matrix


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
