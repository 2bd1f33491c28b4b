"""The rates of a sweep at a kink, where some loadings are zero on one side of x* and free on the other.

Near x* the sweep is piecewise linear: it minimizes the quadratic model of f block by block, with those loadings kept
nonnegative. That map has no eigenvalues, but power iteration on it shows the rate from each start.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.law import Law, LawKind
from cpanalysis.engine.spectra import Action, without
from cpanalysis.tensor.linearization import Linearization
from cpsolvers.engine import Equations, NonnegativeEquations, Splitting, Sweep, slab_threads

_STARTS = 16
# Beside an error of norm 1, a loading or a multiplier of this size is as good as infinite.
_FAR = 1e4
# A rate is read from the last half of a run. Runs double in length until that changes it by less than this share.
_FEWEST_SWEEPS, _MOST_SWEEPS, _SETTLED, _USABLE = 40, 5000, 2e-4, 2e-2
# The effort after which no further start is begun, once there have been a quarter of them.
_EFFORT = 2.0


@slab_threads()
def kink_law(linear: Linearization, undecided: NDArray, sweep: Sweep) -> tuple[Law, NDArray | None]:
    """The range of the rates, and the error that dies away slowest, on all the entries."""
    splitting = sweep.derivative(linear.interior.blocks)
    if splitting is None or sweep.is_interior:
        return Law(note=f"the point is a kink, near which {sweep.title.lower()} is not piecewise linear"), None
    step, active = _piecewise_linear(linear, undecided, sweep, splitting), linear.active
    rng, spent = np.random.default_rng(0), 0.0
    results: list[tuple[float, NDArray]] = []
    while len(results) < _STARTS and (spent < _EFFORT or len(results) < _STARTS / 4):
        error = rng.standard_normal(len(undecided))
        rate, error, sweeps = _power_iteration(step, np.where(undecided, np.abs(error), error * active.free))
        if rate is None:
            return Law(note="the point is a kink, from some sides of which no linear rate shows"), None
        results.append((rate, error))
        spent += sweeps * linear.product_effort
    low, (high, slowest) = min(rate for rate, _ in results), max(results, key=lambda result: result[0])
    law = Law(LawKind.LINEAR, (low, high)) if high else Law(LawKind.SUPERLINEAR)
    return replace(law, dimension=linear.flat.shape[1]), slowest


def _piecewise_linear(linear: Linearization, undecided: NDArray, sweep: Sweep, splitting: Splitting) -> Action:
    """The real block update serves, if positive loadings and multipliers are put so far from zero that they stay so."""
    active, structure = linear.active, linear.structure
    loadings, multipliers = (structure.unpack(_FAR * (side & ~undecided)) for side in (active.free, ~active.free))
    project = without(active.embed(linear.null.T).T)

    def rule(mode: int, equations: Equations, block: NDArray) -> NDArray:
        if mode not in linear.point.problem.constraints.nonnegative:
            return sweep.update(mode, equations, block)
        gram, rhs = equations
        shifted = rhs + gram.apply(loadings[mode]) - multipliers[mode] * linear.point.stiffness(mode).max()
        return sweep.update(mode, NonnegativeEquations(gram, shifted), block + loadings[mode]) - loadings[mode]

    swept = replace(splitting, rule=rule)
    return lambda error: project(swept(error))


def _power_iteration(step: Action, error: NDArray) -> tuple[float | None, NDArray, int]:
    """The rate, unless it is not below 1 or does not settle; the last error; and the sweeps taken."""
    logs: list[float] = []
    estimate, change, error = np.nan, np.nan, error / np.linalg.norm(error)
    while len(logs) < _MOST_SWEEPS and not change <= _SETTLED:
        for _ in range(max(_FEWEST_SWEEPS // 2, len(logs))):
            if (size := np.linalg.norm(image := step(error))) < 1e-9:
                return 0.0, error, len(logs)
            error = image / size
            logs.append(np.log(size))
        earlier, estimate = estimate, float(np.mean(logs[len(logs) // 2 :]))
        change = abs(estimate - earlier) / max(abs(estimate), 1e-300)
    return float(np.exp(estimate)) if estimate < 0 and change <= _USABLE else None, error, len(logs)
