"""The fixed point of an iteration that is known by its Jacobian or its eigenvalues, and the verdict on it.

The fixed point of a user's map, and its local iteration.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property, partial
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.forecast import linear_starts
from cpanalysis.engine.gmres import PreconditionedSystem
from cpanalysis.engine.law import Law, LawKind
from cpanalysis.engine.local import FixedPoint, LocalIteration
from cpanalysis.engine.runs import Neighbourhood
from cpanalysis.engine.spectra import DENSE_UP_TO, Operator, Spectrum, Transient, from_matrix, row_by_row, without
from cpanalysis.limits import LimitError
from cpanalysis.maps.derivative import ROUGH, Derivative, Differences, GivenDerivative, Weighted, best_weighted, remarks
from cpanalysis.maps.measured import Runs
from cpanalysis.maps.problem import MapPoint, ObjectivePoint, has_gradient, make_map_method, on_objective
from cpanalysis.maps.scaling import Scale, outward
from cpanalysis.maps.spectrum import MapSpectrum, columns_add_up, declared_basis, found_basis, is_additive, run_agrees
from cpanalysis.wording import has_digits, rounded_up, supported
from cpsolvers import History, Method
from cpsolvers.engine import LinearPoint
from cptheory import ConvergenceError, iterations_per_digit


class FixedPointKind(StrEnum):
    """A repelling point has rates, since acceleration may still converge to it; the last two kinds have none."""

    ATTRACTING = "attracting"
    REPELLING = "repelling"
    DEGENERATE = "degenerate"
    UNDETERMINED = "undetermined"


WITH_RATES = (FixedPointKind.ATTRACTING, FixedPointKind.REPELLING)


class SpectralPoint(FixedPoint):
    """Eigenvalues within `accuracy` of 1 count as 1."""

    _about_ones = (
        " If the fixed points form a continuum, declare those directions with `neutral`; if not, convergence is "
        "sublinear or very slow."
    )

    def __init__(self, spectrum: Spectrum, jacobian: Operator | None, accuracy: float) -> None:
        self._given, self.jacobian, self._accuracy = spectrum, jacobian, accuracy

    @property
    def given(self) -> Spectrum:
        return self._given

    @property
    def accuracy(self) -> float:
        return self._accuracy

    @cached_property
    def _linearized(self) -> LocalIteration:
        return LocalIteration(self._given, self.jacobian)

    @property
    def _judgement(self) -> tuple[FixedPointKind, str]:
        return self._by_eigenvalues

    @cached_property
    def _by_eigenvalues(self) -> tuple[FixedPointKind, str]:
        try:
            rho, error = self._linearized.spectrum.rho, self._linearized.spectrum.error
        except (ConvergenceError, LimitError) as failure:
            return FixedPointKind.UNDETERMINED, f"No rate: {failure}."
        if not has_digits(rho, error):
            return FixedPointKind.UNDETERMINED, (
                "No rate: the eigenvalues of q' are too ill-conditioned for the accuracy to which it is known. "
                f"The spectral radius may be anything up to {rounded_up(rho + error)}."
            )
        margin, shown = error + self._accuracy, supported(rho, error, 6)
        if rho <= margin < 1e-3:
            return FixedPointKind.ATTRACTING, f"The iteration converges superlinearly: rho is 0 to within {margin:.0e}."
        if rho < 1 - margin:
            pace, is_sharp = iterations_per_digit(rho), error < 1e-2 * (1 - rho)
            steps = f"{pace:.3g}" if is_sharp else f"about {float(f'{pace:.1g}'):g}"
            return (
                FixedPointKind.ATTRACTING,
                f"The iteration converges with factor {shown}: {steps} iterations per digit.",
            )
        if at_one := int((np.abs(self._linearized.spectrum.eigenvalues - 1) <= margin).sum()):
            count = at_one if self._linearized.spectrum.route == "dense" else f"at least {at_one}"
            text = f"No rate from q': {count} of its eigenvalues equal 1 to within {margin:.1g}."
            return FixedPointKind.DEGENERATE, text + self._about_ones
        if rho <= 1 + margin:
            return FixedPointKind.DEGENERATE, (
                f"No rate: the spectral radius of q' is 1 to within {margin:.1g}, so the linearization does not "
                "decide convergence."
            )
        return FixedPointKind.REPELLING, (
            f"The iteration diverges from this fixed point: the spectral radius of q' is {shown}. "
            "Only a method whose rate is below 1 converges to it."
        )

    @property
    def kind(self) -> FixedPointKind:
        return self._judgement[0]

    @property
    def verdict(self) -> str:
        return self._judgement[1] + (f" {self.transient.text}" if self.transient else "")

    @property
    def iteration(self) -> LocalIteration | None:
        return self._linearized if self.kind in WITH_RATES else None

    def method(self, name: Any, **options: Any) -> Method:
        return make_map_method(name, **options)

    def iteration_of(self, base: Method) -> LocalIteration:
        if base.base_map is not base:
            raise ValueError(f"{type(base).__name__} is not stationary, so it has no rate of its own")
        return self._linearized

    @cached_property
    def transient(self) -> Transient | None:
        return self._transient()

    def _transient(self) -> Transient | None:
        if self.kind in (FixedPointKind.ATTRACTING, FixedPointKind.UNDETERMINED):
            with suppress(ConvergenceError, LimitError):
                if self._linearized.has_jacobian:
                    return self._linearized.transient(self.iteration.spectrum.rho if self.iteration else None)
        return None


_NOT_ADDITIVE = (
    "q has no Jacobian at its fixed point: its derivatives along different directions do not add up, as with a line "
    "search, a restarted Krylov method, or a bound that only just holds."
)


class MapFixedPoint(SpectralPoint):
    """`found` is x*. The other arguments are those of `analyze_map`."""

    _accuracy, _about_ones = 0.0, ""

    def __init__(
        self, found: MapPoint, jacobian: Any, jvp: Any, neutral: Any, seed: int | None, max_time: float = inf
    ) -> None:
        self.found, self._jacobian, self._jvp, self._neutral = found, jacobian, jvp, neutral
        self._seed, self._max_time = seed, max_time

    @cached_property
    def point(self) -> MapPoint:
        with np.errstate(all="ignore"):
            return self.found.in_own_units()

    @cached_property
    def differences(self) -> Differences:
        return Differences(self.point)

    @cached_property
    def derivative(self) -> Derivative:
        if self._jacobian is None and self._jvp is None:
            return self.differences
        given = GivenDerivative(self.point, self._jacobian, self._jvp)
        with suppress(ConvergenceError):
            given.check_against(self.differences)
        return given

    @cached_property
    def floor(self) -> float:
        """The residual that q's own rounding leaves, or that x* was found to."""
        return max(2 * self.found.gradient_norm, self._rounding)

    @property
    def _rounding(self) -> float:
        return max(self.point.relative(self.point.noise), 2e-16)

    @cached_property
    def minimum(self) -> ObjectivePoint | None:
        """x* as a point of the objective, unless its gradient is not known or, under constraints, does not vanish."""
        if not has_gradient((point := self.point).problem):
            return None
        at = ObjectivePoint.of(point.problem, point.state, point.image, Scale.of(point.scale.sizes))
        beside = at.at(at.x + 1e-4 * outward(at.x, point.scale.sizes) / at.scale.units)
        return at if at.gradient_norm < 0.1 * beside.gradient_norm else None

    @property
    def has_objective(self) -> bool:  # type: ignore[override]
        return self.minimum is not None

    @cached_property
    def _roughness(self) -> str:
        """Why q has no Jacobian at x*, as far as a few products show. One that the user gives is taken at its word."""
        with suppress(ConvergenceError):
            if self.derivative is self.differences and self.differences.has_kink:
                return "q is not smooth at its fixed point, so it has no Jacobian there."
            if self.derivative is self.differences and not is_additive(self.point, self.differences):
                return _NOT_ADDITIVE
        return ""

    @cached_property
    def _linearized(self) -> "MapIteration":
        point, operator, curvature = self.point, best_weighted(self.derivative), 0.0
        with suppress(ConvergenceError):
            curvature = self.differences.curvature
        residual = float(((np.abs(point.state - point.image) + point.noise) / point.scale.sizes).max())
        whole = MapSpectrum(operator, np.empty((point.x.size, 0)), curvature * residual)
        neutral = found_basis(point, whole) if self._neutral is None else declared_basis(point, self._neutral, whole)
        # If q leaves every direction fixed, nothing would remain to have a rate.
        return MapIteration(self, whole, neutral if neutral.shape[1] < point.x.size else neutral[:, :0])

    @cached_property
    def _objection(self) -> str:
        """Why no rate may be taken from a Jacobian, whatever its eigenvalues."""
        if self._roughness:
            return self._roughness
        if self._by_eigenvalues[0] not in WITH_RATES:
            rough = "q is not smooth at its fixed point, or is noisy; if it has a Jacobian, pass `jacobian` or `jvp`."
            return rough if self._is_noisy else ""
        spectrum, project = self._linearized.spectrum, self._linearized.project
        with suppress(ConvergenceError):
            is_numerical = self.derivative is self.differences
            if is_numerical and spectrum.is_from_matrix and not columns_add_up(spectrum.operator):
                return _NOT_ADDITIVE
            if not (self.differences.has_kink or run_agrees(self.point, self.differences, spectrum, project)):
                return "q has no Jacobian that holds at its fixed point: a real run from nearby contradicts it."
        return ""

    @cached_property
    def _judgement(self) -> tuple[FixedPointKind, str]:
        if self._objection:
            return FixedPointKind.UNDETERMINED, self._objection
        if self._by_eigenvalues[0] is FixedPointKind.ATTRACTING:
            spectrum = self._linearized.spectrum
            # A step that does nothing once its own test is met is a projection there, with the eigenvalues 1 and 0.
            if spectrum.neutral and spectrum.rho <= spectrum.error + 1e-6 and self.runs.stop_short:
                return FixedPointKind.DEGENERATE, "The Jacobian of q at x* says nothing about the way there."
        return self._by_eigenvalues

    @cached_property
    def runs(self) -> Runs:
        return Runs(self.point, self._rounding, self._seed, self._max_time)

    @cached_property
    def law(self) -> Law:
        """That of the eigenvalues, or else that of real runs."""
        if self.iteration:
            law = Law.of(self.iteration.spectrum, self.iteration.spectrum.neutral)
            is_steady = law.kind is not LawKind.UNKNOWN and not self.transient
            return replace(law, note=self.runs.own.pace(self.iteration.spectrum.rho)) if is_steady else law
        if self.transient:
            return Law(note="The eigenvalues are too ill-conditioned for a rate to describe real runs.")
        law = self.runs.law(has_jacobian=not self._objection)
        if self.kind is FixedPointKind.DEGENERATE and self._neutral is not None and law.kind is LawKind.LINEAR:
            return Law(measured=True, note=f"{law.note} Leave `neutral` out to have a continuum looked for.")
        return law

    @property
    def verdict(self) -> str:
        count = self.iteration.spectrum.neutral if self.iteration else 0
        continuum = f"The fixed points form a continuum: {count} neutral direction(s) are left out." if count else ""
        note = "" if self.kind is FixedPointKind.REPELLING else self.law.note
        is_loose = not self.iteration and self.found.gradient_norm > max(1e-9, 100 * self._rounding)
        loose = f"x* was found only to a residual of {self.found.gradient_norm:.0e}; try a smaller tol." * is_loose
        return " ".join(filter(None, [super().verdict, continuum, note, loose, *remarks(self.found.problem)]))

    @cached_property
    def jacobian(self) -> Operator | None:  # type: ignore[override]
        try:
            if self._objection:
                return None
            if self.found.x.size <= DENSE_UP_TO:
                return from_matrix(self.derivative.entries[0])
            return Weighted(self.derivative, np.ones_like(self.found.x))
        except ConvergenceError:
            return None

    @property
    def jacobian_error(self) -> float | None:
        return None if self._objection else self._error

    @property
    def _error(self) -> float | None:
        with suppress(ConvergenceError):
            return self._linearized.spectrum.jacobian_error if self.derivative is self.differences else None
        return None

    @property
    def _is_noisy(self) -> bool:
        return (self._error or 0.0) > ROUGH

    @cached_property
    def transient(self) -> Transient | None:
        return None if self._objection or self._is_noisy else self._transient()


