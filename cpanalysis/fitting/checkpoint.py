"""Keeping the best iterate of a long fit from time to time, so that a kill loses little."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import inf, nan
from numbers import Real
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from cpanalysis.files import check_model_path
from cpanalysis.files.output import is_among
from cpanalysis.fitting.run import Iterate, Run, finish
from cpanalysis.source import Source
from cpsolvers import History, Status
from cpsolvers.engine import Outcome, require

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
