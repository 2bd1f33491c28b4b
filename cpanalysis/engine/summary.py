"""The part of a study that a summary can afford: what is printed, written as JSON, and plotted.

Budgets are counted in the units of `Problem.effort`, about a second of one core each. They never read the clock, so
the same input always gets the same summary. What is left out keeps its key, with a note.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.forecast import FORECAST_STREAM, Forecast, linear_curves, residual_curve
from cpanalysis.engine.rates import Rate
from cpanalysis.engine.runs import DIGITS, MeasuredRun, Neighbourhood, not_run
from cpanalysis.engine.spectra import Field
from cpanalysis.engine.study import Study
from cpsolvers.engine import LinearPoint

T = TypeVar("T")

RUNS_BUDGET = 3.0
"""What the runs may cost together."""
BASE_RUN_BUDGET = 3.0
"""What the run of the base map may cost, which confirms rho. A dearer one gives way to a short run."""
FORECASTS_BUDGET = 1.5
"""What the products that prepare the starts of the forecasts may cost."""

# The accelerators whose runs come first in the budget, and those that follow the other libraries' base maps.
_FIRST_RUNS = ("aa10", "saa1")
_NEXT_RUNS = ("nesterov", "ngmres20", "sor", "saa2")

# The sharp bound on GMRES is given for so many steps. It takes some 1600 products, so these must be cheap.
_BOUND_STEPS = 40
_BOUND_PRODUCT = 2e-3

# A forecast has so many starts if it can afford them. Fewer than the fewest give no 10% and 90% points.
_MOST_STARTS = 12
_FEWEST_STARTS = 5
# The products that it typically takes to prepare a start, and the iterations that one method's starts may take in all.
_PRODUCTS_PER_START = 60
_FORECAST_ITERATIONS = 2000
# A start of a forecast has fallen short after this multiple of its expected iterations.
_PATIENCE = 10

# A run along the slowest direction has at most and at least so many steps.
_LONGEST_SHORT_RUN = 300
_SHORTEST_RUN = 12
# With a smaller factor an ordinary run is short already, so that its length is not why it shows no rate.
_SLOW = 0.5
# So close to x*, a real run is linear to the accuracy of a plot.
_LINEAR_RADIUS = 1e-6


def _left_out(verb: str, attribute: str) -> str:
    return f"not {verb}, to save time: use --all-runs, or read a.{attribute}[name] in Python"


class Summary:
    """The rates, bounds, forecasts and runs within the budgets. If it is `complete`, only forecasts have a budget."""

    def __init__(self, study: Study, complete: bool) -> None:
        self._study = study
        self._parts = study.parts
        self._complete = complete

    def _entry(self, table: str, name: str, compute: Callable[[], T], stand_in: Callable[[str], T]) -> T:
        """An entry of a table or, if it is left out, what `stand_in` makes of the reason."""
        key = f"{table}.{name}"
        found = self._parts.attempt(key, compute)
        return stand_in(self._parts.left_out[key]) if found is None else found

    @property
    def _is_brief(self) -> bool:
        """Whether products with q' are too dear for anything that needs thousands of them."""
        iteration = self._study.regime.iteration
        return not self._complete and iteration is not None and iteration.is_dear

    @property
    def _product_effort(self) -> float | None:
        """That of a product with q', or None if there is none or it would call the user's function."""
        iteration = self._study.regime.iteration
        return iteration.product_effort if iteration and iteration.has_jacobian else None

    # Rates and bounds

    @cached_property
    def rates(self) -> Mapping[str, Rate]:
        return {name: self._rate(name) for name in self._study.rates}

    @property
    def others(self) -> Mapping[str, Rate]:
        """The rates of the other base maps that people run on this problem, unless they are dear."""
        return {name: self._rate(name) for name in self._study.regime.others}

    def _rate(self, name: str) -> Rate:
        if self._skips_rate(name):
            return Rate(name, None, note=_left_out("computed", "rates"))
        return self._entry(
            "rates", name, lambda: self._study.rates[name], lambda why: Rate(name, None, note=f"No rate: {why}.")
        )

    def _skips_rate(self, name: str) -> bool:
        regime = self._study.regime
        if not self._is_brief or name not in regime.runnable:
            return False
        return name in regime.others or self._study.fixed.method(name).needs_whole_spectrum

    @property
    def field_of_values(self) -> Mapping[str, Field]:
        if not self._is_brief:
            return {name: self._field(name) for name in self._study.fields}
        note = f"It was {_left_out('computed', 'field_of_values')}."
        return dict.fromkeys(self._study.fields, Field(note=note))

    def _field(self, name: str) -> Field:
        return self._entry(
            "field_of_values", name, lambda: self._study.fields[name], lambda why: Field(note=f"It is left out: {why}.")
        )

    @cached_property
    def gmres_bound(self) -> NDArray | None:
        if self._product_effort is None or self._product_effort >= _BOUND_PRODUCT or not self._study.fields:
            return None
        compute = partial(self._study.iteration.gmres_bound, _BOUND_STEPS)
        return self._parts.attempt("gmres_bound", compute, doing="bound on GMRES")

    # Forecasts

    @property
    def has_forecasts(self) -> bool:
        return self._product_effort is not None and self._neighbourhood is not None

    @property
    def forecasts(self) -> dict[str, Forecast | None]:
        """For the adaptive methods that are run, from starts like theirs, and for the gradient."""
        if not self.has_forecasts:
            return {}
        self._study.report("forecasts")
        return {name: self.forecast(name) for name in self._study.references}

    def forecast(self, name: str) -> Forecast | None:
        """One such forecast, or None if it would cost too much or most of its starts fall short."""
        return self._parts.attempt(f"forecasts.{name}", partial(self._affordable_forecast, name))

    def _affordable_forecast(self, name: str) -> Forecast | None:
        study = self._study
        method, options = study.studied(name)
        # A window of m is about m times as quick as the best stationary method with one stored iterate.
        steps_per_digit = study.rates[study.fixed.named("saa1")].iterations_per_digit or 0
        expected = 10 + DIGITS * steps_per_digit / max(getattr(method, "window", 1), 1)
        # The windows that only a plot shows are many, so each of them gets the fewest starts.
        wanted = _MOST_STARTS if name in study.references else _FEWEST_STARTS
        count = min(wanted, int(_FORECAST_ITERATIONS / expected))
        if count < _FEWEST_STARTS or not self._linear_starts:
            return None
        curves = linear_curves(method, self._linear_starts[:count], DIGITS, "gradient", int(_PATIENCE * expected))
        found = Forecast(name, options, DIGITS, "gradient", curves)
        return None if found.median is None else found

    @cached_property
    def _linear_starts(self) -> list[LinearPoint]:
        near = self._study.neighbourhood
        if near is None or not self._product_effort:
            return []
        count = min(_MOST_STARTS, int(FORECASTS_BUDGET / (_PRODUCTS_PER_START * self._product_effort)))
        if count < _FEWEST_STARTS:
            return []
        errors = np.array([near.direction(number, FORECAST_STREAM) for number in range(count)])
        return self._study.iteration.linear_starts(errors)

    # Real runs

    @cached_property
    def runs(self) -> Mapping[str, MeasuredRun]:
        study = self._study
        near = self._neighbourhood
        if near is None:
            return {}
        if study.regime.iteration is None:
            return {name: self._run(name) for name in study.runs}
        runs = {name: self._run(name) for name in study.runs} if self._complete else self._affordable_runs(near)
        base = study.fixed.base
        confirm = partial(self._with_a_factor, runs[base], near)
        runs[base] = self._parts.attempt(f"runs.{base}", confirm, given="with a factor") or runs[base]
        return {name: runs[name] for name in study.runs}

    @property
    def _neighbourhood(self) -> Neighbourhood | None:
        return self._parts.attempt("runs", lambda: self._study.neighbourhood, always=True)

    def _run(self, name: str) -> MeasuredRun:
        return self._entry(
            "runs", name, lambda: self._study.runs[name], lambda why: self._not_run(name, f"not run: {why}")
        )

    def _not_run(self, name: str, note: str) -> MeasuredRun:
        _, options = self._study.studied(name)
        reference = self._study.references.get(name)
        rate = self.rates.get(reference or name)
        if rate is None:
            return not_run(None, options, note)
        return not_run(rate.rho, options if reference else options | rate.options, note, reference)

    def _affordable_runs(self, near: Neighbourhood) -> dict[str, MeasuredRun]:
        """Each run in turn, if what is left of the budget covers it."""
        study = self._study
        budget_left = RUNS_BUDGET
        runs = {}
        for name in self._by_priority():
            method, _ = study.studied(name)
            reference = study.references.get(name)
            rate = self.rates.get(reference or name)
            step_effort = study.iteration.step_effort * method.cost
            is_base = name == study.fixed.base
            allowed = BASE_RUN_BUDGET if is_base else budget_left
            if rate is None or (not self._skips_rate(name) and step_effort * self._length(name, rate, near) <= allowed):
                runs[name] = self._run(name)
                # The base map's run has a budget of its own, so it takes at most half of the shared one.
                most_charged = RUNS_BUDGET / 2 if is_base else budget_left
                budget_left -= min(step_effort * runs[name].total_iterations, most_charged)
            else:
                runs[name] = self._not_run(name, _left_out("run", "runs"))
        return runs

    def _by_priority(self) -> list[str]:
        study = self._study
        fixed = study.fixed
        first = [fixed.base, *fixed.unrated, *map(fixed.named, _FIRST_RUNS)]
        later = [*study.regime.others, *map(fixed.named, _NEXT_RUNS), "hals"]
        return [name for name in dict.fromkeys([*first, *later, *study.runs]) if name in study.runs]

    def _length(self, name: str, rate: Rate, near: Neighbourhood) -> float:
        """About the iterations that a method's runs take."""
        if name in self.rates:
            return near.stationary_iterations(rate)
        forecast = self.forecast(name)
        return near.adaptive_iterations(rate, forecast.median if forecast else None)

    def _with_a_factor(self, run: MeasuredRun, near: Neighbourhood) -> MeasuredRun:
        """The run of the base map, with a measured rate even if a run from a random start is too long to wait for."""
        if run.measured is not None or run.diverges or near.slowest is None:
            return run
        iteration = self._study.iteration
        steps = _LONGEST_SHORT_RUN
        if iteration.step_effort:  # Two runs share the budget.
            steps = min(steps, int(BASE_RUN_BUDGET / 2 / iteration.step_effort))
        if steps < _SHORTEST_RUN or not _SLOW < iteration.spectrum.rho < 1:
            return run
        method, _ = self._study.studied(self._study.fixed.base)
        if not run.iterations:  # The other methods are drawn and costed against a run from an ordinary start.
            run = near.glimpse(method, run.options, run.note, run.predicted, steps)
        factor = near.factor_along_slowest(method, steps)
        if factor is None:
            return run
        return replace(run, measured=factor, note="from a start along the slowest direction, to keep the run short")

    def family(self, name: str) -> tuple[type, type | None]:
        """What methods have in common if their steps take about the same work."""
        method = self._study.fixed.method(name)
        accelerator = type(method) if method.cost > 1 else None
        return type(getattr(method, "base", method)), accelerator

    def residuals(self, name: str, steps: int) -> NDArray:
        """|x - q(x)| along a real run from so close that it is linear, relative to the start's."""
        near = self._study.neighbourhood
        if near is None:
            return np.empty(0)
        start = replace(near, radius=min(near.radius, _LINEAR_RADIUS)).start(0)
        method, _ = self._study.studied(name)
        return residual_curve(method, start, steps)
