"""`fit`: one tensor, one method, one start."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from time import perf_counter
from typing import Any

from cpanalysis.display.displayed import Progress
from cpanalysis.fitting.checkpoint import Checkpoint, Destination
from cpanalysis.fitting.locate import Locator
from cpanalysis.fitting.run import Iterate, Run, finish, solve
from cpanalysis.fitting.setup import FitSetup, Modes, require_applicable, set_up, start_point
from cpanalysis.fitting.tuning import tuned
from cpsolvers import BlockTerms, Method, Stationary
from cpsolvers.engine import Stopping, make_method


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
        tol: Bounds the gradient norm |g| / |T|^(2 - 1/N) at balanced factors. With 0, `max_iter` iterations run.
        mask: True where an entry is observed.
        nonnegative: True, or the modes whose factors must not be negative.
        ridge: Adds ridge / 2 times the squared norms of the factors to f, for the tensor scaled to unit norm.
            Both are off by default, unless `init` is a model that remembers them.
        max_time: A limit in seconds.
        check_every: The spacing of gradient checks. Block sweeps check every second iterate, where it is free.
        callback: Called with each `Iterate`.
        progress: Called with a line of text at each iterate.
        checkpoint: A model file, or a function of a `Run`, that gets the best iterate every `checkpoint_every` seconds.
        options: Settings of the method, such as `beta`, `omega`, `alpha`, `damping` or `safeguard`.
    """
    stopping = Stopping(tol, max_iter, max_time, check_every)
    name, chosen = str(method), make_method(method, **options)
    keeper = Checkpoint.to(checkpoint, checkpoint_every)
    setup = set_up(tensor, rank, init, mask, nonnegative, ridge)
    require_applicable(chosen, name, setup.problem)
    return run_method(setup, name, chosen, seed, stopping, callback, progress, keeper)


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
    notes: tuple[str, ...] = ()
    if isinstance(method, Stationary) and method.beta is None:
        began = perf_counter()
        if isinstance(
            found := tuned(setup, name, method, Locator(seed, progress=progress, max_time=stopping.max_time)), Run
        ):
            return found
        method, notes = found[0], found[1:]
        stopping = replace(stopping, max_time=max(stopping.max_time - (perf_counter() - began), 1e-9))
    if checkpoint is not None:
        callback = checkpoint.watching(name, setup.source, callback)
    began = perf_counter()
    start = start_point(setup.problem.fresh(interior=method.is_interior), setup.init, seed)
    return finish(solve(method, start, stopping, callback, progress, began), name, setup.source, notes)[0]
