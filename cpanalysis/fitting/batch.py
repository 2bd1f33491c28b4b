"""Independent runs, one after another or spread over a Dask cluster."""

import pickle
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count, takewhile
from typing import Any

from cpanalysis.display.displayed import Progress
from cpanalysis.fitting.checkpoint import Checkpoint
from cpanalysis.fitting.run import Run
from cpanalysis.fitting.setup import FitSetup
from cpsolvers import Status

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
