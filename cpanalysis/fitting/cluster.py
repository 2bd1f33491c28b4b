"""Independent runs, one after another or spread over a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from cpanalysis.display.displayed import Progress
from cpanalysis.fitting.posing import Posed
from cpanalysis.fitting.run import Run
from cpsolvers import Status
from cpsolvers.engine import positive_integer


def run_all(jobs: Sequence[tuple[Posed, Callable[[Posed], Run]]], client: Any, progress: Progress | None) -> list[Run]:
    """Each job's result, in order. After Ctrl-C, those of the jobs up to there.

    With a client, each tensor in memory goes to the workers once and the jobs run there side by side. A chunked
    tensor is spread over the cluster already, so its jobs take turns.
    """
    results: list[Run] = []
    futures = []
    if client is not None and not any(posed.problem.data.is_chunked for posed, _ in jobs):
        from dask import delayed

        # As tasks rather than scattered data, tensors are sent again if the worker that has them is lost.
        tensors = {id(posed): posed for posed, _ in jobs}
        sent = {key: delayed(_Parcel(posed), traverse=False) for key, posed in tensors.items()}
        futures = client.compute([delayed(_run)(sent[id(posed)], _Parcel(job)) for posed, job in jobs])
    try:
        for number, (posed, job) in enumerate(jobs):
            if progress is not None:
                progress(f"run {number + 1} of {len(jobs)}")
            results.append(futures[number].result() if futures else _run(_Parcel(posed), _Parcel(job)))
            if results[-1].status is Status.INTERRUPTED:
                break
    except KeyboardInterrupt:
        if not results:
            raise
    return results


class _Parcel:
    """Keeps Dask from taking its content apart in search of tasks."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _run(posed: _Parcel, job: _Parcel) -> Any:
    return job.content(posed.content)


@contextmanager
def cluster(workers: int | None = None, scheduler: str | None = None) -> Iterator[Any]:
    """A Dask client for `workers` new processes on loopback, or for a running `scheduler`. With neither, None."""
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and scheduler is not None:
        raise ValueError("give either --workers or --scheduler, not both")
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("a cluster needs Dask: install the extra, cpanalysis[dask]") from None
    if scheduler is None:
        count = positive_integer(workers, "workers")
        client = Client(n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    else:
        try:
            client = Client(scheduler, timeout=10)
        except (OSError, ValueError) as error:
            raise ValueError(f"cannot reach a Dask scheduler at {scheduler!r}: {error}") from None
    with client:
        yield client
