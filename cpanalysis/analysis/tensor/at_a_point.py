"""What the analysis of a tensor and that of a model alone share: the rates at one point."""

from typing import Any

from cpanalysis.analysis.result import Convergence
from cpanalysis.linear.local import LocalModel
from cpanalysis.linear.method_rates import LISTED
from cpanalysis.linear.rates import Rate
from cpanalysis.linear.spectrum import OperatorSpectrum
from cpanalysis.linear.verdict import PointKind
from cpsolvers import Method
from cpsolvers.engine import make_method


class AtAPoint(Convergence[OperatorSpectrum]):
    """The rates of ALS and its relatives, from the local model that a subclass provides."""

    base, _suffix, _rate_names = "als", "-als", LISTED
    _local: LocalModel

    @property
    def point(self) -> PointKind:
        """Only a minimum has rates."""
        return self._local.kind

    @property
    def condition_number(self) -> float | None:
        """Kappa-bar: the Hessian's largest eigenvalue over its smallest, leaving out the scaling directions."""
        return self._local.condition_number

    @property
    def _spectrum(self) -> OperatorSpectrum | None:
        return self._local.spectrum

    def rate(self, method: str | Method, **options: Any) -> Rate:
        chosen, rates = make_method(method, **options), self._local.rates
        return rates.rate(str(method), chosen, options) if rates else Rate(str(method), None, note=self.verdict)

    def _rate_named(self, name: str) -> Rate:
        return self._local.rates.table_entry(name) if self._local.rates and name.endswith("-short") else self.rate(name)
