"""Threads over slabs of the tensor, in place of threads inside BLAS.

The products in a contraction are skinny, and BLAS shares them out poorly. Within `slab_threads`, BLAS runs on
one thread and `share` gives each core a slab instead. It uses as many threads as BLAS was allowed, as
does the compiled core, so OMP_NUM_THREADS and threadpoolctl keep their meaning.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from time import perf_counter

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it too)
from threadpoolctl import ThreadpoolController

from cpsolvers import compiled

# Below this many multiplications, waking a thread costs more than it saves.
_WORK_PER_THREAD = 1_200_000
_SLICES_PER_THREAD = 4
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class _State:
    lock = threading.Lock()
    owner: int | None = None
    """The thread that has limited BLAS. Only it can lift the limit: threadpoolctl may ignore any other."""
    threads = 1
    limits = ExitStack()
    began = worked = 0.0
    """When the owner took over, and the seconds of work before that."""


class _Nesting(threading.local):
    depth = 0


_nesting = _Nesting()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool per process: a forked child inherits the object but not its threads."""
    return ThreadPoolExecutor(thread_name_prefix=f"cpsolvers-{process_id}")


@contextmanager
def slab_threads() -> Iterator[None]:
    """Hand the cores from BLAS to `share`. Re-entrant, and safe in several threads at once.

    The thread that limited BLAS restores it on leaving, and one that is still at work then takes over.
    """
    _nesting.depth += 1
    try:
        if _State.owner is None:
            _take_over()
        yield
    finally:
        _nesting.depth -= 1
        if _nesting.depth == 0 and _State.owner == threading.get_ident():
            with _State.lock:
                _State.limits.close()
                _State.owner, _State.threads = None, 1
                _State.worked += perf_counter() - _State.began
            compiled.warn_if_missed(_State.worked)


def _take_over() -> None:
    with _State.lock:
        if _State.owner is None:
            _State.owner, _State.began = threading.get_ident(), perf_counter()
            _State.threads = max((lib.num_threads for lib in _blas().lib_controllers), default=0) or _allowed_threads()
            compiled.allow_threads(_State.threads)
            _State.limits.enter_context(_blas().limit(limits=1))


def _allowed_threads() -> int:
    """What the environment and the affinity allow, for a BLAS that threadpoolctl cannot ask, such as Accelerate."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    settings = (os.environ.get(name, "").partition(",")[0].strip() for name in _THREAD_VARIABLES)
    return min([cores, *(int(setting) for setting in settings if setting.isdecimal() and int(setting))])


def share(task: Callable[[slice], object], length: int, work: int) -> None:
    """Call `task` on slices that cover range(length), in parallel if `work` multiplications warrant it.

    Threads take slices as they become free, so one that wakes late or shares its core holds nobody up.
    """
    if _State.owner == threading.get_ident():  # one long fit should not keep the warning until its end
        compiled.warn_if_missed(_State.worked + perf_counter() - _State.began)
    threads = min(_State.threads, length, work // _WORK_PER_THREAD)
    if threads < 2:
        task(slice(0, length))
        return
    parts = min(length, work // _WORK_PER_THREAD, _SLICES_PER_THREAD * threads)
    slices = iter([slice(length * k // parts, length * (k + 1) // parts) for k in range(parts)])

    def take() -> None:
        with np.errstate(all="ignore"):  # the driver loop reports overflow
            for part in slices:
                task(part)

    helpers = [_pool(os.getpid()).submit(take) for _ in range(threads - 1)]
    take()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
