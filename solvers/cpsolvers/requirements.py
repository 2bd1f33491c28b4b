"""What a method requires: of the problem that it is given, and of its own settings."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any


@dataclass(frozen=True)
class Requirement:
    """A condition that a method sets on a problem. A method lists its own in `requires`.

    Attributes:
        holds: The test, which is given the problem.
        fault: What is wrong if the test fails, in words that follow the method's name.
        remedy: What to use instead.

    Example:
        >>> cubes = cpsolvers.Requirement(lambda problem: len(problem.data.shape) == 3, "needs three modes", "use als")
        >>> print(cubes.error("mine"))
        method 'mine' needs three modes; use als
    """

    holds: Callable[[Any], object]
    fault: str
    remedy: str

    def error(self, method: object) -> ValueError:
        """Say that a problem fails this requirement.

        Args:
            method: The method, or its name.

        Returns:
            The error to raise.
        """
        return ValueError(f"method {str(method)!r} {self.fault}; {self.remedy}")

    def _worded_for(self, problem: Any) -> "Requirement":
        return self


class _OfTheLoss(Requirement):
    """A requirement whose message names the problem's loss, and the methods that can take it."""

    def _worded_for(self, problem: Any) -> Requirement:
        loss = problem.data.loss
        methods = ", ".join(["auto", "als", *loss.rivals])
        return replace(self, fault=f"cannot take the {loss.title}", remedy=f"use {methods} or an accelerator")


LEAST_SQUARES = _OfTheLoss(lambda problem: problem.data.loss.is_least_squares, "needs least squares", "use als")
MULTIPLICATIVE_LOSS = _OfTheLoss(
    lambda problem: problem.data.loss.has_multiplicative_update, "has no update for this loss", "use als"
)
NO_BOUNDS = Requirement(
    lambda problem: not problem.constraints.nonnegative,
    "cannot keep the factors nonnegative",
    "use auto, als, hals, ibpg or an accelerator",
)
NO_RIDGE = Requirement(lambda problem: not problem.constraints.ridge, "cannot take a ridge", "use als")
NO_FIXED_MODES = Requirement(
    lambda problem: not problem.constraints.fixed, "cannot keep modes fixed", "use auto or als"
)
COMPLETE_DATA = Requirement(
    lambda problem: problem.data.is_uniform, "needs complete data, with equal weights", "use auto or als"
)
NONNEGATIVE_FACTORS = Requirement(
    lambda problem: len(problem.constraints.nonnegative) == problem.structure.order,
    "needs a fit that is nonnegative in every mode",
    "pass nonnegative=True (--nonnegative)",
)
NO_RIDGE_WITH_BOUNDS = Requirement(
    lambda problem: not (problem.constraints.ridge and problem.constraints.nonnegative),
    "cannot take a ridge together with nonnegativity, since it does not balance the factors",
    "use als or hals",
)
COMPLETE_COUNTS = Requirement(
    lambda problem: hasattr(problem.data, "counts") and not problem.data.missing and problem.data.weights is None,
    "needs the Poisson loss, and counts with no missing entries or weights",
    "use mu",
)


def require(condition: bool, name: str, expected: str, value: object) -> None:
    """Raise a ValueError that names the setting unless `condition` holds."""
    if not condition:
        raise ValueError(f"{name} must be {expected}, not {value!r}")


def positive_integer(value: object, name: str) -> int:
    """The value as an int, or a ValueError that names it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}")
    return int(value)


def require_count(value: object, name: str) -> None:
    """Raise a ValueError that names the setting unless it is an integer, zero or more."""
    is_count = isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0
    require(is_count, name, "an integer, zero or more", value)
