"""Which methods are run from near a tensor's minimum, and how."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.analysis.forecast import Forecaster
from cpanalysis.analysis.outlook import Outlook
from cpanalysis.analysis.runs import FORECASTS, NONSTATIONARY, MeasuredRun, Testbed, not_run, random_error, unguarded
from cpanalysis.linear.linearization import Linearization
from cpanalysis.linear.rates import Rate
from cpanalysis.linear.spectrum import Leading
from cpsolvers import Als, Her, Method, Relaxed, Stationary
from cpsolvers.engine import Compressed, Sweep, make_method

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
        self._forecasters: dict[Sweep, Forecaster] = {}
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
        options = _options(rate)
        return self._testbed.stationary(lambda: make_method(rate.method, **options), rate, options)

    def named(self, name: str) -> MeasuredRun:
        if name in self._rates:
            return self.stationary(self._rates[name])
        if name == "auto":
            history = self._testbed.run(make_method(name), 0, 100)
            return MeasuredRun(None, None, history, {}, note="converges superlinearly")
        options = unguarded(name)
        return self._testbed.nonstationary(make_method(name, **options), self._rates[_REFERENCES[name]], options)

    def residuals(self, name: str, steps: int) -> NDArray:
        """|x - q(x)| along a real run from so close that it is linear, relative to the start's."""
        start = replace(self._testbed, radius=min(self._testbed.radius, 1e-6)).start(0)
        points: Iterable[Any] = chain([start], islice(make_method(name, **unguarded(name)).iterates(start), steps))
        norms = np.array([np.linalg.norm(point.x - Als()(point).x) for point in points])
        return norms / norms[0]

    def forecaster(self, name: str, method: Method) -> Forecaster:
        """For an accelerator's own base map, from isotropic errors."""
        base = getattr(method, "base", method)
        if not isinstance(base, Sweep) or isinstance(method, Her | Relaxed | Compressed):
            raise ValueError(f"method {name!r} does not accelerate a sweep from outside, so it has no forecast")
        if base not in self._forecasters:
            linear, seed = self._linear, self._testbed.seed
            self._forecasters[base] = Forecaster(
                linear.sweep_jacobian(base).apply,
                linear.hessian.apply,
                lambda number: linear.gauge.project(random_error(linear.size, seed, number, FORECASTS)),
            )
        return self._forecasters[base]

    @cached_property
    def outlook(self) -> Outlook:
        linear = self._linear
        forecaster = Forecaster(
            linear.sweep_jacobian(Als()).apply, linear.hessian.apply, lambda k: self._testbed.direction(k, FORECASTS)
        )
        return Outlook(
            forecaster, make_method, linear.product_effort, self._rates["saa1-als"].iterations_per_digit or 0
        )

    def within_budget(self, runs: Mapping[str, MeasuredRun], rates: Mapping[str, Rate]) -> dict[str, MeasuredRun]:
        """Take from `runs` what the budget allows, the main methods first. The others say how to get them."""
        left, sweep = EFFORT, self._sweep_effort()
        taken = {}
        for name in dict.fromkeys([*_MAIN, *self.names]):
            rate = rates.get(_REFERENCES.get(name, name)) or Rate(name, None)
            cost = sweep * _sweeps_per_iteration(name)
            is_known = not rate.note.startswith("not computed")
            if name == "auto" or (is_known and cost * self._expected_iterations(name, rate) <= left):
                taken[name] = runs[name]
                left -= cost * taken[name].total_iterations
            else:
                note = "not run, to save time: use --all-runs, or read a.runs[name] in Python"
                options = unguarded(name) if name in _REFERENCES else _options(rate)
                taken[name] = not_run(rate.rho, options, note, _REFERENCES.get(name))
        return {name: taken[name] for name in self.names}

    def _sweep_effort(self) -> float:
        problem = self._problem.fresh()
        Als()(Als()(problem.point(self._linear.point.blocks)))
        return problem.effort / 2

    def _expected_iterations(self, name: str, rate: Rate) -> float:
        if name in self._rates:
            return self._testbed.expected_iterations(rate)
        forecast = self.outlook[name]
        return 3 * min(
            1000, 2 * forecast.median if forecast and forecast.median else 20 + 15 * (rate.iterations_per_digit or 0)
        )


def _options(rate: Rate) -> dict[str, Any]:
    return ({"safeguard": False} if isinstance(make_method(rate.method), Stationary) else {}) | rate.options


def _sweeps_per_iteration(name: str) -> float:
    """Roughly, with the gradient that a measured run checks."""
    for prefix, cost in (("auto", 10), ("gn-", 20), ("ngmres", 7), ("als", 1), ("hals", 1), ("sor", 1), ("sher", 1)):
        if name.startswith(prefix):
            return cost
    return 2
