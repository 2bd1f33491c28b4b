"""The local rate of each stationary method for a tensor, from the linearization at a minimum."""

from typing import Any

import numpy as np

import cptheory
from cpanalysis.linear.als_spectrum import AlsSpectrum
from cpanalysis.linear.linearization import Linearization
from cpanalysis.linear.operator import Operator, complement
from cpanalysis.linear.position import Position
from cpanalysis.linear.rates import SCHEMES, Rate, leading_rate, scheme_rate
from cpanalysis.linear.relaxation import optimal_relaxation
from cpanalysis.linear.spectrum import DENSE_UP_TO, OperatorSpectrum, Route, Spectrum, dense_for
from cpanalysis.linear.verdict import Curvature
from cpsolvers import Als, Her, Method, Relaxed, Stationary, SteepestDescent
from cpsolvers.engine import AccurateAls, GaussNewtonCg, Sweep, refusal
from cptheory import Scheme

LISTED = (
    "als",
    *(f"{scheme}-als" for scheme in SCHEMES),
    "sor-als",
    "sher-als",
    "hals",
    "gn-cg-const",
    "sd",
    "saa1-sd-short",
    "saa1-sd",
    "sngmresr1-sd",
)
"""The rates that an analysis lists. "saa1-sd-short" is saa1-sd at the step length 1 / L."""

# Runs of Gauss-Newton solve this tightly, since the rate is that of exact steps.
_EXACT_STEPS = 1e-8


def jacobian_of(linear: Linearization, method: Method) -> Operator:
    """q' of a method that is one fixed smooth map."""
    match method:
        case Sweep():
            return linear.sweep_jacobian(method)
        case AccurateAls():
            return linear.sweep_jacobian(Als())
        case Her(adaptive=False):
            return linear.sweep_jacobian(Relaxed(method.base, 1 + method.beta))
        case SteepestDescent(alpha=alpha) if alpha is not None:
            return linear.descent_jacobian(alpha * linear.point.problem.curvature_unit)
        case GaussNewtonCg(damping=damping, armijo=False) if damping is not None:
            return linear.gauss_newton_jacobian(damping, diagonal=method.diagonal)
    raise ValueError(
        f"{type(method).__name__} with these settings is not one fixed smooth map, so it has no Jacobian "
        "and no rate of its own; its factor can only be measured"
    )


class TensorRates:
    """Rates at a nondegenerate minimum."""

    def __init__(self, linear: Linearization, curvature: Curvature, route: Route) -> None:
        self._linear, self._curvature, self._route = linear, curvature, route
        self._position = Position(linear, curvature)
        self._spectra: dict[Method, OperatorSpectrum] = {}

    def spectrum(self, method: Method) -> OperatorSpectrum:
        if method not in self._spectra:
            found, *neighbours = (self._spectrum_at(at, method) for at in (self._linear, *self._position.neighbours))
            found.neighbours, self._spectra[method] = neighbours, found
        return self._spectra[method]

    def _spectrum_at(self, linear: Linearization, method: Method) -> OperatorSpectrum:
        error = self._position.jacobian_error
        if isinstance(method, Als):
            return AlsSpectrum(linear, self._route, error)
        return OperatorSpectrum(jacobian_of(linear, method), linear.gauge.neutral, self._route, error=error)

    def rate(self, name: str, method: Method, options: dict[str, Any]) -> Rate:
        """Coefficients that `options` leaves open are chosen optimally."""
        if reason := refusal(method, name, self._linear.point.problem.constraints):
            return Rate(name, None, note=f"No rate: {reason.partition(';')[0]}")
        match method:
            case SteepestDescent():
                return self._descent(name, method, None)
            case Stationary(base=SteepestDescent() as base):
                return self._descent(name, base, method)
            case Stationary():
                return scheme_rate(name, self.spectrum(method.base), _scheme(method), method.beta, **options)
            case Relaxed(base=Als()) if name == "sor-als" and "omega" not in options:
                omega, order = optimal_relaxation(self._linear, lambda w: self.spectrum(Relaxed(omega=w)))
                return leading_rate(name, self.spectrum(Relaxed(omega=omega)), {"omega": omega}, order)
            case Her():
                options = {**options, "beta": method.beta}
            case GaussNewtonCg():
                options = {"cg_tol": _EXACT_STEPS, **options, "damping": method.damping}
        return leading_rate(name, self.spectrum(method), options)

    def table_entry(self, key: str) -> Rate:
        """A row of Table 1 of De Sterck and He, with the step length in the tensor's own units."""
        curvature = self._curvature
        row = cptheory.steepest_descent_table(curvature.smallest, curvature.largest)[key]
        options: dict[str, Any] = {"alpha": row.alpha / self._linear.point.problem.curvature_unit}
        if row.beta is not None:
            options["beta"] = [row.beta]
        name = key.removesuffix("-short")
        rate = Rate(name, row.rho, options, 1 if row.beta is None else 2, curvature.route, curvature.residual)
        ends = self._ends(row.alpha)
        if row.beta is None:
            return rate.within(ends.error)
        return rate.within(
            ends.error_of(cptheory.Optimum(Scheme.parse(name.removesuffix("-sd")), row.rho, (row.beta,)))
        )

    def _ends(self, step: float) -> Spectrum:
        """The two extreme eigenvalues of steepest descent, which decide its rates."""
        curvature = self._curvature
        values = 1 - step * np.array([curvature.smallest, curvature.largest])
        return Spectrum(values, 0, step * (self._position.hessian_error + np.array(curvature.errors)))

    def _descent(self, name: str, base: SteepestDescent, accelerator: Stationary | None) -> Rate:
        scheme, beta = (_scheme(accelerator), accelerator.beta) if accelerator else (None, None)
        key = f"{scheme.name}-sd" if scheme else "sd"
        if base.alpha is None and beta is None and key in LISTED:
            return self.table_entry(key)
        if base.alpha is None and beta is not None:
            raise ValueError("with a line search steepest descent has no Jacobian; give its step length, alpha")
        alpha = base.alpha or self.table_entry("sd").options["alpha"]
        step, curvature = alpha * self._linear.point.problem.curvature_unit, self._curvature
        if scheme is None:
            ends = self._ends(step)
            return Rate(name, ends.rho, {"alpha": alpha}, 1, curvature.route, curvature.residual).within(ends.error)
        spectrum: Spectrum = self.spectrum(SteepestDescent(alpha))
        if dense_for(self._route, self._linear.size, DENSE_UP_TO):
            basis = complement(self._linear.gauge.basis)
            values = np.linalg.eigvalsh(basis.T @ self._linear.hessian.toarray() @ basis)
            spectrum = Spectrum(
                np.append(1 - step * values, np.zeros(self._linear.gauge.penalized.shape[1])),
                spectrum.neutral,
                step * self._position.hessian_error,
            )
        return scheme_rate(name, spectrum, scheme, beta, alpha=alpha)


def _scheme(method: Stationary) -> Scheme:
    return Scheme.parse(f"{method.family}{method.window}")
