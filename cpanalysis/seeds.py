"""From a user's seed to random streams."""

from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from cpanalysis.limits import LimitError
from cpsolvers.engine import positive_integer, random_stream

MAX_STARTS = 10_000


def checked_starts(starts: object) -> int:
    if (count := positive_integer(starts, "starts")) > MAX_STARTS:
        raise LimitError(f"{count} starts are more than the limit of {MAX_STARTS}")
    return count


def generator(seed: object) -> np.random.Generator:
    if seed is not None and not (isinstance(seed, Integral) and int(seed) >= 0):
        raise ValueError(f"seed must be an integer, zero or more, not {seed!r}")
    return random_stream(None if seed is None else int(seed))


def start_seeds(seed: int | None, starts: int) -> range:
    """Consecutive seeds, so that `fit` can repeat any one start."""
    drawn = int(generator(seed).integers(2**31))
    first = drawn if seed is None else int(seed)
    return range(first, first + checked_starts(starts))


def random_error(size: int, seed: int | None, *stream: int) -> NDArray:
    """A standard normal vector. Each `stream` of numbers gives one of its own."""
    return np.random.default_rng(None if seed is None else [seed, *stream]).standard_normal(size)
