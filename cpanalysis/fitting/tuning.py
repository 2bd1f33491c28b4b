"""Optimal coefficients for a stationary method that was given none."""

from dataclasses import replace
from time import perf_counter

from cpanalysis.fitting.locate import Locator
from cpanalysis.fitting.run import Run
from cpanalysis.fitting.setup import FitSetup
from cpsolvers import Method, Stationary, Status
from cpsolvers.engine import configure
from cptheory.stationary.minimax import optimizable


def tuned(setup: FitSetup, name: str, method: Stationary, locator: Locator) -> tuple[Method, str] | Run:
    """The method with its coefficients, and a note that says so. They depend on x*, so that is found first.

    If Ctrl-C or the time limit comes before them, the result is the fit that got so far.
    """
    optimizable(f"{method.family}{method.window}")
    began = perf_counter()
    run, local, *_ = locator(setup._replace(may_be_nonnegative=False))
    status = Status.MAX_TIME if perf_counter() - began > locator.max_time else run.status
    try:
        if status not in (Status.INTERRUPTED, Status.MAX_TIME):
            if local.iteration is None:
                raise ValueError(
                    f"method {name!r} needs `beta`: no optimal value exists here, as the point that `auto` finds "
                    f"from this start is no proper minimum ({local.kind})"
                )
            options = local.rate(method, {}).options
            note = f"Tuned to {options} at the minimum that `auto` finds from this start; that work is not counted."
            return configure(method, name, options), note
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    note = f"Stopped while {name} was being tuned: this is the model that `{run.method}` had found for that."
    model = replace(run.model, metadata=run.model.metadata | {"status": str(status)})
    return replace(run, model=model, method=name, status=status, notes=(*run.notes, note))
