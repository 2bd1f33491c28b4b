"""The best step within another library: a call of one of its functions, to paste.

The candidates, among them as a rule the user's own call, are followed from the same model. The one that first reaches
the minimum is given a tolerance that does not stop it sooner, and enough iterations.
"""

from itertools import pairwise
from math import ceil, floor, log10
from typing import NamedTuple

import numpy as np

from cpanalysis.tensor.commands import Invocation
from cpanalysis.tensor.libraries import LIBRARIES, Like
from cpanalysis.tensor.next_steps import NextStep
from cpanalysis.tensor.outlook import error_of
from cpanalysis.tensor.search import Search
from cpanalysis.tensor.stops import stop_of
from cpanalysis.tensor.trajectory import BUDGET, Trajectory, follow_run
from cpanalysis.tensor.verdict import about

# A run has arrived when its misfit exceeds that of the minimum by at most this share, so that they agree to 6 digits,
_NEAR = 1e-7
# or by this much, below which the libraries' own errors are rounding.
_LEAST_GAP = 1e-7
# A run that is not seen to arrive is advised for this share of the fall that it is seen to make.
_MOST_OF_FALL = 0.99
# Predicted counts are good to some percent, so the call allows this many times as many sweeps.
_SPARE = 1.25
# The tolerances that are tried. A smaller one would be met by rounding alone.
_TOLERANCES = tuple(float(f"1e-{digits}") for digits in range(4, 15))
# The run of each call gets this share of the work of the main one.
_RUN_SHARE = 0.4


class _Course(NamedTuple):
    """A call, the advice that leads to it, its run, and the sweep at which that reaches the minimum, if it does."""

    like: Like
    advice: str
    run: Trajectory
    arrival: int | None

    @property
    def merit(self) -> tuple[bool, float]:
        """The less the better. An arrival comes first, and without one the lower end."""
        return (True, self.run.misfit[-1]) if self.arrival is None else (False, self.arrival)


def library_step(search: Search, invocation: Invocation) -> NextStep | None:
    """For a search that has found a minimum. It is None if no call is seen to head there, or none is needed."""
    like = search.posed.like
    if like is None:
        return None
    courses = [_course(search, *call) for call in like.function.candidates(like, search.posed.problem)]
    best = min(courses, key=lambda course: course.merit)
    if best.arrival is None and not search.leads_to_result:
        return None
    count = best.run.sweeps_to_share(_MOST_OF_FALL) if best.arrival is None else best.arrival
    if not count or not best.run.fall:
        return None

    function = best.like.function
    tolerance = _tolerance(best, count)
    call = best.like.changed(**{function.tolerance: tolerance})
    limit = _rounded_up(_SPARE * count)
    start = _start_of(search, invocation)
    reason = f"Within {LIBRARIES[function.library]}, {best.advice}. {_claim(search, best, count, start)}"
    options = {"like": str(call), function.limit: limit, "misfit": best.run.misfit_after(count)}
    return NextStep(reason, _command(search, call, limit, start), options)


def _course(search: Search, like: Like, advice: str) -> _Course:
    """The run is from the balanced model, as the call will be, and no tolerance cuts it short."""
    endless = like.changed(**{like.function.tolerance: 0})
    problem = search.posed.problem
    sweep = endless.sweep(problem)
    if sweep == search.local.base_map and not problem.constraints.ridge:
        run = search.trajectory
    else:
        start = problem.balanced_point(search.departure.blocks)
        run = follow_run(search.posed, start, sweep, budget=_RUN_SHARE * BUDGET, progress=search.progress)
    least = error_of(search.run)
    worst_to_come = np.maximum.accumulate(run.misfit[::-1])[::-1]  # Lifted loadings raise the misfit again.
    return _Course(like, advice, run, run._first_at_most(worst_to_come, least + max(_NEAR * least, _LEAST_GAP)))


def _tolerance(course: _Course, count: int) -> float:
    """A tenth of the largest that lets the run make so many sweeps, to be safe; or 0, which never stops it."""
    like = course.like
    for tolerance, smaller in pairwise(_TOLERANCES):
        stop = stop_of(like.changed(**{like.function.tolerance: tolerance}), course.run._path, course.run._problem)
        if stop is None or stop >= count:
            return smaller
    return 0.0


def _rounded_up(count: float) -> int:
    """To two digits."""
    unit = 10 ** max(floor(log10(count)) - 1, 0)
    return int(ceil(count / unit) * unit)


def _start_of(search: Search, invocation: Invocation) -> str | None:
    """An expression for the model at sweep 0. On the command line there is one only if a file was given."""
    if not invocation.words:
        return "a.trajectory.model_after(0)"
    if search.given is None or "init" not in invocation.names:
        return None
    return f"cpa.load_model({invocation.names['init']!r})"


def _claim(search: Search, course: _Course, count: int, start: str | None) -> str:
    run = course.run
    origin = "your model" if search.given is not None else search.trajectory_start
    reached = f"{run.measure} {run.misfit_after(count):.6g}"
    sweeps = "1 sweep" if count == 1 else f"about {about(count)} sweeps"
    text = f"From {origin} it reaches {reached} in {sweeps}"
    if course.arrival is None:
        text += ", which is short of the minimum"
    return text if start else f"{text}, though its own start may lead elsewhere"


def _command(search: Search, call: Like, limit: int, start: str | None) -> str:
    """`tensor` stands for the data as the function takes them, and `mask` for the mask that was given."""
    function = call.function
    tensor = "tensor"
    arguments = [f"{function.limit}={limit}", *call.arguments]
    if search.posed.problem.data.missing:
        mask = "mask" if search.posed.options.mask else "~np.isnan(tensor)"
        # The first sweep of parafac reads the masked entries, so they must hold the model's values.
        tensor = f"np.where({mask}, tensor, {f'{start}.full()' if start else 0})"
        arguments.append(f"mask={mask}")
    if start:
        arguments.insert(0, f"init={start}.to_{function.library}()")
    return f"{function.path}({tensor}, {search.posed.problem.structure.rank}, {', '.join(arguments)})"
