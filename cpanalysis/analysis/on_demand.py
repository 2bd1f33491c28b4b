"""A table whose entries are computed when they are first read."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar

from cpsolvers.engine import slab_threads

T = TypeVar("T")


class OnDemand(Mapping[str, T]):
    """A mapping with known keys whose values are computed when first read."""

    def __init__(self, keys: Iterable[str], compute: Callable[[str], T]) -> None:
        self._keys, self._compute = tuple(keys), compute
        self._values: dict[str, T] = {}

    def __getitem__(self, key: str) -> T:
        if key not in self:
            raise KeyError(key)
        if key not in self._values:
            with slab_threads():  # the matrices of an analysis are too small for threads inside BLAS to pay
                self._values[key] = self._compute(key)
        return self._values[key]

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __repr__(self) -> str:
        return repr(dict(self))
