"""`analyze_spectrum`: the rates of any iteration, from its Jacobian or its eigenvalues.

`analyze_map`: the whole analysis for any fixed-point map.
"""

from collections.abc import Callable
from dataclasses import asdict
from math import inf
from numbers import Integral
from typing import Any, Self

import numpy as np

from cpanalysis.engine.advice import Advice
from cpanalysis.engine.convergence import Convergence
from cpanalysis.engine.spectra import EPS, Enclosure, Operator, Spectrum, enclose_entries, from_matrix
from cpanalysis.limits import require_memory
from cpanalysis.maps.accelerate import start_of
from cpanalysis.maps.derivative import ROUGH, as_count, as_jacobian, as_numbers, is_function, listed_directions, remarks
from cpanalysis.maps.point import FixedPointKind, MapFixedPoint, SpectralPoint  # noqa: F401  (pickles name it here)
from cpanalysis.maps.problem import MapPoint, MapProblem
from cpanalysis.maps.scaling import Scale
from cpanalysis.maps.solver import fixed_point
from cpanalysis.maps.spectrum import without_neutral
from cpanalysis.maps.state import Alignment
from cpanalysis.seeds import generator
from cpsolvers.engine import real_form


class SpectralAnalysis(Convergence):
    """What `analyze_spectrum` returns: the analysis of a Jacobian, or of its eigenvalues alone.

    Args:
        spectrum: The eigenvalues without the neutral ones, with their errors.
        jacobian: q' itself, if it is known.
        accuracy: Eigenvalues within this of 1 count as 1.

    Example:
        >>> import cpanalysis as cpa
        >>> cpa.analyze_spectrum([0.5, -0.2]).verdict
        'The iteration converges with factor 0.500000: 3.32 iterations per digit.'
    """

    _local: SpectralPoint

    def __init__(self, spectrum: Spectrum, jacobian: Operator | None, accuracy: float) -> None:
        self._local = SpectralPoint(spectrum, jacobian, accuracy)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 5ead824 kept the constructor's arguments in place of `_local`, and they are all that it takes."""
        if "_local" in state:
            vars(self).update(state)
        else:
            names = "_found _jacobian _jvp _neutral _seed" if "_found" in state else "_given jacobian _accuracy"
            type(self).__init__(self, *map(state.__getitem__, names.split()))

    def _defining_values(self) -> dict[str, Any]:
        """Plain values from which `_from_values` builds the same analysis."""
        spectrum = self._local.given
        return {
            "eigenvalues": spectrum.enclosure.values,
            "radii": spectrum.enclosure.radii,
            "normal": spectrum.enclosure.normal,
            "neutral": spectrum.neutral,
            "jacobian": None if self.jacobian is None else self.jacobian.toarray(),
            "accuracy": self._local.accuracy,
        }

    @classmethod
    def _from_values(cls, **values: Any) -> Self:
        enclosure = Enclosure(values["eigenvalues"], values["radii"], values["normal"])
        jacobian = None if values["jacobian"] is None else from_matrix(values["jacobian"])
        return cls(Spectrum(enclosure, values["neutral"]), jacobian, values["accuracy"])

    @property
    def jacobian(self) -> Operator | None:
        """q' in the user's units, on interleaved real and imaginary parts if it is complex; None if there is none."""
        return self._local.jacobian

    @property
    def verdict(self) -> str:
        return self._local.verdict

    def _own_fields(self) -> dict[str, Any]:
        return {"transient": self.transient and asdict(self.transient)}


