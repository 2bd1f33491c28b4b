"""The law by which the error of an iteration falls, and the real run that confirms a power law."""

from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.measurement import RUN_MARGIN, SAME_RATE
from cpanalysis.engine.spectra import Spectrum
from cpanalysis.wording import has_digits, rounded_up
from cptheory import HypothesisError

SUPERLINEAR_WITHIN = 1e-3
"""A factor that cannot be told from zero counts as zero only if its error is below this: three digits in a step."""

# The share of a run that is left out, while the errors that fall linearly die away.
_TRANSIENT = 0.5


def unresolved(rho: float, error: float) -> str:
    """Why a factor with this error must not be given, or "" if it may.

    A factor claims its first digit, its distance from 0 and its distance from 1, and the error must be below each.
    """
    if not has_digits(rho, error) or max(rho, SUPERLINEAR_WITHIN) <= error:
        return f"the eigenvalues that decide it show only that it is below {rounded_up(rho + error)}"
    if abs(1 - rho) < error:
        return f"the eigenvalues that decide it show only that it is within {rounded_up(abs(1 - rho) + error)} of 1"
    return ""


class LawKind(StrEnum):
    SUPERLINEAR = "superlinear"
    LINEAR = "linear"
    POWER = "power"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class Law:
    """How the error falls near the limit. Where no law could be established, `kind` is "unknown" and `note` says why.

    A power law reads f_k - f_inf ~ constant / k**exponent for a tensor that is scaled to unit norm, and
    |x_k - x*| ~ constant / k**exponent for a map.

    Attributes:
        kind: "superlinear", "linear", "power" or "unknown".
        exponent: The exponent of a power law.
        constant: Its constant, if that is known.
        note: Why no law could be established, or what to bear in mind about it.

    Example:
        >>> law = cpa.analyze_spectrum([0.9]).law
        >>> str(law.kind), law.rho_range
        ('linear', (0.9, 0.9))
    """

    kind: LawKind = LawKind.UNKNOWN
    rho_range: tuple[float, float] | None = None
    """The least and the greatest linear rate over starts. They differ only where there is no one Jacobian."""
    exponent: float | None = None
    constant: float | None = None
    relative_error: float | None = None
    """If components diverge, that of their limit, which no model of this rank attains."""
    groups: tuple[tuple[int, ...], ...] = ()
    """If components diverge, the components of each group."""
    dimension: int = 0
    """That of the continuum of solutions through this one. The rescalings of a tensor's factors do not count."""
    measured: bool = False
    """Whether the figures come from real runs alone, with no theory behind them."""
    note: str = ""

    @staticmethod
    def of(spectrum: Spectrum, dimension: int = 0) -> "Law":
        """Find the law of a smooth map from its Jacobian.

        Args:
            spectrum: The spectrum of the Jacobian, without its neutral directions.
            dimension: The dimension of the continuum of solutions, if there is one.

        Returns:
            The law.
        """
        rho = spectrum.rho
        if rho >= 1:
            return Law(note="the iteration does not converge to this point")
        if rho <= spectrum.error < SUPERLINEAR_WITHIN:
            return Law(LawKind.SUPERLINEAR, dimension=dimension)
        return Law(LawKind.LINEAR, (rho, rho), dimension=dimension)

    @property
    def rho(self) -> float | None:
        """The linear rate, if it is the same from every start."""
        if self.rho_range is None:
            return None
        low, high = self.rho_range
        return high if SAME_RATE.holds_for_factors(low, high) else None

    def iterations_to(self, target: float, start: float) -> float:
        """Forecast how long a power law takes to reach a given error.

        Args:
            target: The error to reach.
            start: The error now.

        Returns:
            The number of further iterations.
        """
        return max(0.0, self.age(target) - self.age(start))

    def error_after(self, iterations: Any, start: float) -> Any:
        """Forecast the error under a power law.

        Args:
            iterations: A number of further iterations, or an array of them.
            start: The error now.

        Returns:
            The error after so many iterations.
        """
        return self.error_at(self.age(start) + np.asarray(iterations, float))

    def age(self, error: float) -> float:
        """Find the iteration at which a power law has a given error.

        Args:
            error: The error.

        Returns:
            The iteration k, which need not be a whole number.
        """
        constant, exponent = self._power
        return (constant / error) ** (1 / exponent) if error > 0 else np.inf

    def error_at(self, age: Any) -> Any:
        """Evaluate a power law.

        Args:
            age: The iteration k, or an array of them.

        Returns:
            The error there.
        """
        constant, exponent = self._power
        return constant / age**exponent

    @property
    def _power(self) -> tuple[float, float]:
        if self.constant is None or self.exponent is None:
            raise HypothesisError(f"this forecast needs a power law with a known constant, but the law is {self.kind}")
        return self.constant, self.exponent

    def to_dict(self) -> dict[str, Any]:
        """The attributes, as plain values."""
        plain = {"kind": str(self.kind), "rho_range": list(self.rho_range) if self.rho_range else None}
        named = {field.name: getattr(self, field.name) for field in fields(Law)}
        return named | plain | {"groups": [list(group) for group in self.groups]}


@dataclass(frozen=True, eq=False)
class LawRun:
    """The errors of a run from close to the limit, in the measure that `law` is about."""

    method: str
    law: Law = field(repr=False)
    errors: NDArray = field(repr=False)

    @property
    def iterations(self) -> int:
        return len(self.errors) - 1

    @property
    def _settled(self) -> int:
        return int(_TRANSIENT * self.iterations)

    @property
    def ages(self) -> NDArray:
        """The k of the law at each iterate."""
        return self.law.age(self.errors[self._settled]) + np.arange(len(self.errors)) - self._settled

    @property
    def ratio(self) -> float:
        """The iterations that the law forecasts for the second half of the run, over those that it took."""
        forecast = self.law.age(self.errors[-1]) - self.law.age(self.errors[self._settled])
        return forecast / (self.iterations - self._settled)

    @property
    def contradicts(self) -> bool:
        """Whether these differ by more than a run may from a linear rate."""
        taken = self.iterations - self._settled
        return not (self.ratio > 0 and RUN_MARGIN.holds(self.ratio * taken, taken))

    @property
    def outcome(self) -> str:
        """What the run does, in words."""
        if self.law.constant is None or self.law.exponent is None or not 0 < self.ratio < np.inf:
            return "does not approach the limit"
        return f"has the pace of the constant {self.law.constant / self.ratio**self.law.exponent:.3g}"

    def to_dict(self) -> dict[str, Any]:
        ends = {"first_error": float(self.errors[0]), "last_error": float(self.errors[-1])}
        return {name: getattr(self, name) for name in ("method", "iterations", "ratio", "contradicts")} | ends
