"""`multistart`: one method from many starts, and the distinct minima that it finds."""

from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any

from cpanalysis.display.displayed import Displayed, Progress
from cpanalysis.display.fits import multistart_sections
from cpanalysis.fitting.batch import run_all
from cpanalysis.fitting.checkpoint import Checkpoint, Destination
from cpanalysis.fitting.fit import method_for, run_method
from cpanalysis.fitting.minima import Minimum, distinct_minima
from cpanalysis.fitting.run import Run
from cpanalysis.fitting.seeds import start_seeds
from cpanalysis.fitting.setup import Modes, SomeModes, require_applicable, set_up
from cpsolvers import BlockTerms, Method, Status
from cpsolvers.engine import Stopping


@dataclass(frozen=True, repr=False)
class Multistart(Displayed):
    """The fits from several starts, and the distinct minima that they reached.

    Attributes:
        runs: The fits. Run k started from `seed + k`. After Ctrl-C on a cluster, only those that had made progress are
            listed.
        interrupted: Whether Ctrl-C ended the work early.

    Example:
        >>> cpa.multistart(cpa.gallery.random_cp((4, 4, 4), 1), 1, starts=2).minima[0].starts
        [0, 1]
    """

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
    init: Any = "random",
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
    client: Any = None,
    progress: Progress | None = None,
    checkpoint: Destination | None = None,
    checkpoint_every: float = 30.0,
    **options: Any,
) -> Multistart:
    """Fit from several starts, and tell the distinct minima apart.

    Args:
        tensor: As for `fit`.
        rank: The number of components, or `BlockTerms`.
        starts: The number of starts.
        method: As for `fit`.
        init: A kind of start, as for `fit`; or, with `fixed_modes`, the model that has them.
        seed: That of the first start. The next has `seed + 1`, and so on.
        tol: As for `fit`.
        max_iter: The most iterations for each start.
        mask: As for `fit`.
        nonnegative: As for `fit`.
        ridge: As for `fit`.
        weights: As for `fit`.
        loss: As for `fit`.
        center: As for `fit`.
        scale: As for `fit`.
        fixed_modes: As for `fit`.
        max_time: A limit in seconds for each start.
        client: A Dask client, on whose workers the starts run side by side.
        progress: Called with a line of text as each run begins.
        checkpoint: As for `fit`. It gets the best iterate of all the runs.
        checkpoint_every: As for `fit`.
        options: Settings of the method.

    Returns:
        The runs, their distinct minima, and the best run.

    Example:
        >>> import cpanalysis as cpa
        >>> found = cpa.multistart(cpa.gallery.random_cp((6, 5, 4), 2, noise=0.1), 2, starts=3)
        >>> len(found.runs), found.minima[0].count
        (3, 3)
    """
    chosen, stopping, seeds = (
        method_for(multistart, method, options),
        Stopping(tol, max_iter, max_time),
        start_seeds(seed, starts),
    )
    keeper = Checkpoint.to(checkpoint, checkpoint_every, tensor, mask, weights)
    setup = set_up(tensor, rank, init, mask, nonnegative, ridge, weights, loss, center, scale, fixed_modes)
    setup = setup.from_fresh_starts()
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
