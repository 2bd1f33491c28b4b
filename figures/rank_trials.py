"""How often `scan_ranks` names the true rank of a synthetic tensor."""

from argparse import ArgumentParser
from collections import Counter
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

import cpanalysis as cpa
from cpanalysis.report import Table
from style import publish

Rng = np.random.Generator


def _noisy(signal: NDArray, level: float, rng: Rng) -> NDArray:
    return signal + level * np.sqrt(np.mean(signal**2)) * rng.standard_normal(signal.shape)


def _normal(shape: tuple[int, ...], rank: int, rng: Rng) -> NDArray:
    return _noisy(cpa.Model([rng.standard_normal((size, rank)) for size in shape]).full(), 0.3, rng)


def _collinear(shape: tuple[int, ...], rank: int, rng: Rng) -> NDArray:
    signal = cpa.gallery.collinear(shape, rank, 0.85, noise=(0, 0), seed=int(rng.integers(2**31)))
    return _noisy(signal, 0.02, rng)


def _missing(shape: tuple[int, ...], rank: int, rng: Rng) -> NDArray:
    return np.where(rng.random(shape) < 0.2, np.nan, _normal(shape, rank, rng))


def _uneven(shape: tuple[int, ...], rank: int, rng: Rng) -> NDArray:
    signal = cpa.Model([rng.random((size, rank)) ** 2 for size in shape]).full()
    return signal * (1 + 0.1 * rng.standard_normal(shape))


def _counts(shape: tuple[int, ...], rank: int, rng: Rng) -> NDArray:
    return rng.poisson(cpa.Model([rng.gamma(0.7, 2, (size, rank)) for size in shape]).full())


FAMILIES: dict[str, Callable[[tuple[int, ...], int, Rng], NDArray]] = {
    "normal factors, 30% noise": _normal,
    "cosines of 0.85, 2% noise": _collinear,
    "20% missing, 30% noise": _missing,
    "noise of 10% of each entry": _uneven,
    "Poisson counts": _counts,
}


def outcome(family: str, rng: Rng) -> str:
    shape, rank = tuple(rng.integers(9, 16, 3).tolist()), int(rng.integers(2, 5))
    tensor, loss = FAMILIES[family](shape, rank, rng), "poisson" if FAMILIES[family] is _counts else "squares"
    found = cpa.scan_ranks(tensor, range(1, rank + 3), loss=loss, starts=2).favoured
    return "undecided" if found is None else "right" if found == rank else "wrong"


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=6, help="tensors for each family")
    parser.add_argument("--seed", type=int, default=1)
    given, names = parser.parse_args(), ("right", "undecided", "wrong")
    rng = np.random.default_rng(given.seed)
    counts = {family: Counter(outcome(family, rng) for _ in range(given.each)) for family in FAMILIES}
    counts["all"] = sum(counts.values(), Counter())
    rows = [[family, *(str(count[name]) for name in names)] for family, count in counts.items()]
    publish(Table(["tensors", *names], rows), "rank_trials")
