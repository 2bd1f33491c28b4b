"""Evaluations of each example map until its residual is 1e-12, for `accelerate` and `scipy.optimize.anderson`.

A run counts only if it ends where the plain iteration does.
"""

import contextlib
import io
import runpy
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import NoConvergence, anderson

import cpanalysis as cpa


def example(name: str) -> dict:
    with contextlib.redirect_stdout(io.StringIO()):
        return runpy.run_path(str(Path(__file__).with_name(f"{name}.py")))


def ours(method: str, q: Callable, x0: np.ndarray, limit: np.ndarray) -> tuple[np.ndarray, int]:
    run = cpa.accelerate(q, x0, method)
    return run.x, run.evaluations


def scipys(q: Callable, x0: np.ndarray, limit: np.ndarray, **options: float) -> tuple[np.ndarray, int]:
    calls = []
    with contextlib.suppress(NoConvergence, ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        tol = 1e-12 * np.abs(limit).max()
        return anderson(lambda x: calls.append(0) or q(x) - x, x0, f_tol=tol, maxiter=2000, **options), len(calls)
    return np.full_like(limit, np.nan), len(calls)


SOLVERS = {
    "aa5": partial(ours, "aa5"),
    "squarem": partial(ours, "squarem"),
    "SciPy": scipys,
    "SciPy, alpha=1": partial(scipys, alpha=1.0),
}


def row(name: str, q: Callable, starts: list[np.ndarray]) -> str:
    plain = [cpa.accelerate(q, x0, "plain") for x0 in starts]
    cells = [name, f"{np.median([run.evaluations for run in plain]):.0f}"]
    for solve in SOLVERS.values():
        results = [(*solve(q, x0, run.x), run.x) for x0, run in zip(starts, plain)]
        counts = [count for x, count, limit in results if np.allclose(x, limit, atol=1e-6)]
        cell = f"{np.median(counts):.0f}" if counts else "fails"
        cells.append(f"{cell} ({len(counts)} arrive)" if len(starts) > 1 else cell)
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    em, poisson = example("em"), example("poisson_mixture")
    print(f"| Map | plain | {' | '.join(SOLVERS)} |")
    print(row("Linkage EM", em["linkage"], [np.array([0.5])]))
    print(row("Normal mixture EM", em["mixture"], [np.array(em["start"])]))
    print(row("Gauss-Seidel", example("gauss_seidel")["sweep"], [np.zeros((12, 12))]))
    print(row("ADMM, penalty 1000", example("admm")["admm"](1000.0), [np.zeros((2, 15))]))
    print(row("Poisson mixture EM, 100 starts", poisson["em_step"], [*map(poisson["random_start"], range(100))]))
