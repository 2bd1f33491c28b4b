"""Keeping the best iterate of a long fit from time to time, so that a kill loses little.

Optimal coefficients for a stationary method that was given none.

`fit`: one tensor, one method, one start.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from difflib import get_close_matches
from inspect import signature
from math import inf, nan
from numbers import Real
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from cpanalysis.files import check_model_path
from cpanalysis.files.output import is_among
from cpanalysis.results import Progress
from cpanalysis.source import Source
from cpanalysis.tensor.posing import FitSetup, Modes, SomeModes, require_applicable, set_up, start_point
from cpanalysis.tensor.run import Iterate, Run, finish, solve
from cpanalysis.tensor.search import Locator
from cpsolvers import BlockTerms, History, Method, Stationary, Status
from cpsolvers.engine import Outcome, Stopping, configure, make_method, require, settings_of
from cptheory.stationary.minimax import optimizable

Destination = str | PathLike[str] | Callable[[Run], object]
"""A model file, or a function that takes the run so far."""


@dataclass
class Checkpoint:
    """Hands the best fit that it has been offered to `deliver`, at most once in `every` seconds."""

    deliver: Callable[[Run], object]
    every: float

    def __post_init__(self) -> None:
        self._due, self._delivered = perf_counter() + self.every, inf
        self._best: tuple[float, Callable[[], Run]] | None = None

    @classmethod
    def to(cls, destination: Destination | None, every: float, *inputs: Any) -> "Checkpoint | None":
        """The file may be none of the `inputs`."""
        require(isinstance(every, Real) and every > 0, "checkpoint_every", "a positive number of seconds", every)
        if destination is None or callable(destination):
            return None if destination is None else cls(destination, every)
        check_model_path(destination)
        read = [Path(name).expanduser() for name in inputs if isinstance(name, str | PathLike)]
        if is_among(Path(destination).expanduser(), read):
            raise ValueError(f"the checkpoint {destination} would replace a file that the fit reads; choose another")
        return cls(lambda run: run.save(destination), every)

    def watching(
        self, method: str, source: Source | None, callback: Callable[[Iterate], object] | None
    ) -> Callable[[Iterate], None]:
        """A callback that offers each iterate, and then calls the user's own."""

        def watch(iterate: Iterate) -> None:
            self._offer(iterate._point.f, lambda: _snapshot(iterate, method, source))
            if callback is not None:
                callback(iterate)

        return watch

    def offer(self, run: Run) -> None:
        self._offer(run.objective, lambda: run)

    def _offer(self, objective: float, make: Callable[[], Run]) -> None:
        if self._best is None or objective < self._best[0]:
            self._best = objective, make
        if perf_counter() >= self._due and self._best[0] < self._delivered:
            with suppress(ValueError, OSError):  # a full disk must not end the fit: its last write will tell
                self.deliver(self._best[1]())
            self._due, self._delivered = perf_counter() + self.every, self._best[0]


def _snapshot(iterate: Iterate, method: str, source: Source | None) -> Run:
    point: Any = iterate._point
    history = History(*(np.array([value]) for value in (point.f, nan, 0.0, *point.work, point.penalty)))
    run = finish(Outcome(point, Status.INTERRUPTED, history), method, source)[0]
    run.model.metadata["iterations"] = iterate.iteration
    return run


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


