"""Which methods are run from near a tensor's minimum, and how."""

from collections.abc import Mapping

import numpy as np

from cpanalysis.analysis.runs import NONSTATIONARY, MeasuredRun, Testbed
from cpanalysis.linear.linearization import Linearization
from cpanalysis.linear.rates import Rate
from cpanalysis.linear.spectrum import Leading
from cpsolvers import Stationary
from cpsolvers.engine import make_method

# A measured run may use about this many flops, within 300 to 5000 iterations.
_RUN_FLOPS = 3e10
_COSTLY_PASS = 1e8
_MAIN_RUNS = ("als", "saa1-als", "aa10-als", "auto")


class TensorRuns:
    """Runs into a minimum, at which ALS's Jacobian has the eigenpair `leading`."""

    def __init__(self, linear: Linearization, leading: Leading, rates: Mapping[str, Rate], seed: int | None) -> None:
        point, self._problem, self._rates = linear.point, linear.point.problem, rates
        # The region in which the linearization holds shrinks with the gap between rho and 1.
        radius = 1e-3 * min(1.0, 100 * (1 - abs(leading.value))) * float(np.linalg.norm(point.x))
        max_iter = int(np.clip(_RUN_FLOPS / self._problem.pass_flops, 300, 5000))
        floor, slowest = point.f_noise / 30, leading.vector.real
        self._testbed = Testbed(point.x, point.at, linear.gauge.project, radius, floor, max_iter, seed, slowest)

    @property
    def names(self) -> list[str]:
        names = [*(n for n in self._rates if n != "saa1-sd-short"), *(f"{n}-als" for n, _ in NONSTATIONARY), "auto"]
        if self._problem.data.is_chunked or self._problem.pass_flops > _COSTLY_PASS:
            return [name for name in names if name in _MAIN_RUNS]
        return names

    def stationary(self, rate: Rate) -> MeasuredRun:
        options = ({"safeguard": False} if isinstance(make_method(rate.method), Stationary) else {}) | rate.options
        return self._testbed.stationary(lambda: make_method(rate.method, **options), rate, options)

    def named(self, name: str) -> MeasuredRun:
        if name in self._rates:
            return self.stationary(self._rates[name])
        if name == "auto":
            history = self._testbed.run(make_method(name), 0, 100)
            return MeasuredRun(None, None, history, {}, note="converges superlinearly")
        # NGMRES keeps its line search: without it a short window can stagnate, as restarted GMRES does.
        options = {"safeguard": False} if name.startswith("aa") else {}
        reference = self._rates[dict(NONSTATIONARY)[name.removesuffix("-als")] + "-als"]
        return self._testbed.nonstationary(make_method(name, **options), reference, options)
