"""The regime at a minimum, or on a continuum of minima, where every stationary method has a rate.

The rate of a base map is the spectral radius of its Jacobian, and the engine derives those of its
accelerators. This module adds what only a tensor has: the best weight of a relaxed sweep, the rates
of steepest descent, which follow from the eigenvalues of H, and the base maps of other libraries.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

import cptheory
from cpanalysis.engine.law import Law
from cpanalysis.engine.rates import Rate, leading_rate, scheme_of, scheme_rate
from cpanalysis.engine.regimes import FixedPoint, Smooth
from cpanalysis.engine.spectra import Route, Spectrum
from cpanalysis.tensor.components import about_minimum
from cpanalysis.tensor.curvature import Perturbation
from cpanalysis.tensor.iteration import TensorIteration
from cpanalysis.tensor.relaxation import Relaxation, optimal_relaxation
from cpanalysis.wording import speed
from cpsolvers import Als, Her, Method, Multiplicative, Relaxed, Stationary, SteepestDescent
from cpsolvers.engine import GaussNewtonCg, Sweep, settings_of
from cptheory import Scheme

# The rows of Table 1 of De Sterck and He. "saa1-sd-short" is saa1-sd at the step length 1 / L.
_DESCENT_TABLE = ("sd", "saa1-sd-short", "saa1-sd", "sngmresr1-sd")
# An analysis of ALS sets these beside it, as the papers do.
_RIVALS_OF_ALS = ("hals", "gn-cg-const", *_DESCENT_TABLE)


class SmoothMinimum(Smooth):
    """f rises quadratically across all the directions along which it is not constant."""

    def __init__(self, fixed: FixedPoint, perturbation: Perturbation, route: Route) -> None:
        super().__init__(fixed)
        self.perturbation = perturbation
        self._route = route
        self._iterations: dict[Method, TensorIteration] = {}
        self._relaxations: dict[Sweep, Relaxation] = {}

    @property
    def condition_number(self) -> float:
        curvature = self.perturbation.curvature
        return curvature.largest / curvature.smallest

    @property
    def iteration(self) -> TensorIteration:
        return self.iteration_of(self.fixed.base_map)

    def iteration_of(self, base: Method) -> TensorIteration:
        if base not in self._iterations:
            self._iterations[base] = TensorIteration(base, self.perturbation, self._route)
        return self._iterations[base]

    def starting_iteration(self, method: Any) -> TensorIteration:
        while getattr(method, "base", None) is not None:
            method = method.base
        return self.iteration_of(method if isinstance(method, Sweep) else Als())

    @property
    def law(self) -> Law:
        return Law.of(self.iteration.spectrum, self.perturbation.linear.flat.shape[1])

    @property
    def verdict(self) -> str:
        spectrum = self.iteration.spectrum
        dimension = self.law.dimension
        pace = f"{self.fixed.base_map.title} converges to it {speed(spectrum.rho, spectrum.error)}."
        sentences = [about_minimum(dimension), pace]
        if dimension:
            sentences.append("The rate varies along the continuum, so other starts have other rates.")
        return " ".join(sentences)

    @cached_property
    def others(self) -> Mapping[str, str]:
        problem, found = self.perturbation.linear.point.problem, {"als": "Plain ALS"}
        if problem.data.loss == "poisson":
            found["mu"] = "The multiplicative update (mu), of which pyttb's cp_apr takes 10 for each block,"
        elif not (problem.constraints.ridge or problem.structure.shared_modes or problem.data.weights is not None):
            if problem.data.missing and not problem.constraints.nonnegative:
                found["emals"] = "TensorLy's parafac, which fills in the missing entries (emals),"
            if not self.fixed.unmet(Multiplicative()):
                found["mu"] = "TensorLy's non_negative_parafac, which uses multiplicative updates (mu),"
        return {name: who for name, who in found.items() if name != self.fixed.base}

    @property
    def listed(self) -> tuple[str, ...]:
        relaxed = self.fixed.named("sor"), self.fixed.named("sher")
        rivals = _RIVALS_OF_ALS if self.fixed.base == "als" else ()
        return (*super().listed, *relaxed, *self.others, *rivals)

    @property
    def runnable(self) -> tuple[str, ...]:
        return tuple(name for name in self.listed if name != "saa1-sd-short")

    def listed_rate(self, name: str) -> Rate:
        if name in _DESCENT_TABLE:
            return self._descent.table_entry(name)
        unmet = self.fixed.unmet(self.fixed.method(name))
        if unmet:
            return Rate(name, None, note=f"No rate: method {name!r} {unmet.fault}")
        return super().listed_rate(name)

    def rate(self, name: str | Method, method: Method, options: dict[str, Any]) -> Rate:
        match method:
            case SteepestDescent() | Stationary(base=SteepestDescent()):
                return self._descent.rate(str(name), method)
            case Relaxed() if isinstance(name, str) and "omega" not in options:
                omega, order = self._relaxation(method.base)
                spectrum = self.iteration_of(Relaxed(method.base, omega)).spectrum
                return leading_rate(name, spectrum, options | {"omega": omega}, order)
            case Her(adaptive=False) if isinstance(name, str) and "beta" not in options:
                omega, order = max(self._relaxation(method.base), (1.0, 1))  # it is over-relaxation by 1 + beta
                spectrum = self.iteration_of(Relaxed(method.base, omega)).spectrum
                return leading_rate(name, spectrum, options | {"beta": omega - 1}, order)
            case Her():
                options = {**options, "beta": method.beta}
            case GaussNewtonCg():
                options = {"cg_tol": 1e-8, **options, "damping": method.damping}
        return super().rate(name, method, options)

    def _relaxation(self, sweep: Sweep) -> Relaxation:
        def spectrum_at(omega: float) -> Spectrum:
            return self.iteration_of(Relaxed(sweep, omega)).spectrum

        if sweep not in self._relaxations:
            self._relaxations[sweep] = optimal_relaxation(self.iteration_of(sweep).linear, sweep, spectrum_at)
        return self._relaxations[sweep]

    @cached_property
    def _descent(self) -> "_DescentRates":
        return _DescentRates(self)


class _DescentRates:
    """The rates of steepest descent and its accelerators. Step lengths are in the tensor's own units."""

    def __init__(self, minimum: SmoothMinimum) -> None:
        self._minimum = minimum
        self._curvature = minimum.perturbation.curvature
        self._unit = minimum.perturbation.linear.point.problem.curvature_unit

    def rate(self, name: str, method: Method) -> Rate:
        alpha = settings_of(method)["alpha"]
        if isinstance(method, Stationary):
            return self._accelerated(name, method, alpha)
        if alpha is None:
            return self.table_entry("sd")
        ends = self._extreme_eigenvalues(alpha * self._unit)
        return self._rate(name, ends.rho, {"alpha": alpha}, 1).within(ends.error)

    def _accelerated(self, name: str, method: Stationary, alpha: float | None) -> Rate:
        if alpha is None:
            if method.beta is not None:
                raise ValueError("with a line search steepest descent has no Jacobian; give its step length, alpha")
            key = f"{scheme_of(method).name}-sd"
            if key in _DESCENT_TABLE:
                return self.table_entry(key)
            alpha = self.table_entry("sd").options["alpha"]
        spectrum = self._minimum.iteration_of(SteepestDescent(alpha)).spectrum
        return scheme_rate(name, spectrum, method, {"alpha": alpha})

    def table_entry(self, key: str) -> Rate:
        """A closed form, in which the step length and beta are optimal together."""
        name = key.removesuffix("-short")
        row = cptheory.steepest_descent_table(self._curvature.smallest, self._curvature.largest)[key]
        ends = self._extreme_eigenvalues(row.alpha)
        options: dict[str, Any] = {"alpha": row.alpha / self._unit}
        if row.beta is None:
            return self._rate(name, row.rho, options, 1).within(ends.error)
        computed = ends.accelerated(Scheme.parse(name.removesuffix("-sd")), [row.beta])
        error = computed.error + abs(computed.rho - row.rho)
        return self._rate(name, row.rho, options | {"beta": [row.beta]}, 2).within(error)

    def _rate(self, name: str, rho: float, options: dict[str, Any], multiplicity: int) -> Rate:
        return Rate(name, rho, options, multiplicity, self._curvature.route, self._curvature.residual)

    def _extreme_eigenvalues(self, step: float) -> Spectrum:
        """Those of I - step H, which decide all the rates."""
        values = 1 - step * np.array([self._curvature.smallest, self._curvature.largest])
        errors = self._minimum.perturbation.hessian_error + np.array(self._curvature.errors)
        return Spectrum(values, 0, step * errors)
