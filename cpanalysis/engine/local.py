"""The two things that a tensor or a map must provide: its fixed point, and the local iteration there."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from cpanalysis.engine import regimes
from cpanalysis.engine.iteration import LocalIteration
from cpanalysis.engine.law import Law
from cpanalysis.engine.rates import SCHEMES, Rate, leading_rate, scheme_rate
from cpanalysis.engine.runs import Neighbourhood
from cpanalysis.engine.spectra import Transient
from cpsolvers import Method, Stationary
from cpsolvers.engine import Requirement


class FixedPoint(regimes.FixedPoint):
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

    @cached_property
    def regime(self) -> Any:
        return _Adapter(self)


class _Adapter(regimes.Smooth):
    iteration_of: Any = None

    def __init__(self, fixed: Any) -> None:
        self.fixed = fixed

    def __getattribute__(self, name: str) -> Any:
        fixed = object.__getattribute__(self, "fixed")
        if name in ("iteration", "law", "transient", "iteration_of", "others", "listed_rate"):
            return getattr(fixed, name)
        if name in ("listed", "runnable"):
            return getattr(fixed, name) if fixed.iteration else ()
        return object.__getattribute__(self, name)

    def rate(self, name: Any, method: Method, options: dict[str, Any]) -> Rate:
        fixed: Any = self.fixed
        return fixed.rate(name, options) if fixed.iteration else Rate(str(name), None, note=fixed.law.note)

    def neighbourhood(self, seed: int | None, method: Method | None = None) -> Neighbourhood | None:
        fixed: Any = self.fixed
        return fixed.iteration and (fixed.iteration_for(method) if method else fixed.iteration).neighbourhood(seed)
