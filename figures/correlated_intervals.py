"""How often 95% intervals cover the truth in each mode under correlated noise, in a seeded simulation.

Arguments choose the cases whose names contain them.
"""

import sys
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import toeplitz

import cpanalysis as cpa
from cpanalysis.report import Table
from intervals import unit_columns
from real_tensors import at_hand, real_tensor
from style import publish

REPEATS = 25


class Case(NamedTuple):
    """Noise of this size, with these correlations of neighbours along each mode, on the tensor of a true model."""

    truth: list[NDArray]
    size: NDArray | float
    correlations: tuple[float, ...]
    independent: float = 0.0
    """The size of further noise that is independent."""
    missing: float = 0.0
    is_weighted: bool = False
    fixed_modes: tuple[int, ...] = ()


def spectra(samples: int) -> list[NDArray]:
    """Random concentrations of three substances, with overlapping peaks in two modes."""
    peaks = [np.exp(-(((np.linspace(0, 1, size)[:, None] - [0.3, 0.5, 0.7]) / 0.15) ** 2)) for size in (40, 20)]
    return [np.random.default_rng(0).uniform(0.1, 1, (samples, 3)), *peaks]


def cases() -> Iterator[tuple[str, Case]]:
    if at_hand("claus"):
        tensor = real_tensor("claus")
        truth = cpa.fit(tensor, 3).factors
        size = float(np.std(tensor - cpa.Model(truth).full()))
        yield "claus, 5 samples, 0.84 along emission", Case(truth, size, (0, 0.84, 0))
        yield "claus, 5 samples, 0.84 and 0.76", Case(truth, size, (0, 0.84, 0.76))
    truth = spectra(25)
    uneven = 0.03 * (0.1 + cpa.Model(truth).full())
    by_sample = 0.01 * np.geomspace(0.3, 3, 25)[:, None, None] * np.ones((25, 40, 20))
    yield "25 samples, independent", Case(truth, 0.01, (0, 0, 0))
    yield "25 samples, 0.8 along one mode", Case(truth, 0.01, (0, 0.8, 0))
    yield "25 samples, 0.8 along two modes", Case(truth, 0.01, (0, 0.8, 0.8))
    yield "two modes, growing with the signal", Case(truth, uneven, (0, 0.8, 0.8))
    yield "two modes, and as much independent noise", Case(truth, 0.01, (0, 0.8, 0.8), independent=0.01)
    yield "two modes, 20% missing", Case(truth, 0.01, (0, 0.8, 0.8), missing=0.2)
    yield "two modes, weighted by sample", Case(truth, by_sample, (0, 0.8, 0.8), is_weighted=True)
    yield "two modes, and 0.5 between samples", Case(truth, 0.01, (0.5, 0.8, 0.8))
    for name, correlations in {"independent": (0, 0, 0), "one mode": (0, 0.8, 0), "two modes": (0, 0.8, 0.8)}.items():
        yield f"one projected sample, {name}", Case(spectra(1), 0.01, correlations, fixed_modes=(1, 2))


def noisy(case: Case, rng: np.random.Generator) -> NDArray:
    """The noise is autoregressive of order 1 along each mode."""
    signal = cpa.Model(case.truth).full()
    noise = rng.standard_normal(signal.shape)
    for mode, correlation in enumerate(case.correlations):
        root = np.linalg.cholesky(toeplitz(correlation ** np.arange(signal.shape[mode])))
        noise = np.moveaxis(np.tensordot(root, noise, (1, mode)), 0, mode)
    noise = case.size * noise + case.independent * rng.standard_normal(signal.shape)
    return np.where(rng.random(signal.shape) < case.missing, np.nan, signal + noise)


def coverage(case: Case, kind: str | None, repeats: int) -> NDArray:
    """Trials by columns: the share covered in each mode, or of the projected scores. It is NaN where withheld."""
    rng = np.random.default_rng(1)
    options = {"nonnegative": False, "fixed_modes": case.fixed_modes}
    options |= {"weights": case.size**-2} if case.is_weighted else {}
    shares = []
    for _ in range(repeats):
        tensor = noisy(case, rng)
        a = cpa.analyze(tensor, cpa.fit(tensor, init=case.truth, tol=1e-12, **options), starts=1, **options)
        with warnings.catch_warnings(action="ignore", category=cpa.UncertaintyWarning):
            if case.fixed_modes:
                scores = a.scores(kind)
                errors = [scores.errors]
                misses = [scores.values - case.truth[0]]
            else:
                errors = a.standard_errors(kind, samples=0)
                misses = [unit_columns([found]) - unit_columns([true]) for found, true in zip(a.factors, case.truth)]
        shares.append([np.mean(np.heaviside(1.96 * error - np.abs(miss), 0)) for miss, error in zip(misses, errors)])
    return np.array(shares)


def row(case: Case) -> list[str]:
    repeats = 5 * REPEATS if case.fixed_modes else REPEATS  # one sample has only three scores to count
    default = coverage(case, None, repeats)
    sandwich = coverage(case, "sandwich", repeats // 5)
    cells = [", ".join(f"{share:.0%}" for share in np.nanmean(each, axis=0)) for each in (default, sandwich)]
    return [*cells, f"{np.isnan(default).any(axis=1).mean():.0%}"]


if __name__ == "__main__":
    chosen = [(name, case) for name, case in cases() if any(word in name for word in sys.argv[1:] or [""])]
    rows = [[name, *row(case)] for name, case in chosen]
    publish(Table(["noise", "default", "sandwich", "trials withheld"], rows), "correlated_intervals")
