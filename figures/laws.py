"""The laws at points with no ordinary rate, against long real runs from cold starts: a picture, and a survey."""

from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, islice

import numpy as np
from numpy.typing import NDArray

import cpanalysis as cpa
import cptheory
from cpanalysis.plots import line_style
from cpanalysis.report import Table
from real_tensors import real_tensor
from style import legend_below, panels, publish, save, theory_style

EARLY, LATE = 1000, 20_000
"""A power law is asked, at the first sweep, for the excess at the second."""
TOLERANCE = 0.2

Rng = np.random.Generator
Trial = tuple[NDArray, cpa.Analysis, list[NDArray], dict]
"""A tensor, its analysis, the model from which the real run goes on, and the constraints."""


def planted(rng: Rng, shape: tuple[int, ...], sizes: tuple[int, ...], noise: float, missing: float = 0) -> NDArray:
    """A sum of limits of groups of these sizes, where 1 is an ordinary component, plus relative noise."""
    tensor = np.zeros(shape)
    for size in sizes:
        term = 1.0 * (np.indices((size,) * len(shape)).sum(axis=0) == size - 1)
        for length in shape:
            term = np.tensordot(term, rng.standard_normal((size, length)), (0, 0))
        tensor += term
    tensor += noise * np.sqrt(np.mean(tensor**2)) * rng.standard_normal(shape)
    return np.where(rng.random(shape) < missing, np.nan, tensor)


def quartic(rng: Rng) -> NDArray:
    """A rotated tensor at whose leading entry the Hessian of a rank-1 fit is only just semidefinite."""
    a, b, c = weights = rng.uniform(0.3, 1, 3)
    tensor = np.zeros((2, 2, 2))
    tensor[0, 0, 0] = np.linalg.eigvalsh([[0, a, b], [a, 0, c], [b, c, 0]])[-1]
    tensor[1, 1, 0], tensor[1, 0, 1], tensor[0, 1, 1] = weights
    for length in (4, 3, 5):
        tensor = np.tensordot(tensor, np.linalg.qr(rng.standard_normal((length, 2)))[0].T, (0, 0))
    return tensor


def shared_column(rng: Rng) -> NDArray:
    """Two of three components have the same column in one mode, so they can be mixed freely."""
    factors = [rng.standard_normal((length, 3)) for length in (6, 5, 4)]
    factors[0][:, 1] = factors[0][:, 0]
    return cpa.Model(factors).full()


def als(tensor: NDArray, rank: int | None, init: object, sweeps: int, tol: float = 0, **settings: object) -> cpa.Run:
    return cpa.fit(tensor, rank, "als", init, tol=tol, max_iter=sweeps, check_every=2 if tol else sweeps, **settings)


def from_cold(make: Callable[[Rng], NDArray], rank: int, sweeps: int, rng: Rng) -> Trial:
    tensor = make(rng)
    early = als(tensor, rank, "random", sweeps, 1e-7, seed=int(rng.integers(2**31)))
    return tensor, cpa.analyze(tensor, early), early.factors, {}


def at_a_kink(rng: Rng) -> Trial:
    factors = [rng.random((length, 3)) * (rng.random((length, 3)) > 0.25) for length in (6, 5, 4)]
    tensor, near = cpa.Model(factors).full(), [np.abs(f + 1e-4 * rng.standard_normal(f.shape)) for f in factors]
    return tensor, cpa.analyze(tensor, factors, nonnegative=True), near, {"nonnegative": True}


def _diverging(rank: int, *arguments: object) -> Callable[[Rng], Trial]:
    return partial(from_cold, lambda rng: planted(rng, *arguments), rank, EARLY)


FAMILIES: dict[str, Callable[[Rng], Trial]] = {
    "a pair, normal entries": partial(from_cold, lambda rng: rng.standard_normal((3, 3, 2)), 2, EARLY),
    "a pair and two others": _diverging(4, (6, 5, 4), (2, 1, 1), 0.1),
    "an exact pair and another": _diverging(3, (5, 4, 4), (2, 1), 0),
    "two pairs": _diverging(4, (7, 6, 5), (2, 2), 0.1),
    "a triple": _diverging(3, (5, 4, 4), (3,), 0.1),
    "a pair, order 4": _diverging(3, (4, 5, 3, 4), (2, 1), 0.1),
    "a pair, 20% missing": _diverging(3, (7, 6, 5), (2, 1), 0.1, 0.2),
    "a continuum: matrix products": partial(from_cold, lambda _: cpa.gallery.matrix_multiplication(), 7, 3 * EARLY),
    "a continuum: a shared column": partial(from_cold, shared_column, 3, EARLY),
    "a quartic minimum": partial(from_cold, quartic, 1, EARLY),
    "a kink": at_a_kink,
}


