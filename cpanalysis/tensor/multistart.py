"""Independent runs, one after another or spread over a Dask cluster.

`multistart`: one method from many starts, and the distinct minima that it finds.
"""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count, takewhile
from math import inf
from typing import Any

from cpanalysis.results import Progress, Result
from cpanalysis.seeds import start_seeds
from cpanalysis.tensor.fit import Checkpoint, Destination, method_for, run_method
from cpanalysis.tensor.posing import FitSetup, Modes, SomeModes, require_applicable, set_up
from cpanalysis.tensor.run import Run
from cpanalysis.tensor.search import Minimum, distinct_minima
from cpsolvers import BlockTerms, Method, Status
from cpsolvers.engine import Stopping

Job = tuple[FitSetup, Callable[..., Run]]
"""A problem, and the function that runs on it, which also takes a `checkpoint`."""

# How often a worker sends its best iterate, and how often the client looks.
_NEWS_EVERY, _POLL_EVERY = 1.0, 0.2


def run_all(
    jobs: Sequence[Job],
    client: Any,
    progress: Progress | None,
    checkpoint: Checkpoint | None = None,
    *,
    salvage: bool = False,
) -> list[Run]:
    """Each job's result, in order. After Ctrl-C, those of the jobs up to there or, to `salvage`, all that there are.

    With a client, each tensor in memory goes to the workers once and the jobs run there side by side. A chunked
    tensor is spread over the cluster already, so its jobs take turns.
    """
    runs: dict[int, Run] = {}
    report = progress or (lambda text: None)
    try:
        if client is None or any(setup.problem.data.is_chunked for setup, _ in jobs):
            _in_turn(jobs, runs, report, checkpoint)
        else:
            _side_by_side(jobs, runs, report, checkpoint, client, salvage)
    except KeyboardInterrupt:
        if not (runs if salvage else 0 in runs):
            raise
    return [runs[number] for number in (sorted(runs) if salvage else takewhile(runs.__contains__, count()))]


def _in_turn(jobs: Sequence[Job], runs: dict[int, Run], report: Progress, checkpoint: Checkpoint | None) -> None:
    for number, (setup, job) in enumerate(jobs):
        report(f"run {number + 1} of {len(jobs)}")
        runs[number] = job(setup, checkpoint=checkpoint)
        if runs[number].status is Status.INTERRUPTED:
            return


def _side_by_side(
    jobs: Sequence[Job],
    runs: dict[int, Run],
    report: Progress,
    checkpoint: Checkpoint | None,
    client: Any,
    salvage: bool,
) -> None:
    """Workers send their best iterates as they go, so that nothing has to be asked of them after Ctrl-C."""
    from dask import delayed
    from distributed import Queue, wait

    news = Queue(client=client) if salvage else None
    # As tasks rather than scattered data, tensors are sent again if the worker that has them is lost.
    tensors = {id(setup): setup for setup, _ in jobs}
    sent = {key: delayed(_Parcel(setup), traverse=False) for key, setup in tensors.items()}
    tasks = [delayed(_run)(sent[id(setup)], _Parcel((job, number, news))) for number, (setup, job) in enumerate(jobs)]
    pending = {future: number for number, future in enumerate(client.compute(tasks))}
    while pending:
        report(f"{len(jobs) - len(pending)} of {len(jobs)} runs are done")
        try:
            done = wait(list(pending), _POLL_EVERY, "FIRST_COMPLETED").done
        except TimeoutError:
            done = []
        fresh = dict(map(pickle.loads, news.get(batch=True) if news else ()))
        fresh = {number: run for number, run in fresh.items() if number in pending.values()}
        runs |= (fresh := fresh | {pending.pop(future): future.result() for future in done})
        if checkpoint is not None:
            for run in fresh.values():
                checkpoint.offer(run)


class _Parcel:
    """Keeps Dask from taking its content apart in search of tasks."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _run(setup: _Parcel, work: _Parcel) -> Any:
    job, number, news = work.content
    return job(setup.content, checkpoint=news and Checkpoint(partial(_send, news, number), _NEWS_EVERY))


def _send(news: Any, number: int, run: Run) -> None:
    news.put(pickle.dumps((number, run)))


@dataclass(frozen=True, repr=False)
class Multistart(Result):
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