def analyze_spectrum(eigenvalues: Any, *, neutral: int = 0) -> SpectralAnalysis:
    """Rates and optimal coefficients from the eigenvalues of q', or from the square Jacobian itself.

    Args:
        eigenvalues: A list of them, or the Jacobian as an array, a sparse matrix or an operator.
        neutral: The number of eigenvalues 1 that belong to a continuum of fixed points and do not slow convergence.

    Returns:
        A `SpectralAnalysis`, whose parts are computed on first use.

    Example:
        >>> import cpanalysis as cpa
        >>> a = cpa.analyze_spectrum([1.0, 0.96, 0.1], neutral=1)
        >>> a.rho, round(a.rates["saa1"].rho, 6)
        (0.96, 0.8)

    References:
        De Sterck and He (2021), sections 3 and 4.
    """
    array = as_numbers(eigenvalues, "the spectrum")
    given = getattr(eigenvalues, "dtype", array.dtype)
    errors = np.abs(array) * max(EPS, np.finfo(given).eps if given.kind in "fc" else 0)
    if array.ndim <= 1 or (array.ndim == 2 and min(array.shape) == 1 < max(array.shape)):
        found = without_neutral(Spectrum(array.ravel(), 0, errors.ravel()).enclosure, as_count(neutral, array.size))
        return SpectralAnalysis(Spectrum(found, int(neutral)), None, 4 * EPS)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"expected a list of eigenvalues or a square Jacobian, not an array of shape {array.shape}")
    require_memory(100 * array.size, f"the eigenvalues of a matrix of order {len(array)}")
    count = as_count(neutral, len(array))
    found = without_neutral(enclose_entries(array, errors), count)
    if np.iscomplexobj(array):
        values, count = np.append(found.values, found.values.conj()), 2 * count
        found = Enclosure(values, np.tile(found.radii, 2), found.normal)
    return SpectralAnalysis(Spectrum(found, count), from_matrix(real_form(array)), 1e-12)


class MapAnalysis(SpectralAnalysis):
    """What `analyze_map` returns, whose arguments it takes. `point` is the fixed point that was found.

    Attributes:
        x: The fixed point, in the form of x0. It is kept whatever becomes of the parts that follow.
        residual: The root mean square of x - q(x), with each unknown relative to its own size.

    Example:
        >>> import numpy as np, cpanalysis as cpa
        >>> a = cpa.analyze_map(lambda x: x - x**3, [0.5])
        >>> a.rho, str(a.law.kind), round(a.law.exponent, 2)
        (None, 'power', 0.5)
    """

    _local: MapFixedPoint

    def __init__(
        self,
        point: MapPoint,
        jacobian: Any,
        jvp: Any,
        neutral: Any,
        seed: int | None,
        max_time: float = inf,
        *,
        tol: float | None = None,
        max_iter: int = 10_000,
    ) -> None:
        self._arguments = {"jacobian": jacobian, "jvp": jvp, "neutral": neutral, "seed": seed, "max_time": max_time}
        self._arguments |= {"tol": tol, "max_iter": max_iter}
        self._local, self._seed = MapFixedPoint(point, jacobian, jvp, neutral, seed, max_time), seed
        self.x, self.residual = point.problem.restore(point.state), point.gradient_norm

    def _defining_values(self) -> dict[str, Any]:
        found = self._local.found
        problem = found.problem
        return self._arguments | {
            "q": problem.q,
            "x0": problem.restore(problem.start.state),
            "objective": problem.objective,
            "gradient": problem.gradient,
            "x": found.state,
            "sizes": found.scale.sizes,
            "aligned_axes": None if problem.alignment is None else problem.alignment.axes,
        }

    @classmethod
    def _from_values(cls, **values: Any) -> Self:
        """It calls q a few times, but does not search for x* again."""
        arguments = {"jacobian": None, "jvp": None, "neutral": None, "seed": 0} | values
        q, x0 = arguments.pop("q"), arguments.pop("x0")
        problem = MapProblem(q, x0, arguments.pop("objective", None), arguments.pop("gradient", None))
        if (axes := arguments.pop("aligned_axes", None)) is not None:
            problem = problem.aligned(Alignment(problem.layout.arrays, axes))
        x, sizes = arguments.pop("x"), arguments.pop("sizes", problem.start.scale.sizes)
        with np.errstate(all="ignore"):
            return cls(MapPoint.of(problem, x, problem(x), Scale.of(sizes)), **arguments)

    @property
    def jacobian_error(self) -> float | None:
        """The error of a numerical Jacobian's products, relative to the sizes of the unknowns. Otherwise None."""
        return self._local.jacobian_error

    @property
    def own_residuals(self) -> list[float]:
        """The residuals along a real run of the plain iteration from x0, on which a measured law rests."""
        return self._local.runs.own.residuals

    def advice(self, tol: float = 1e-10) -> Advice | None:
        """Rank the methods of `runs` by the time that they take to reach a tolerance.

        Args:
            tol: The relative residual to reach. If the arithmetic of q cannot reach it, its floor is used instead.

        Returns:
            The ranking, or None if there are no runs to base it on.
        """
        floor = float(f"{30 * self._local.floor:.0e}") if self.rates and tol > 0 else tol
        return super().advice(max(tol, min(floor, 0.1)))

    def _own_fields(self) -> dict[str, Any]:
        own = {"unknowns": self._local.found.x.size, "residual": self.residual, "jacobian_error": self.jacobian_error}
        return super()._own_fields() | own


