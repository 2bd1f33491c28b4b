"""Which methods are run from near a tensor's minimum, and how."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from cpanalysis.analysis.runs import NONSTATIONARY, MeasuredRun, Testbed, not_run
from cpanalysis.linear.linearization import Linearization
from cpanalysis.linear.rates import Rate
from cpanalysis.linear.spectrum import Leading
from cpsolvers import Als, Stationary
from cpsolvers.engine import make_method

EFFORT = 3.0
"""What the runs of a summary may cost together, in the units of `Problem.effort`."""

# A measured run may use about this many flops, within 300 to 5000 iterations.
_RUN_FLOPS = 3e10
_MAIN = ("auto", "aa10-als", "saa1-als", "als", "nesterov-als", "ngmres20-als", "sor-als", "saa2-als", "hals")
_REFERENCES = {f"{name}-als": f"{reference}-als" for name, reference in NONSTATIONARY}


class TensorRuns:
    """Runs into a minimum, at which ALS's Jacobian has the eigenpair `leading`."""

    def __init__(self, linear: Linearization, leading: Leading, rates: Mapping[str, Rate], seed: int | None) -> None:
        self._linear, self._problem, self._rates = linear, linear.point.problem, rates
        self.names = [*(name for name in rates if name != "saa1-sd-short"), *_REFERENCES, "auto"]
        # The region in which the linearization holds shrinks with the gap between rho and 1.
        radius = 1e-3 * min(1.0, 100 * (1 - abs(leading.value))) * float(np.linalg.norm(linear.x))
        max_iter = int(np.clip(_RUN_FLOPS / self._problem.pass_flops, 300, 5000))
        floor, slowest = linear.point.f_noise / 30, leading.vector.real
        reach = self._on_the_face if self._problem.constraints.nonnegative else None
        self._testbed = Testbed(
            linear.x, linear.at, linear.gauge.project, radius, floor, max_iter, seed, slowest, reach
        )

    def _on_the_face(self, direction: NDArray) -> float:
        """How far a start may lie along a direction, with room to spare, before a loading meets or leaves zero."""
        linear, face = self._linear, self._linear.face
        moved = face.embed(direction)
        own = [linear.point.equations(n).gram.apply(block) for n, block in enumerate(linear.structure.unpack(moved))]
        change = np.abs(np.where(face.free, moved, linear.across_modes(moved) + linear.structure.pack(own)))
        room, counts = np.where(face.free, face.values, face.multipliers), face.constrained & (change > 1e-14)
        return max(1e-9, 0.3 * float((room[counts] / change[counts]).min(initial=np.inf)))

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
        return self._testbed.nonstationary(make_method(name, **options), self._rates[_REFERENCES[name]], options)

    def within_budget(self, runs: Mapping[str, MeasuredRun]) -> dict[str, MeasuredRun]:
        """Take from `runs` what the budget allows, the main methods first. The others say how to get them."""
        left, sweep = EFFORT, self._sweep_effort()
        taken = {}
        for name in dict.fromkeys([*_MAIN, *self.names]):
            rate = self._rates.get(_REFERENCES.get(name, name))
            cost = sweep * _sweeps_per_iteration(name)
            if name == "auto" or (rate and cost * self._expected_iterations(name, rate) <= left):
                taken[name] = runs[name]
                left -= cost * taken[name].total_iterations
            else:
                note = "not run, to save time: use --all-runs, or read a.runs[name] in Python"
                taken[name] = not_run(rate.rho if rate else None, note, _REFERENCES.get(name))
        return {name: taken[name] for name in self.names}

    def _sweep_effort(self) -> float:
        problem = self._problem.fresh()
        Als()(Als()(problem.point(self._linear.point.blocks)))
        return problem.effort / 2

    def _expected_iterations(self, name: str, rate: Rate) -> float:
        if name in self._rates:
            return self._testbed.expected_iterations(rate)
        has_long_window = name.startswith(("aa10", "aainf", "ngmres20"))
        return 3 * min(40 if has_long_window else 1000, 20 + 15 * (rate.iterations_per_digit or 0))


def _sweeps_per_iteration(name: str) -> float:
    """Roughly, with the gradient that a measured run checks."""
    for prefix, cost in (("auto", 10), ("gn-", 20), ("ngmres", 7), ("als", 1), ("hals", 1), ("sor", 1), ("sher", 1)):
        if name.startswith(prefix):
            return cost
    return 2
