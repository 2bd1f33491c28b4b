"""`multistart`: one method from many starts, and the distinct minima that it finds."""

from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any

from cpanalysis.display.displayed import Displayed, Progress
from cpanalysis.display.fits import multistart_sections
from cpanalysis.fitting.batch import run_all
from cpanalysis.fitting.checkpoint import Checkpoint, Destination
from cpanalysis.fitting.fit import run_method
from cpanalysis.fitting.minima import Minimum, distinct_minima
from cpanalysis.fitting.run import Run
from cpanalysis.fitting.seeds import start_seeds
from cpanalysis.fitting.setup import Modes, require_applicable, set_up
from cpsolvers import BlockTerms, Method, Status
from cpsolvers.engine import Stopping, make_method


@dataclass(frozen=True, repr=False)
class Multistart(Displayed):
    """Run k started from `seed + k`. After Ctrl-C on a cluster, `runs` are those that had got anywhere, in order."""

    runs: list[Run]
    minima: list[Minimum]
    """By rising objective. Runs that did not converge belong to none."""
    interrupted: bool = False

    _sections = staticmethod(multistart_sections)

    @property
    def best(self) -> Run:
        """The lowest minimum or, if no run converged, the run of least error."""
        return self.minima[0].run if self.minima else min(self.runs, key=lambda run: run.objective)

    def to_dict(self) -> dict[str, Any]:
        """The best run's fields, and what the other starts found."""
        return self.best.to_dict() | {
            "interrupted": self.interrupted,
            "minima": [{"relative_error": m.run.relative_error, "starts": m.starts} for m in self.minima],
            "starts": [{"status": str(run.status), "relative_error": run.relative_error} for run in self.runs],
        }

    def __repr__(self) -> str:
        return f"Multistart({len(self.runs)} starts, {len(self.minima)} minima, best {self.best!r})"


def multistart(
    tensor: Any,
    rank: int | BlockTerms | None,
    starts: int = 10,
    method: str | Method = "auto",
    init: str = "random",
    seed: int | None = 0,
    tol: float = 1e-10,
    max_iter: int = 10_000,
    *,
    mask: Any = None,
    nonnegative: Modes = False,
    ridge: float = 0.0,
    max_time: float = inf,
    client: Any = None,
    progress: Progress | None = None,
    checkpoint: Destination | None = None,
    checkpoint_every: float = 30.0,
    **options: Any,
) -> Multistart:
    """Fit from several starts, side by side if a Dask `client` is given. Other arguments are those of `fit`."""
    chosen, stopping, seeds = (
        make_method(method, **options),
        Stopping(tol, max_iter, max_time),
        start_seeds(seed, starts),
    )
    keeper = Checkpoint.to(checkpoint, checkpoint_every)
    setup = set_up(tensor, rank, init, mask, nonnegative, ridge)
    require_applicable(chosen, str(method), setup.problem)
    if not isinstance(setup.init, str):
        raise ValueError("several starts need a kind of start for init, such as 'random', not one model")
    job = partial(run_method, name=str(method), method=chosen, stopping=stopping)
    runs = run_all([(setup, partial(job, seed=each)) for each in seeds], client, progress, keeper, salvage=True)
    return Multistart(
        runs,
        distinct_minima(runs, setup.problem.data.scale),
        len(runs) < starts or any(run.status is Status.INTERRUPTED for run in runs),
    )
