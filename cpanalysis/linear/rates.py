"""A predicted convergence factor."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import isfinite
from typing import Any

import numpy as np

import cptheory
from cpanalysis.display.digits import has_digits, rounded_up
from cpanalysis.linear.spectrum import OperatorSpectrum, Spectrum, multiplicity
from cptheory import Scheme

SCHEMES = ("saa1", "saa2", "sngmres0", "sngmres1", "sngmresr1", "sngmresr2")
"""The stationary schemes that every analysis lists."""


def per_digit(rho: float | None) -> float | None:
    """Iterations per decimal digit, or None without convergence."""
    steps = None if rho is None else cptheory.iterations_per_digit(rho)
    return steps if steps is not None and isfinite(steps) else None


@dataclass(frozen=True)
class Rate:
    """The asymptotic factor of a stationary method, or in `note` the reason that there is none.

    `fit(..., method=rate.method, **rate.options)` runs that method; an accelerator's safeguard, unless it is
    switched off, still alters a step that does much worse than the plain one.
    """

    method: str
    rho: float | None
    options: dict[str, Any] = field(default_factory=dict)
    multiplicity: int = 1
    """That of the dominant root: the error goes as k^(multiplicity - 1) rho^k."""
    route: str | None = None
    residual: float | None = None
    note: str = ""
    error: float | None = None
    """The true factor, with these options, is within this of `rho`."""

    @property
    def beta(self) -> tuple[float, ...] | None:
        beta = self.options.get("beta")
        return None if beta is None else tuple(np.atleast_1d(beta).tolist())

    @property
    def iterations_per_digit(self) -> float | None:
        return per_digit(self.rho)

    def within(self, error: float) -> "Rate":
        """This rate with its error, and without its number if the error leaves no digit of it."""
        if self.rho is None or has_digits(self.rho, error):
            return replace(self, error=error)
        note = f"No rate: the eigenvalues that decide it show only that it is below {rounded_up(self.rho + error)}"
        return replace(self, rho=None, note=note)

    def to_dict(self) -> dict[str, Any]:
        return {
            "rho": self.rho,
            "error": self.error,
            **self.options,
            **({} if self.beta is None else {"beta": list(self.beta)}),
            "iterations_per_digit": self.iterations_per_digit,
            "method": self.method,
            "route": self.route,
            "residual": self.residual,
            "note": self.note,
        }


def scheme_rate(
    method: str, spectrum: Spectrum, scheme: Scheme, beta: Sequence[float] | None, /, **options: Any
) -> Rate:
    """The rate of a scheme on a spectrum: for `beta` or, without it, at the optimum."""
    found = spectrum.optimum(scheme) if beta is None else spectrum.at(scheme, beta)
    rho, beta = found.rho, found.beta
    roots = cptheory.companion_spectrum(spectrum.eigenvalues, scheme, beta).reshape(-1, scheme.m + 1)
    options = {**options, "beta": list(beta)}
    rate = Rate(method, rho, options, multiplicity(roots, rho), spectrum.route, spectrum.residual)
    return rate.within(spectrum.error_of(found))


def leading_rate(method: str, spectrum: OperatorSpectrum, options: dict[str, Any], order: int = 1) -> Rate:
    """The rate of a map whose Jacobian has this spectrum, with a leading eigenvalue of multiplicity `order`."""
    leading = spectrum.leading
    return Rate(method, abs(leading.value), options, order, leading.route, leading.residual).within(spectrum.error)
