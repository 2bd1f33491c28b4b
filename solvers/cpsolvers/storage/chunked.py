"""A tensor in the chunks of a Dask array. Chunks stay where they are; factors and contractions travel."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise
from math import hypot
from typing import Any, Self

import dask
import numpy as np

from cpsolvers.arrays import Array, Factors, Modes
from cpsolvers.storage.dense import DenseStore
from cpsolvers.storage.store import Partial, Reading, Survey

_Region = tuple[slice, ...]

# A tensor is kept on the workers if it needs at most this share of their memory. Dask starts to spill at 0.6.
_RESIDENT_SHARE = 0.3
_FAN_IN = 8
# What the scheduler spends on a task, in flops.
_TASK_COST = 2e7


class ChunkedStore:
    """A Dask array with any chunking. Each chunk is handled by the dense kernels, on the worker that has it."""

    def __init__(self, array: Any, reading: Reading = Reading.AS_IT_IS) -> None:
        self.shape, self.dtype = tuple(array.shape), array.dtype
        self.layout = tuple(range(array.ndim))
        self.partial_limit = min(0.02 * array.size, 4e6)
        self._array = array.persist() if not reading and _fits_on_cluster(array.nbytes) else array
        self._reading = reading
        self.chunks = self._array.to_delayed()

    def _regions(self) -> Iterator[tuple[Any, _Region]]:
        edges = [[slice(*pair) for pair in pairwise(accumulate(c, initial=0))] for c in self._array.chunks]
        for index in np.ndindex(self.chunks.shape):
            region = tuple(edges[mode][k] for mode, k in enumerate(index))
            if all(part.stop > part.start for part in region):
                yield self.chunks[index], region

    def _task(self, chunk: Any, work: Callable[..., Any], *arguments: Any) -> Any:
        return dask.delayed(_on_chunk)(chunk, _Job(self._reading, work, arguments))

    def pass_cost(self, rank: int) -> float:
        return self._array.size * (8 + rank) + _TASK_COST * (10 + self.chunks.size)

    @property
    def array(self) -> Any:
        return self._array

    def take(self, mode: int, indices: Array) -> Any:
        return self._array[(slice(None),) * mode + (indices,)]

    def survey(self) -> Survey:
        parts = dask.compute(*(self._task(chunk, DenseStore.survey) for chunk, _ in self._regions()))
        norm = hypot(*(part.norm for part in parts))
        return Survey(norm, sum(part.missing for part in parts), self._first([part.first_infinite for part in parts]))

    def first_negative(self) -> tuple[int, ...] | None:
        return self._first(
            dask.compute(*(self._task(chunk, DenseStore.first_negative) for chunk, _ in self._regions()))
        )

    def _first(self, found: Sequence[tuple[int, ...] | None]) -> tuple[int, ...] | None:
        """The least index in the whole array, from one in each chunk."""
        pairs = ((index, region) for index, (_, region) in zip(found, self._regions()) if index is not None)
        return min((tuple(i + edge.start for i, edge in zip(*pair)) for pair in pairs), default=None)

    def read_as(self, reading: Reading) -> Self:
        return type(self)(self._array, reading)

    def contract(self, factors: Factors, keep: Modes, scale: float) -> Partial:
        tasks = [
            (self._task(chunk, _contract, _restricted(factors, region), keep, scale), region)
            for chunk, region in self._regions()
        ]
        shape = (len(factors[0]), *(self.shape[mode] for mode in keep))
        values = np.empty(shape, np.result_type(*factors))
        for place, total in _sums_by_region(tasks, keep):
            values[:, *(place[mode] for mode in keep)] = total
        return Partial(values, keep)

    def multiply(self, matrices: Sequence[Array | None], scale: float) -> Array:
        tasks = [
            (self._task(chunk, DenseStore.multiply, _restricted(matrices, region), scale), region)
            for chunk, region in self._regions()
        ]
        shape = [size if matrix is None else len(matrix) for size, matrix in zip(self.shape, matrices)]
        product = np.empty(shape, np.result_type(self.dtype, *(m for m in matrices if m is not None)))
        for place, total in _sums_by_region(tasks, tuple(n for n in self.layout if matrices[n] is None)):
            product[tuple(place.get(mode, slice(None)) for mode in self.layout)] = total
        return product

    def squared_residual(self, factors: Factors, scale: float) -> float:
        tasks = [
            self._task(chunk, DenseStore.squared_residual, _restricted(factors, region), scale)
            for chunk, region in self._regions()
        ]
        return float(_tree_sum(tasks).compute())


class _Job:
    """The work for one chunk, in an object that Dask does not search for further tasks."""

    def __init__(self, reading: Reading, work: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.reading, self.work, self.arguments = reading, work, arguments


def _on_chunk(chunk: Array, job: _Job) -> Any:
    return job.work(DenseStore(chunk, job.reading), *job.arguments)


def _contract(store: DenseStore, factors: Factors, keep: Modes, scale: float) -> Array:
    return store.contract(factors, keep, scale).reduced(factors, keep)


def _restricted(matrices: Sequence[Array | None], region: _Region) -> list[Array | None]:
    return [None if m is None else np.ascontiguousarray(m[:, part]) for m, part in zip(matrices, region)]


def _sums_by_region(tasks: Sequence[tuple[Any, _Region]], kept: Modes) -> list[tuple[dict[int, slice], Array]]:
    """Sum, on the workers and in a fixed order, the results of chunks that share a region of the kept modes."""
    groups = defaultdict(list)
    for task, region in tasks:
        groups[tuple((region[mode].start, region[mode].stop) for mode in kept)].append(task)
    sums = dask.compute(*map(_tree_sum, groups.values()), optimize_graph=False)
    return [({n: slice(*edge) for n, edge in zip(kept, key)}, total) for key, total in zip(groups, sums)]


def _tree_sum(tasks: list[Any]) -> Any:
    while len(tasks) > 1:
        tasks = [dask.delayed(sum)(tasks[k : k + _FAN_IN]) for k in range(0, len(tasks), _FAN_IN)]
    return tasks[0]


def _fits_on_cluster(nbytes: int) -> bool:
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if client is None or not hasattr(client, "scheduler_info"):
        return False
    workers = client.sync(client.scheduler.identity)["workers"].values()
    return nbytes <= _RESIDENT_SHARE * sum(worker["memory_limit"] or np.inf for worker in workers)
