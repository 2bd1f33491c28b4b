"""What a method can require of a problem."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Requirement(NamedTuple):
    """A test of a problem, what the method cannot do if the test fails, and what to use instead."""

    holds: Callable[[Any], object]
    fault: str
    remedy: str

    def error(self, method: object) -> ValueError:
        return ValueError(f"method {str(method)!r} {self.fault}; {self.remedy}")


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
LEAST_SQUARES = Requirement(
    lambda problem: problem.data.loss == "squares",
    "cannot take the Poisson loss",
    "use auto, als, mu or an accelerator",
)
NONNEGATIVE_FACTORS = Requirement(
    lambda problem: len(problem.constraints.nonnegative) == problem.structure.order,
    "needs a fit that is nonnegative in every mode",
    "pass nonnegative=True (--nonnegative)",
)
NONNEGATIVE_DATA = Requirement(
    lambda problem: problem.data.first_negative is None,
    "needs nonnegative data, but the tensor has a negative entry",
    "use auto, als or hals, which take any data",
)
