"""`cpa.trajectory` against real runs: how many of its sweep counts are within 10% or 5 sweeps?

Each run starts from a random model and 100 sweeps. Its counts are the further sweeps to 50, 90, 99 and 99.9% of the
fall in the objective, up to the end of the real run or the horizon, whichever comes first.
"""

from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array

import cpanalysis as cpa
import cpsolvers
from cpanalysis.report import Table
from real_tensors import at_hand, real_tensor
from style import output_folder, publish

SHARES = (0.5, 0.9, 0.99, 0.999)
OPENING_SWEEPS = 100
SEEDS = (101, 102, 103)


@dataclass(frozen=True)
class Backwards(cpsolvers.Sweep):
    """A user's sweep, with no derivative: damped ALS from the last mode to the first."""

    def update(self, mode: int, equations: Any, block: NDArray) -> NDArray:
        return block + 0.8 * (equations.minimizer(block) - block)

    def modes(self, problem: Any) -> Sequence[int]:
        return problem.moving_modes[::-1]


def alike(seed: int, shape: tuple[int, ...] = (12, 10, 8), rank: int = 5) -> NDArray:
    """Positive components, which are much alike, with 5% of noise."""
    return cpa.gallery.random_cp(shape, rank, entries="positive", noise=0.05, seed=seed).clip(0)


def noise(seed: int) -> NDArray:
    """Its fits often diverge."""
    return np.random.default_rng([seed, 1]).standard_normal((8, 7, 6))


def with_gaps(seed: int) -> NDArray:
    tensor = alike(seed)
    return np.where(np.random.default_rng([seed, 2]).random(tensor.shape) < 0.3, np.nan, tensor)


def sparse(seed: int) -> coo_array:
    tensor = alike(seed, (15, 12, 10))
    return coo_array(tensor * (tensor > np.quantile(tensor, 0.7)))


def counts(seed: int) -> NDArray:
    return 1.0 * np.random.default_rng([seed, 3]).poisson(300 * alike(seed, (9, 8, 7), 4))


def complex_alike(seed: int) -> NDArray:
    return alike(seed) + 0.3j * alike(seed + 1000, rank=2)


class Case(NamedTuple):
    """`data` names a real tensor, or makes one from a seed. `sweeps` is the length of a real run of a few seconds."""

    title: str
    data: str | Callable[[int], Any]
    rank: Any
    base: Any
    sweeps: int
    options: dict[str, Any] = {}  # noqa: RUF012


NONNEGATIVE = {"nonnegative": True}
CASES = [
    Case("brod 7", "brod", 7, "als", 100_000),
    Case("bus 5", "bus", 5, "als", 100_000),
    Case("covid 10", "covid", 10, "als", 50_000),
    Case("claus 6", "claus", 6, "als", 50_000),
    Case("digits 8", "digits", 8, "als", 15_000),
    Case("il2 6, missing", "il2", 6, "als", 25_000),
    Case("il2 5, missing", "il2", 5, "emals", 12_000),
    Case("brod 7", "brod", 7, "hals", 30_000),
    Case("claus 5, nonnegative", "claus", 5, "als", 30_000, NONNEGATIVE),
    Case("bus 5, nonnegative", "bus", 5, "hals", 50_000, NONNEGATIVE),
    Case("bus 4, nonnegative", "bus", 4, "mu", 30_000, NONNEGATIVE),
    Case("order 4", partial(alike, shape=(7, 6, 5, 4)), 6, "als", 100_000),
    Case("30% missing", with_gaps, 6, "als", 30_000),
    Case("weights", alike, 6, "als", 30_000, {"weights": np.random.default_rng(0).uniform(0.1, 1, (12, 10, 8))}),
    Case("ridge", noise, 5, "als", 50_000, {"ridge": 1e-6}),
    Case("nonnegative", alike, 7, "ahals", 30_000, NONNEGATIVE),
    Case("nonnegative", alike, 5, "mu", 30_000, NONNEGATIVE),
    Case("positive factors", alike, 5, "bgd", 30_000),
    Case("a fixed mode", alike, 9, "hals", 30_000, {"fixed_modes": [2]}),
    Case("sparse", sparse, 6, "als", 30_000),
    Case("Poisson", counts, 6, "als", 6_000, {"loss": "poisson"}),
    Case("Poisson", counts, 5, "mu", 20_000, {"loss": "poisson"}),
    Case("block terms", alike, cpa.BlockTerms((2, 2, 1, 1)), "als", 30_000),
    Case("complex", complex_alike, 6, "als", 20_000),
    Case("a user's sweep", noise, 5, Backwards(), 40_000),
]


