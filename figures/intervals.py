"""How often the 95% intervals of `standard_errors` cover the true loadings, in a seeded simulation."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

import cpanalysis as cpa
from cpanalysis.report import Table
from style import publish

REPEATS = 200
Rng = np.random.Generator


def _even(level: float) -> Callable[[NDArray, Rng], NDArray]:
    return lambda signal, rng: signal + level * np.sqrt(np.mean(signal**2)) * rng.standard_normal(signal.shape)


NOISES: dict[str, Callable[[NDArray, Rng], NDArray]] = {
    "even, 1%": _even(0.01),
    "even, 5%": _even(0.05),
    "5% of each entry": lambda signal, rng: signal * (1 + 0.05 * rng.standard_normal(signal.shape)),
    "Poisson counts, fitted by that loss": lambda signal, rng: rng.poisson(50 * signal),
}


def unit_columns(factors: list[NDArray]) -> NDArray:
    return np.vstack([factor / np.linalg.norm(factor, axis=0) for factor in factors])


def shares(noise: str) -> list[float]:
    """Those of the loadings that each kind of interval covers."""
    rng, covered = np.random.default_rng(1), []
    truth = [rng.uniform(0.2, 1.5, (size, 3)) ** 2 for size in (10, 9, 8)]
    for _ in range(REPEATS):
        tensor = NOISES[noise](cpa.Model(truth).full(), rng)
        is_count = tensor.dtype.kind == "i"
        a = cpa.analyze(tensor, truth, nonnegative=is_count, loss="poisson" if is_count else "squares")
        found, true = unit_columns(a.factors), unit_columns(truth)
        misses = np.abs(found - true[:, (true.T @ found).argmax(axis=0)])
        covered.append([misses < 1.96 * np.vstack(a.standard_errors(kind)) for kind in ("sandwich", "classical")])
    return np.mean(covered, axis=(0, 2, 3)).tolist()


if __name__ == "__main__":
    rows = [[noise, *(f"{share:.1%}" for share in shares(noise))] for noise in NOISES]
    publish(Table(["noise", "sandwich (the default)", "classical"], rows), "intervals")