def analyze_map(
    q: Callable[[Any], Any],
    x0: Any,
    *,
    jacobian: Any = None,
    jvp: Callable[[Any, Any], Any] | None = None,
    neutral: Any = None,
    objective: Callable[[Any], float] | None = None,
    gradient: Callable[[Any], Any] | None = None,
    tol: float | None = None,
    max_iter: int = 10_000,
    max_time: float = inf,
    seed: int | None = 0,
) -> MapAnalysis:
    """Find the fixed point of q from x0. Rates and runs follow on first use.

    A rate from the Jacobian is checked against q before it is shown. Where there is no Jacobian, or it gives no rate,
    `law` holds what real runs show.

    Args:
        q: One step of the iteration. It takes a state like `x0` and returns the next.
        x0: A real or complex array; a tuple, list, dict or dataclass of them; a model of TensorLy or pyttb; or the
            `MapRun` of `accelerate`.
        jacobian: q' on the flattened state, or a function of x that gives it. By default, finite differences.
        jvp: In place of `jacobian`, a function (x, v) -> q'(x) v.
        neutral: Directions along which the fixed points form a continuum. By default they are found. Otherwise their
            number, which may be 0, the states themselves, or a function of x* that gives them.
        objective: A function that q lowers. It guards the way to x*, and NGMRES and Nesterov's method use its gradient.
        gradient: That of the objective, as a state like `x0`. By default differences, up to 100 unknowns.
        tol: Bounds the relative residual at x*. By default it is as small as q's arithmetic allows.
        max_iter: Limits each attempt at the fixed point.
        max_time: Limits the search for x* to so many seconds, and likewise the runs that measure a law.
        seed: Seeds the starts of the measured runs.

    Returns:
        A `MapAnalysis`.

    Example:
        >>> import numpy as np, cpanalysis as cpa
        >>> a = cpa.analyze_map(np.cos, [1.0])
        >>> round(a.rho, 6), a.neutral
        (0.673612, 0)

    References:
        De Sterck and He (2021), section 2.2, for the rate of a stationary iteration, and sections 3 to 5 for those of
        its accelerators.
    """
    generator(seed)
    start = start_of(q, x0, objective, gradient)
    _check_early(start.problem, jacobian, jvp, neutral)
    with np.errstate(all="ignore"):
        return MapAnalysis(
            fixed_point(start, tol, max_iter, max_time),
            jacobian,
            jvp,
            neutral,
            seed,
            max_time,
            tol=tol,
            max_iter=max_iter,
        )


def _check_early(problem: MapProblem, jacobian: Any, jvp: Any, neutral: Any) -> None:
    """Refuse what can be seen to be wrong before any work is done."""
    if problem.unrepeatable > ROUGH:
        raise ValueError(f"q is not a function of its state alone. {' '.join(remarks(problem))}")
    if jacobian is not None and jvp is not None:
        raise ValueError("give either jacobian or jvp, not both")
    if jvp is not None and not callable(jvp):
        raise ValueError(f"jvp must be a function of x and v, not {type(jvp).__name__}")
    if jacobian is not None and not is_function(jacobian):
        as_jacobian(problem, jacobian)
    if isinstance(neutral, Integral):
        as_count(neutral, problem.start.x.size)
    elif neutral is not None and not callable(neutral):
        listed_directions(problem, neutral)