def discrepancy(tensor: NDArray, analysis: cpa.Analysis, start: list[NDArray], constraints: dict) -> float | None:
    """The relative miss of the excess after many sweeps, or of the sweeps per digit.

    It is None if there is no law. A model that is not on its law's course yet is forecast by its trajectory, and the
    miss is infinite if that does not reach so far.
    """
    law = analysis.law
    if law.constant is not None:
        least = analysis.relative_error if law.relative_error is None else law.relative_error
        errors = analysis.diagnosis.given.relative_error, als(tensor, None, start, LATE - EARLY).relative_error
        first, last = ((error**2 - least**2) / 2 for error in errors)
        if not analysis.limit or analysis.limit.on_course:
            return abs(law.error_after(LATE - EARLY, first) / last - 1)
        if analysis.trajectory.horizon < LATE - EARLY:
            return np.inf
        return abs((analysis.trajectory.error_after(LATE - EARLY) ** 2 - least**2) / 2 / last - 1)
    if law.rho_range is None:
        return None
    norms = als(tensor, None, start, LATE, 1e-14, **constraints).history.gradient_norm
    measured = cptheory.measure_rate(norms, floor=1e-15).rho
    if measured is None:  # too quick or too slow to show a rate
        return np.nan
    low, high = map(cptheory.iterations_per_digit, law.rho_range)
    steps = cptheory.iterations_per_digit(measured)
    return abs(np.clip(steps, low, high) / steps - 1)


def outcomes(family: str, seed: int) -> Iterator[float | None]:
    """Those of the fresh problems that do not end at a proper minimum."""
    for number in count():
        trial = FAMILIES[family](np.random.default_rng([seed, number, len(family)]))
        if trial[1].point != "minimum" and ((found := discrepancy(*trial)) is None or not np.isnan(found)):
            yield found


def survey(each: int, seed: int) -> None:
    results = {family: list(islice(outcomes(family, seed), each)) for family in FAMILIES}
    results["all"] = [found for family in results.values() for found in family]
    rows = []
    for family, found in results.items():
        misses = np.array([miss for miss in found if miss not in (None, np.inf)])
        counts = len(found), found.count(None), found.count(np.inf), (misses > TOLERANCE).sum()
        rows.append([family, *map(str, counts), f"{np.median(misses):.2%}", f"{misses.max():.1%}"])
    header = ["family", "problems", "no law", "no forecast", "outside 20%", "median miss", "largest"]
    publish(Table(header, rows), "laws_survey")


def picture(sweeps: int) -> None:
    rng = np.random.default_rng(0)
    cases = {
        "W tensor, rank 2": (1.0 * (np.indices((2, 2, 2)).sum(axis=0) == 1), 2),
        "IL-2, rank 3": (real_tensor("il2"), 3),
        "an exact triple": (planted(rng, (5, 4, 4), (3,), 0), 3),
        "a quartic minimum": (quartic(rng), 1),
    }
    figure, (ax,) = panels(size=(5.6, 4.6))
    for index, (name, (tensor, rank)) in enumerate(cases.items()):
        run = als(tensor, rank, "random", sweeps)
        analysis, steps = cpa.analyze(tensor, run), np.arange(1, sweeps + 1)
        law = analysis.law
        least = analysis.relative_error if law.relative_error is None else law.relative_error
        ax.loglog(steps, run.history.objective[1:] - least**2 / 2, label=name, **line_style(index))
        label = f"${law.constant:.4g} / k{'^2' * (law.exponent == 2)}$"
        later, excess = np.geomspace(EARLY, 30 * sweeps), run.history.objective[EARLY] - least**2 / 2
        ax.loglog(later, law.error_after(later - EARLY, excess), label=label, **theory_style(0, index))
    ax.set(xlabel="sweeps $k$ of ALS from a cold start", ylabel=r"excess $f_k - f_\infty$")
    ax.set_title(f"Real runs, and dotted, the forecasts from sweep {EARLY}")
    legend_below(ax, 4)
    save(figure, "laws")


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("picture", "survey"))
    parser.add_argument("--each", type=int, default=20, help="problems for each family of the survey")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--sweeps", type=int, default=30_000, help="for the picture")
    given = parser.parse_args()
    picture(given.sweeps) if given.part == "picture" else survey(given.each, given.seed)
