"""The data seam: all that solvers and analyses may ask of the array that holds a tensor."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from cpsolvers.arrays import Array, Factors, Modes
from cpsolvers.storage.kernels import reduce_axis


class Partial(NamedTuple):
    """A tensor contracted, for each component, with the conjugate factors of every mode but `modes`.

    `values` has the component as its first axis, then one axis for each of `modes`, in that order.
    """

    values: Array
    modes: Modes

    def reduced(self, factors: Factors, keep: Modes) -> Array:
        """Contract further, until only the modes in `keep` are left, and put those in that order."""
        values, (steps, axes) = self.values, _reduction(self.modes, keep)
        for axis, mode in steps:
            values = reduce_axis(values, axis, factors[mode].conj())
        return values if axes is None else values.transpose(axes)


@cache
def _reduction(modes: Modes, keep: Modes) -> tuple[list[tuple[int, int]], Modes | None]:
    """The axes to contract, each with its mode, and any transposition after. Outer axes are quick, so they go first."""
    steps = []
    while len(modes) > len(keep):
        axis = len(modes) - 1 if modes[-1] not in keep else next(k for k, mode in enumerate(modes) if mode not in keep)
        steps.append((axis, modes[axis]))
        modes = modes[:axis] + modes[axis + 1 :]
    return steps, None if modes == keep else (0, *(1 + modes.index(mode) for mode in keep))


@dataclass(frozen=True)
class Survey:
    """What one look at all the entries finds: the norm of those present, and what is wrong with the rest."""

    norm: float
    missing: int = 0
    first_infinite: tuple[int, ...] | None = None


class Reading(IntEnum):
    """How a store reads its entries, among which NaN marks a missing one."""

    AS_IT_IS = 0
    ZERO_IF_MISSING = 1
    ONE_IF_OBSERVED = 2


class Store(Protocol):
    """An array, wherever it lives. Each method is one pass over it, and reads it as `array / scale`."""

    shape: tuple[int, ...]
    dtype: np.dtype
    layout: Modes
    """The modes from the slowest-running in memory to the fastest."""
    partial_limit: float
    """The number of entries above which a partial contraction is too large to keep."""

    def pass_cost(self, rank: int) -> float:
        """The flops that would take as long as a contraction at this rank."""

    @property
    def array(self) -> Any:
        """The array, of the kind that this store was made from."""

    def take(self, mode: int, indices: Array) -> Any:
        """An array, of the kind that this store was made from, of these slices."""

    def survey(self) -> Survey:
        """Scan the entries."""

    def first_negative(self) -> tuple[int, ...] | None:
        """The index of the first negative entry of a real array."""

    def read_as(self, reading: Reading) -> Self:
        """The same array, read in another way by `contract` and `multiply`."""

    def contract(self, factors: Factors, keep: Modes, scale: float) -> Partial:
        """Contract all modes but those in `keep` with the conjugate factors, component by component."""

    def multiply(self, matrices: Sequence[Array | None], scale: float) -> Array:
        """Multiply each mode by its k x I_n matrix; None leaves a mode alone."""

    def squared_residual(self, factors: Factors, scale: float) -> float:
        """The squared distance to the model over the entries that are not NaN, free of cancellation."""