def fit(
    tensor: Any,
    rank: int | BlockTerms | None = None,
    method: str | Method = "auto",
    init: Any = None,
    seed: int | None = 0,
    tol: float = 1e-10,
    max_iter: int = 10_000,
    *,
    mask: Any = None,
    nonnegative: Modes | None = None,
    ridge: float | None = None,
    weights: Any = None,
    loss: str | None = None,
    center: SomeModes | None = None,
    scale: SomeModes | None = None,
    fixed_modes: SomeModes | None = None,
    max_time: float = inf,
    check_every: int | None = None,
    callback: Callable[[Iterate], object] | None = None,
    progress: Progress | None = None,
    checkpoint: Destination | None = None,
    checkpoint_every: float = 30.0,
    **options: Any,
) -> Run:
    """Fit a CP model, or a block term model, to a tensor. Ctrl-C returns the best iterate so far.

    Args:
        tensor: An array (NumPy, masked, Dask, xarray, pyttb) or the path of a file. NaN marks a missing entry.
        rank: The number of components, or `BlockTerms`. It may be left out if `init` is a model.
        method: A name from `cpanalysis methods`, or a method made of `cpsolvers` parts.
        init: "random" (the default), "uniform", "orthogonal", "svd" or "gevd"; or a model, run or model file.
        seed: Seeds the start.
        max_iter: The most iterations.
        tol: Bounds the gradient norm |g| / |T|^(2 - 1/N) at balanced factors. With 0, `max_iter` iterations run.
        mask: True where an entry is observed.
        nonnegative: True, or the modes whose factors must not be negative.
        ridge: Adds ridge / 2 times the squared norms of the factors to f, for the tensor scaled to unit norm.
        weights: Multiply each entry's loss, so they are inverse variances. An array that broadcasts against the
            tensor, or a file; with labels, it is matched by them. A weight of 0 marks a missing entry.
        loss: "squares", or "poisson" for counts, whose model is nonnegative.
        center: The mode, or modes, across which to subtract the means of the fibres.
        scale: The mode, or modes, within which to divide each slice by its root mean square, after centring.
        fixed_modes: The modes that keep the factors of the model `init`. The others may have new slices.
            All options from `nonnegative` to here, but the weights, default to what a model `init` remembers.
        max_time: A limit in seconds.
        check_every: The spacing of gradient checks. Block sweeps check every second iterate, where it is free.
        callback: Called with each `Iterate`.
        progress: Called with a line of text at each iterate.
        checkpoint: A model file, or a function of a `Run`, that gets the best iterate from time to time.
        checkpoint_every: The seconds between those times.
        options: Settings of the method, such as `beta`, `omega`, `alpha`, `damping` or `safeguard`.

    Returns:
        The run: its model, its status, and its history.

    Example:
        >>> import cpanalysis as cpa
        >>> run = cpa.fit(cpa.gallery.random_cp((6, 5, 4), 2, noise=0.1), 2)
        >>> print(run.status, [factor.shape for factor in run.factors])
        converged [(6, 2), (5, 2), (4, 2)]

    References:
        Kolda and Bader, Tensor decompositions and applications, SIAM Review 51, 2009.
    """
    stopping = Stopping(tol, max_iter, max_time, check_every)
    name, chosen = str(method), method_for(fit, method, options)
    keeper = Checkpoint.to(checkpoint, checkpoint_every, tensor, mask, weights)
    setup = set_up(tensor, rank, init, mask, nonnegative, ridge, weights, loss, center, scale, fixed_modes)
    require_applicable(chosen, name, setup.problem)
    return run_method(setup, name, chosen, seed, stopping, callback, progress, keeper)


def method_for(entry_point: Callable[..., Any], method: str | Method, options: dict[str, Any]) -> Method:
    """An option that the method does not know may be a mistyped keyword of the function that was called."""
    keywords, settings = list(signature(entry_point).parameters)[:-1], settings_of(make_method(method))
    for option in options.keys() - settings.keys():
        if close := [name for name in get_close_matches(option, [*keywords, *settings], 1) if name in keywords]:
            raise ValueError(f"{entry_point.__name__} has no keyword or option {option!r}; did you mean {close[0]}?")
    return make_method(method, **options)


def run_method(
    setup: FitSetup,
    name: str,
    method: Method,
    seed: int | None,
    stopping: Stopping,
    callback: Callable[[Iterate], object] | None = None,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
) -> Run:
    """Run on a problem that is already checked, with its own caches and counters."""
    notes = setup.notes
    if isinstance(method, Stationary) and method.beta is None:
        began = perf_counter()
        if isinstance(
            found := tuned(setup, name, method, Locator(seed, progress=progress, max_time=stopping.max_time)), Run
        ):
            return found
        method, notes = found[0], (*notes, found[1])
        stopping = replace(stopping, max_time=max(stopping.max_time - (perf_counter() - began), 1e-9))
    if checkpoint is not None:
        callback = checkpoint.watching(name, setup.source, callback)
    began = perf_counter()
    start = start_point(setup.problem.fresh(interior=method.is_interior), setup.init, seed)
    return finish(solve(method, start, stopping, callback, progress, began), name, setup.source, notes)[0]
