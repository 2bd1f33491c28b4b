"""The parts of an analysis that a summary can afford: what is printed, written as JSON, and plotted."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.forecast import Forecast, linear_curves
from cpanalysis.engine.measurement import steady_factor
from cpanalysis.engine.rates import Rate
from cpanalysis.engine.runs import DIGITS, FORECASTS, MeasuredRun, not_run
from cpanalysis.engine.spectra import Field
from cpsolvers.engine import LinearPoint

if TYPE_CHECKING:
    from cpanalysis.engine.convergence import Convergence

# All efforts are in the units of `Problem.effort`.
RUNS_EFFORT = 3.0
"""What the runs may cost together."""
HEADLINE_EFFORT = 3.0
"""What the run of the base map may cost, which confirms rho. A dearer one gives way to a short run."""

_CROWDED = ("sngmres0", "sngmres1", "sngmresr1", "sngmresr2", "sor", "sher")
# The sharp bound is given for so many steps, if a product takes less than this effort.
_BOUND_STEPS, _BOUND_PRODUCT = 40, 2e-3
# The most starts of a forecast, the fewest that make one, and the iterations that all of one method's may take.
_STARTS, _FEWEST, _ITERATIONS = 12, 5, 2000
# The products that a start takes to prepare, and what they may cost in all.
_PRODUCTS, _FORECASTS_EFFORT = 60, 1.5
# The most and the fewest steps of a run along the slowest direction, and the rate above which one is worth making.
_SHORT_RUN, _FEWEST_STEPS, _SLOW = 300, 12, 0.5
_LEFT_OUT = "not {}, to save time: use --all-runs, or read a.{}[name] in Python"


class Summary:
    """What is left out keeps its key, with a note. With `complete`, no rate, field or run is left out."""

    def __init__(self, analysis: "Convergence", complete: bool) -> None:
        self._analysis, self._local, self._complete = analysis, analysis._local, complete
        iteration = self._local.regime.iteration
        self._product = iteration.product_effort if iteration and iteration.has_jacobian else None
        self._is_brief = not complete and iteration is not None and iteration.is_dear
        self._skipped_rates = [*map(self._local.named, _CROWDED), *self._local.regime.others] if self._is_brief else []
        self._forecasts: dict[str, Forecast | None] = {}

    @cached_property
    def rates(self) -> Mapping[str, Rate]:
        return {name: self._rate(name) for name in self._analysis.rates}

    @property
    def others(self) -> Mapping[str, Rate]:
        """The rates of the other base maps that people run on this problem, unless they are dear."""
        return {name: self._rate(name) for name in self._local.regime.others}

    def _rate(self, name: str) -> Rate:
        left_out = Rate(name, None, note=_LEFT_OUT.format("computed", "rates"))
        return left_out if name in self._skipped_rates else self._analysis.rates[name]

    @property
    def field_of_values(self) -> Mapping[str, Field]:
        fields, note = self._analysis.field_of_values, _LEFT_OUT.format("computed", "field_of_values")
        return dict.fromkeys(fields, Field(note=f"It was {note}.")) if self._is_brief else fields

    @cached_property
    def gmres_bound(self) -> NDArray | None:
        if self._product is None or self._product >= _BOUND_PRODUCT or not self._analysis.field_of_values:
            return None
        self._analysis._report("bound on GMRES")
        return self._analysis.gmres_bound(_BOUND_STEPS)

    @property
    def forecasts(self) -> dict[str, Forecast | None]:
        """For the nonstationary methods that are run, from starts like theirs, and for the gradient."""
        self._analysis._report("forecasts")
        return {name: self.forecast(name) for name in self._analysis._references if self.has_forecasts}

    @property
    def has_forecasts(self) -> bool:
        return self._product is not None and self._analysis._neighbourhood is not None

    def forecast(self, name: str) -> Forecast | None:
        """One such forecast, or None if it would cost too much."""
        if name not in self._forecasts:
            method, options = self._analysis._studied(name, {})
            steps = self._analysis.rates[self._local.named("saa1")].iterations_per_digit or 0
            expected = 10 + DIGITS * steps / max(getattr(method, "window", 1), 1)
            # The windows that only a plot shows are many, so each of them gets the fewest starts.
            count = min(int(_ITERATIONS / expected), _STARTS if name in self._analysis._references else _FEWEST)
            starts, found = self._linear_starts[:count] if count >= _FEWEST else [], None
            if starts:
                curves = linear_curves(method, starts, DIGITS, "gradient", int(10 * expected))
                found = Forecast(name, options, DIGITS, "gradient", curves)
            self._forecasts[name] = found if found and found.median is not None else None
        return self._forecasts[name]

    @cached_property
    def _linear_starts(self) -> list[LinearPoint]:
        near, count = self._analysis._neighbourhood, int(_FORECASTS_EFFORT / (_PRODUCTS * (self._product or np.inf)))
        if near is None or count < _FEWEST:
            return []
        errors = np.array([near.direction(number, FORECASTS) for number in range(min(count, _STARTS))])
        return self._analysis._iteration.linear_starts(errors)

    @cached_property
    def runs(self) -> Mapping[str, MeasuredRun]:
        """The main methods come first in the budget."""
        runs, local = self._analysis.runs, self._local
        if not runs or local.regime.iteration is None:
            return runs
        if self._complete:
            return {**runs, local.base: self._confirmed(runs[local.base])}
        main = [local.base, *local.unrated, *map(local.named, ("aa10", "saa1"))]
        main += [*local.regime.others, *map(local.named, ("nesterov", "ngmres20", "sor", "saa2")), "hals"]
        left, taken = RUNS_EFFORT, {}
        for name in dict.fromkeys(name for name in (*main, *runs) if name in runs):
            reference = self._analysis._references.get(name)
            rate, (method, options) = self.rates.get(reference or name), self._analysis._studied(name, {})
            cost, is_known = self._analysis._iteration.step_effort * method.cost, name not in self._skipped_rates
            allowed = HEADLINE_EFFORT if name == local.base else left
            if rate is None or (is_known and cost * self._expected_iterations(name, rate) <= allowed):
                taken[name] = runs[name]
                left -= min(cost * taken[name].total_iterations, RUNS_EFFORT / 2 if name == local.base else left)
            else:
                options |= {} if reference else rate.options
                taken[name] = not_run(rate.rho, options, _LEFT_OUT.format("run", "runs"), reference)
        taken[local.base] = self._confirmed(taken[local.base])
        return {name: taken[name] for name in runs}

    def _confirmed(self, run: MeasuredRun) -> MeasuredRun:
        """The run of the base map, with a measured rate even if a run from a random start is too long to wait for.

        An error that lies along the slowest direction from the start falls at the asymptotic rate at once, so a short
        real run shows that rate.
        """
        near, iteration = self._analysis._neighbourhood, self._analysis._iteration
        if run.measured is not None or run.diverges or near is None or (slowest := near.slowest) is None:
            return run
        steps = int(min(_SHORT_RUN, HEADLINE_EFFORT / 2 / max(iteration.step_effort, 1e-9)))
        if steps < _FEWEST_STEPS or not _SLOW < iteration.spectrum.rho < 1:
            return run
        method = self._analysis._studied(self._local.base, {})[0]
        if not run.iterations:  # the other methods are drawn and timed against a run from an ordinary start
            run = replace(run, history=near.run(method, 0, steps))
        along = replace(near, project=lambda _: slowest.copy())
        if (rho := steady_factor(along.run(method, 0, steps).gradient_norm)) is None:
            return run
        return replace(run, measured=rho, note="from a start along the slowest direction, to keep the run short")

    def _expected_iterations(self, name: str, rate: Rate) -> float:
        if name in self.rates and (near := self._analysis._neighbourhood):
            return near.expected_iterations(rate)
        median = (forecast := self.forecast(name)) and forecast.median
        return 3 * min(1000, 2 * median if median else 20 + 15 * (rate.iterations_per_digit or 0))

    def family(self, name: str) -> tuple[type, type | None]:
        """What methods have in common if their steps take about the same time."""
        method = self._local.method(name)
        return type(getattr(method, "base", method)), type(method) if method.cost > 1 else None

    def residuals(self, name: str, steps: int) -> NDArray:
        """|x - q(x)| along a real run from so close that it is linear, relative to the start's."""
        if (near := self._analysis._neighbourhood) is None:
            return np.empty(0)
        start, method = replace(near, radius=min(near.radius, 1e-6)).start(0), self._analysis._studied(name, {})[0]
        base: Any = method.base_map
        norms = [np.linalg.norm(p.x - base(p).x) for p in chain([start], islice(method.iterates(start), steps))]
        return np.array(norms) / norms[0]
