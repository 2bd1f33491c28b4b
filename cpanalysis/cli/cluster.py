"""The Dask cluster of a command."""

import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import active_children, resource_tracker
from pathlib import Path
from tempfile import gettempdir
from typing import Any

from cpanalysis.cli.signals import SIGNALS, shielded, was_interrupted
from cpanalysis.limits import LimitError
from cpanalysis.output import scratch_folder, writing
from cpsolvers.engine import positive_integer

MAX_WORKERS = 512


@contextmanager
def cluster(workers: int | None = None, scheduler: str | None = None) -> Iterator[Any]:
    """A Dask client for `workers` new processes on loopback, or for a running `scheduler`. With neither, None."""
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and scheduler is not None:
        raise ValueError("give either --workers or --scheduler, not both")
    if workers is not None and positive_integer(workers, "workers") > MAX_WORKERS:
        raise LimitError(f"{workers} workers are more than the limit of {MAX_WORKERS}")
    try:
        from dask import config
        from distributed import Client
    except ImportError:
        raise ValueError("a cluster needs Dask: install the extra, cpanalysis[dask]") from None
    with ExitStack() as stack:
        if scheduler is None:
            # Killed workers leave their folders behind, and clusters that share a place trip over each other's.
            place = Path(config.get("temporary-directory", None) or gettempdir())
            with writing(f"the workers' files to {place}"):
                scratch = stack.enter_context(scratch_folder(place, "cpanalysis-", is_private=True))
            stack.enter_context(config.set({"temporary-directory": str(scratch)}))
            with shielded(), _deaf_children():
                client = Client(
                    n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
                )
                stack.callback(_close, client)
        else:
            try:
                client = Client(scheduler, timeout=10)
            except (OSError, ValueError) as error:
                raise ValueError(f"cannot reach a Dask scheduler at {scheduler!r}: {error}") from None
            stack.callback(_close, client)
        yield client


@contextmanager
def _deaf_children() -> Iterator[None]:
    """Workers inherit blocked signals, so that one sent to the whole process group stops only the command."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would unblock them
    before = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _close(client: Any) -> None:
    """After a signal, our own workers are killed rather than asked: they may be in the middle of a long task."""
    with shielded():
        if was_interrupted():
            for nanny in client.cluster.workers.values() if client.cluster else ():
                nanny.close_gracefully()  # or it would start another
            _kill_children()
        with suppress(TimeoutError):
            client.close(timeout=5)
        _kill_children()


def _kill_children() -> None:
    for child in active_children():
        if child.name.startswith("Dask Worker"):
            child.kill()
