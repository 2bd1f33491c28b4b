"""Timing, and the errors and gradients by which every library is judged, computed here from the factors alone."""

import string
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import inf
from time import perf_counter, sleep

import numpy as np
from numpy.typing import NDArray

Factors = Sequence[NDArray]


def timed(work: Callable[[], object]) -> float:
    began = perf_counter()
    work()
    return perf_counter() - began


def best_times(jobs: Mapping[str, Callable[[], object]], rounds: int = 3) -> dict[str, float]:
    """The least time of each job. Jobs take turns, so that a busy moment does not fall on one of them alone."""
    best = dict.fromkeys(jobs, inf)
    for _ in range(rounds):
        for name, job in jobs.items():
            sleep(0.15)  # BLAS threads go on spinning for a moment after the previous job
            spent = 0.0
            while spent < 0.1:
                spent += (seconds := timed(job))
                best[name] = min(best[name], seconds)
    return best


def sweep_seconds(solvers: Mapping[str, Callable[[int], object]], count: int, rounds: int = 3) -> dict[str, float]:
    """The difference between a long and a short call, for each sweep, so that no library's set-up counts."""
    jobs = {f"{name} {n}": partial(solve, n) for name, solve in solvers.items() for n in (2, 2 + count)}
    times = best_times(jobs, rounds)
    return {name: (times[f"{name} {2 + count}"] - times[f"{name} 2"]) / count for name in solvers}


def _residual(tensor: NDArray, factors: Factors) -> NDArray:
    product = factors[0]
    for factor in factors[1:-1]:
        product = (product[:, None] * factor).reshape(-1, factor.shape[1])
    return (product @ factors[-1].T).reshape(tensor.shape) - tensor


def relative_error(tensor: NDArray, factors: Factors) -> float:
    """Over the observed entries."""
    return float(np.sqrt(np.nansum(_residual(tensor, factors) ** 2) / np.nansum(tensor**2)))


def scale_free_gradient(tensor: NDArray, factors: Factors) -> float:
    """|g| / |T|^(2 - 1/N) at balanced factors."""
    norms = np.array([np.linalg.norm(factor, axis=0) for factor in factors])
    balanced = [factor * norms.prod(axis=0) ** (1 / tensor.ndim) / norm for factor, norm in zip(factors, norms)]
    residual, letters, squares = _residual(tensor, balanced), string.ascii_lowercase[: tensor.ndim], 0.0
    for mode, letter in enumerate(letters):
        others = [other for other in range(tensor.ndim) if other != mode]
        subscripts = ",".join([letters, *(f"{letters[other]}z" for other in others)]) + f"->{letter}z"
        squares += np.sum(np.einsum(subscripts, residual, *(balanced[other] for other in others), optimize=True) ** 2)
    return float(np.sqrt(squares) / np.linalg.norm(tensor) ** (2 - 1 / tensor.ndim))


def random_start(tensor: NDArray, rank: int, seed: int) -> list[NDArray]:
    """Uniform factors, scaled so that the model is about as large as the tensor."""
    rng = np.random.default_rng([seed, 1])
    factors = [rng.random((size, rank)) for size in tensor.shape]
    size = np.sqrt(np.prod([factor.T @ factor for factor in factors], axis=0).sum())
    return [factor * (np.linalg.norm(np.nan_to_num(tensor)) / size) ** (1 / tensor.ndim) for factor in factors]


def by(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))
