"""Optimal coefficients for a stationary method that was given none."""

from cpanalysis.display.displayed import Progress
from cpanalysis.fitting.locate import locate
from cpanalysis.fitting.posing import Posed
from cpanalysis.linear.local import LocalModel
from cpsolvers import Method, Stationary, Status
from cpsolvers.engine import configure


def tuned(
    posed: Posed, name: str, method: Stationary, seed: int | None, progress: Progress | None
) -> tuple[Method, str]:
    """The method with its coefficients, and a note that says so. They depend on x*, so that is found first."""
    run, point, _ = locate(posed._replace(problem=posed.problem.fresh()), seed, 2000, progress)
    local = LocalModel(point, diverged=run.status is Status.DIVERGED)
    if local.rates is None:
        raise ValueError(
            f"method {name!r} needs `beta`: no optimal value exists here, as the point that `auto` finds from this "
            f"start is no proper minimum ({local.kind})"
        )
    options = local.rates.rate(name, method, {}).options
    note = f"Tuned to {options} at the minimum that `auto` finds from this start; that work is not counted."
    return configure(method, name, options), note
