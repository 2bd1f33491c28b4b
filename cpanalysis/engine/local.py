"""The two things that a tensor or a map must provide: its fixed point, and the local iteration there."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import svd

from cpanalysis.engine.forecast import linear_starts
from cpanalysis.engine.gmres import PreconditionedSystem
from cpanalysis.engine.law import Law
from cpanalysis.engine.rates import SCHEMES, Rate, leading_rate, scheme_rate
from cpanalysis.engine.runs import Neighbourhood
from cpanalysis.engine.spectra import Operator, Spectrum, Transient, start_vector, transient, without
from cpsolvers import Method, Stationary
from cpsolvers.engine import LinearPoint, Requirement
from cptheory import HypothesisError

DEAR_PRODUCT = 5e-3
"""The effort of a product with q' above which thousands of them are too many for a summary."""


class LocalIteration:
    """A base map near its fixed point. As it stands, this class knows only q', or only its eigenvalues."""

    hessian: Operator | None = None
    """That of an objective which the map lowers."""
    has_energy = False
    """Whether that is positive definite on the range of I - q', and so gives an inner product."""
    product_effort: float | None = 1e-5
    """The cost of a product with q', in the units of `Problem.effort`. None if it calls a user's function."""
    step_effort = 0.0
    """That of a real step, where it is known."""

    def __init__(self, spectrum: Spectrum, jacobian: Operator | None) -> None:
        self.spectrum, self._jacobian = spectrum, jacobian

    @property
    def has_jacobian(self) -> bool:
        return self._jacobian is not None

    @property
    def is_dear(self) -> bool:
        """Whether it takes many seconds to find a field of values, or a rate on a crowded spectrum."""
        return (self.product_effort or 0.0) > DEAR_PRODUCT

    @property
    def jacobian(self) -> Operator:
        if self._jacobian is None:
            raise HypothesisError("this needs the Jacobian, not only its eigenvalues")
        return self._jacobian

    @cached_property
    def neutral(self) -> NDArray:
        """Orthonormal columns along which the fixed points continue."""
        size, count = self.jacobian.shape[0], self.spectrum.neutral
        return svd(self.jacobian.toarray() - np.eye(size))[2][-count:].T if count else np.empty((size, 0))

    @cached_property
    def system(self) -> PreconditionedSystem:
        return PreconditionedSystem(self.jacobian, self.neutral, self.hessian)

    def neighbourhood(self, seed: int | None) -> Neighbourhood | None:
        """Where real runs start, if there is a real step."""
        return None

    def linear_starts(self, errors: NDArray) -> list[LinearPoint]:
        """Starts on the linearization, one for each row."""
        return linear_starts(self.jacobian.apply, self.hessian and self.hessian.apply, errors)

    def transient(self, rho: float | None, error: NDArray | None = None, weights: Any = 1.0) -> Transient | None:
        """That of an error, by default a generic one."""
        project, error = without(self.neutral), start_vector(len(self.neutral)) if error is None else error
        return transient(lambda x: project(self.jacobian.apply(x)), project(error), rho, weights)


class FixedPoint(ABC):
    """x*, and the methods that converge to it. Each part is computed on first use."""

    base = "plain"
    """The name of the base map that the analysis is about."""
    has_objective = False
    unrated: tuple[str, ...] = ()
    """Methods without a rate or a forecast that are run for comparison."""

    @property
    @abstractmethod
    def kind(self) -> str:
        """The kind of point, as a string enumeration."""

    @property
    @abstractmethod
    def iteration(self) -> LocalIteration | None:
        """That of the base map, or None where it has no Jacobian that gives a linear rate."""

    @property
    def law(self) -> Law:
        return Law.of(self.iteration.spectrum) if self.iteration else Law()

    @abstractmethod
    def method(self, name: Any, **options: Any) -> Method:
        """The method of this name."""

    @abstractmethod
    def iteration_of(self, base: Method) -> LocalIteration:
        """That of any method which is one fixed smooth map."""

    def iteration_for(self, method: Method) -> LocalIteration:
        """The one whose neighbourhood a method starts from, when it is run on its own."""
        return self.iteration_of(self.method(self.base))

    @property
    def others(self) -> Mapping[str, str]:
        """Other base maps that people run on such a problem, each with who runs it."""
        return {}

    def unmet(self, method: Method) -> Requirement | None:
        """What the method requires and this problem lacks."""
        return None

    def named(self, accelerator: str) -> str:
        """The name that an accelerator has on the base map."""
        return accelerator

    @property
    def listed(self) -> tuple[str, ...]:
        """The names of the rates that an analysis lists."""
        return (self.base, *map(self.named, SCHEMES))

    @property
    def runnable(self) -> tuple[str, ...]:
        """Those of them that are names of methods."""
        return self.listed

    def listed_rate(self, name: str) -> Rate:
        return self.rate(name, {})

    def rate(self, name: Any, options: dict[str, Any]) -> Rate:
        """Coefficients that the name and the options leave open are chosen optimally."""
        method = self.method(name, **options)
        if unmet := self.unmet(method):
            return Rate(str(name), None, note=f"No rate: method {str(name)!r} {unmet.fault}")
        return self._rate(name, method, options)

    def _rate(self, name: Any, method: Method, options: dict[str, Any]) -> Rate:
        if isinstance(method, Stationary):
            return scheme_rate(str(name), self.iteration_of(method.base).spectrum, method, options)
        return leading_rate(str(name), self.iteration_of(method).spectrum, options)

    @cached_property
    def transient(self) -> Transient | None:
        iteration = self.iteration
        return iteration.transient(iteration.spectrum.rho) if iteration and iteration.spectrum.rho < 1 else None

    def __getstate__(self) -> dict[str, Any]:
        """Operators hold closures, so whatever was computed is computed again after unpickling."""
        return {k: v for k, v in vars(self).items() if not isinstance(getattr(type(self), k, None), cached_property)}