class MapIteration(LocalIteration):
    """Its vectors are x / weights, in which the unknowns are comparable."""

    spectrum: MapSpectrum

    def __init__(self, fixed: MapFixedPoint, whole: MapSpectrum, neutral: NDArray) -> None:
        super().__init__(whole.without(neutral), operator := whole.operator)
        self._fixed, self._weights, self.neutral, self.project = fixed, operator.weights, neutral, without(neutral)
        self.product_effort = self.product_effort if operator.is_assembled else None

    @cached_property
    def system(self) -> PreconditionedSystem:
        """In the user's units."""
        neutral = np.linalg.qr(self.neutral * self._weights[:, None])[0]
        return PreconditionedSystem(self._fixed.jacobian or self.jacobian, neutral, None)

    def transient(self, rho: float | None, error: NDArray | None = None, weights: Any = 1.0) -> Transient | None:
        """That of the error of x0, or else of a generic one."""
        found, weights, of = self._fixed.found, self._weights, super().transient
        own = (found.problem.start.state - found.state) / weights
        return of(rho, own, weights) or of(rho, error, weights)

    def linear_starts(self, errors: NDArray) -> list[LinearPoint]:
        """With an objective they have its Hessian, by differences, in the units in which real runs see the gradient."""
        if (at := self._fixed.minimum) is None:
            return super().linear_starts(errors)
        units = at.scale.units

        def product(direction: NDArray) -> NDArray:
            length = 1e-4 / (np.abs(direction * units / at.scale.sizes).max() or 1)
            ahead, behind = (at.at(at.x + sign * length * direction).gradient for sign in (1, -1))
            return (ahead - behind) / (2 * length)

        hessian = Operator(len(units), row_by_row(product))
        if self.spectrum.operator.is_assembled:
            hessian = from_matrix(((matrix := hessian.toarray()) + matrix.T) / 2)
        return linear_starts(
            Weighted(self._fixed.derivative, units).apply, hessian.apply, errors * self._weights / units
        )

    def neighbourhood(self, seed: int | None) -> Neighbourhood:
        """Starts are far enough out to clear q's noise, and near enough to stay inside its kinks."""
        fixed, sizes, radius = self._fixed, self._fixed.point.scale.sizes, 1e-4
        point = fixed.point.rescaled(Scale(sizes, self._weights))
        with suppress(ConvergenceError):
            radius = min(radius, max(100 * fixed.differences.step, 1e-8))
        radius = float(np.clip(1e6 * fixed.floor, radius, 0.1) * np.linalg.norm(sizes / self._weights))
        at, slowest = partial(_inside, point), self.spectrum.leading.vector.real
        wait = fixed.transient.iterations if fixed.transient else 0
        kind = _OnObjective if fixed.has_objective else Neighbourhood
        return kind(point.x, at, self.project, radius, fixed.floor, 5000, seed, slowest, None, wait)


@dataclass(frozen=True)
class _OnObjective(Neighbourhood):
    """Its runs use the gradient of the map's objective."""

    def run(self, method: Method, number: int, max_iter: int, floor: float | None = None) -> History:
        start: Any = self.start(number)
        return Neighbourhood.run(self, on_objective(method, start.problem), number, max_iter, floor)


def _inside(fixed: MapPoint, x: NDArray) -> MapPoint:
    """The start at x or, if that is beyond an edge of q's domain on which x* lies, one on the inner side."""
    with np.errstate(all="ignore"):
        if np.isfinite((start := fixed.at(x)).image).all():
            return start
    return fixed.at(fixed.x + outward(fixed.x, np.abs(x - fixed.x)))
