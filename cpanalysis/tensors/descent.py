"""The rates of steepest descent, which follow from the eigenvalues of H."""

from collections.abc import Callable
from typing import Any

import numpy as np

import cptheory
from cpanalysis.iteration.rates import Rate, scheme_of, scheme_rate
from cpanalysis.spectra import Curvature, Spectrum
from cpsolvers import Method, Stationary, SteepestDescent
from cpsolvers.engine import settings_of
from cptheory import Scheme

TABLE = ("sd", "saa1-sd-short", "saa1-sd", "sngmresr1-sd")
"""The rows of Table 1 of De Sterck and He. "saa1-sd-short" is saa1-sd at the step length 1 / L."""


class DescentRates:
    """H is known to within `error`, and `unit` takes it to the tensor's own units, in which step lengths are."""

    def __init__(self, curvature: Curvature, error: float, unit: float) -> None:
        self._curvature, self._error, self._unit = curvature, error, unit

    def table_entry(self, key: str) -> Rate:
        curvature, name = self._curvature, key.removesuffix("-short")
        row = cptheory.steepest_descent_table(curvature.smallest, curvature.largest)[key]
        options: dict[str, Any] = {"alpha": row.alpha / self._unit} | ({} if row.beta is None else {"beta": [row.beta]})
        rate = Rate(name, row.rho, options, 1 if row.beta is None else 2, curvature.route, curvature.residual)
        if row.beta is None:
            return rate.within(self._ends(row.alpha).error)
        found = self._ends(row.alpha).accelerated(Scheme.parse(name.removesuffix("-sd")), [row.beta])
        return rate.within(found.error + abs(found.rho - row.rho))

    def _ends(self, step: float) -> Spectrum:
        """The two extreme eigenvalues of steepest descent, which decide its rates."""
        values = 1 - step * np.array([self._curvature.smallest, self._curvature.largest])
        return Spectrum(values, 0, step * (self._error + np.array(self._curvature.errors)))

    def rate(self, name: str, method: SteepestDescent | Stationary, spectrum_of: Callable[[Method], Spectrum]) -> Rate:
        scheme = method if isinstance(method, Stationary) else None
        key, beta = (f"{scheme_of(scheme).name}-sd", scheme.beta) if scheme else ("sd", None)
        alpha, curvature = settings_of(method)["alpha"], self._curvature
        if alpha is None and beta is None and key in TABLE:
            return self.table_entry(key)
        if alpha is None and beta is not None:
            raise ValueError("with a line search steepest descent has no Jacobian; give its step length, alpha")
        alpha = alpha or self.table_entry("sd").options["alpha"]
        if scheme:
            return scheme_rate(name, spectrum_of(SteepestDescent(alpha)), scheme, {"alpha": alpha})
        ends = self._ends(alpha * self._unit)
        return Rate(name, ends.rho, {"alpha": alpha}, 1, curvature.route, curvature.residual).within(ends.error)