def tensor_of(case: Case, seed: int) -> Any:
    return real_tensor(case.data) if isinstance(case.data, str) else case.data(seed)


def start_of(case: Case, seed: int) -> cpa.Model:
    """A fixed mode keeps the values that the opening sweeps have given it."""
    options = {key: value for key, value in case.options.items() if key != "fixed_modes"}
    sweeps = OPENING_SWEEPS
    return cpa.fit(tensor_of(case, seed), case.rank, case.base, seed=seed, tol=0, max_iter=sweeps, **options).model


def real_run(case: Case, seed: int, folder: Path) -> NDArray:
    """The objective after each real sweep. It is kept in the folder, and not made again."""
    path = folder / f"{case.title} {getattr(case.base, 'name', case.base)} {case.sweeps} {seed}.npy"
    if not path.exists():
        settings = {"tol": 0, "max_iter": case.sweeps, "check_every": case.sweeps, **case.options}
        run = cpa.fit(tensor_of(case, seed), method=case.base, init=start_of(case, seed), **settings)
        folder.mkdir(parents=True, exist_ok=True)
        np.save(path, run.history.objective)
    return np.load(path)


def counts_of(sweeps: NDArray, objective: NDArray, horizon: int) -> NDArray:
    """The sweeps to each share of the fall up to the horizon."""
    lowest = np.minimum.accumulate(objective)
    end = np.interp(horizon, sweeps, lowest)
    levels = end + (1 - np.array(SHARES)) * (lowest[0] - end)
    return np.ceil(np.interp(-levels, -lowest, sweeps)).astype(int)


def agree(real: NDArray, predicted: NDArray) -> NDArray:
    return np.abs(predicted - real) <= np.maximum(0.1 * real, 5)


def survey(cases: Sequence[Case], seeds: Sequence[int], folder: Path) -> None:
    rows = []
    judged = []
    short = []
    for case in cases:
        for seed in seeds:
            objective = real_run(case, seed, folder)
            t = cpa.trajectory(tensor_of(case, seed), start_of(case, seed), case.base, case.sweeps, **case.options)
            real = counts_of(np.arange(len(objective)), objective, t.horizon)
            predicted = counts_of(t.sweeps, t.objective, t.horizon)
            judged += zip(agree(real, predicted), real > t.exact_until, np.abs(predicted / np.maximum(real, 1) - 1))
            pairs = [f"{one} / {other}" for one, other in zip(real, predicted)]
            rows.append([case.title, t.base, str(seed), str(t.exact_until), str(t.horizon), *pairs])
            if t.horizon < case.sweeps:
                short.append(f"{case.title}, {t.base}, seed {seed}, of {case.sweeps:,} sweeps: {t.note}")
    header = ["problem", "base", "seed", "exact until", "horizon", *(f"{share:.1%}" for share in SHARES)]
    publish(Table(header, rows, text_columns=2), "trajectory_survey")

    is_close, is_integrated, errors = map(np.array, zip(*judged))
    print(f"Counts are real / predicted. {is_close.sum()} of {len(judged)} are within 10% or 5 sweeps.")
    if is_integrated.any():
        errors = errors[is_integrated]
        print(
            f"{is_integrated.sum()} lie beyond the real sweeps, and {is_close[is_integrated].sum()} of those are "
            f"within it. Their median error is {np.median(errors):.2%}, and their largest {errors.max():.1%}."
        )
    print(f"{len(short)} of {len(rows)} horizons were cut short.", *short, sep="\n")


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("titles", nargs="*", help="the problems to run; by default all that are at hand")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--runs", type=Path, help="the folder that keeps the real runs")
    arguments = parser.parse_args()
    chosen = [case for case in CASES if case.title in arguments.titles or not arguments.titles]
    chosen = [case for case in chosen if not isinstance(case.data, str) or at_hand(case.data)]
    survey(chosen, arguments.seeds, arguments.runs or output_folder() / "trajectory_runs")
