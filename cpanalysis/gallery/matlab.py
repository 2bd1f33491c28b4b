"""MATLAB's `mt19937ar` stream of normal numbers, with which published test tensors can be regenerated."""

from functools import cache
from math import exp, log, sqrt

import numpy as np
from numpy.typing import NDArray

_TAIL = 3.6541528853610088
_AREA = 0.00492867323399


@cache
def _layers() -> tuple[NDArray, NDArray]:
    """The edges of the 256 layers of Marsaglia and Tsang's ziggurat, and the density at each."""
    edges = [_AREA / exp(-(_TAIL**2) / 2), _TAIL]
    while len(edges) < 256:
        edges.append(sqrt(-2 * log(exp(-(edges[-1] ** 2) / 2) + _AREA / edges[-1])))
    x = np.array([0.0, *reversed(edges)])
    return x, np.exp(-(x**2) / 2)


def matlab_normals(count: int, seed: int = 0) -> NDArray:
    """The first `count` values of MATLAB's `randn` after `RandStream('mt19937ar', 'Seed', seed)`."""
    pairs = int(1.1 * count) + 1000  # about 2% are spent on rejections
    words = np.random.RandomState(seed or 5489).randint(2**32, size=(pairs, 2), dtype=np.uint32)
    a, b = words.astype(np.int64).T
    edges, density = _layers()
    uniform = ((a >> 5) * 2**26 + (b >> 6)) / 2**53
    layer = (b >> 24) + 1
    values = ((((a >> 3) << 24) | (b & 0xFFFFFF)) * 2.0**-52 - 1) * edges[layer]
    keep = np.abs(values) <= edges[layer - 1]
    following = 0
    for k in np.flatnonzero(~keep[:-100]).tolist():
        if k < following:  # this pair was spent as a uniform number
            continue
        if (i := layer[k]) < 256:
            following = k + 2
            keep[k] = density[i] + uniform[k + 1] * (density[i - 1] - density[i]) < exp(-(values[k] ** 2) / 2)
        else:
            following = k + 3
            while -2 * log(uniform[following - 1]) <= (t := log(uniform[following - 2]) / _TAIL) ** 2:
                following += 2
            keep[k], values[k] = True, np.copysign(_TAIL - t, values[k])
        keep[k + 1 : following] = False
    return values[keep][:count]
