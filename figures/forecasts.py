"""Forecasts against real runs from other starts, and the sharp bound against GMRES."""

from math import ceil, log

import numpy as np
from numpy.typing import NDArray

import cpanalysis as cpa
from cpanalysis.report import Table
from real_tensors import at_hand, real_tensor
from style import publish
from trials import trial_count

METHODS = [f"{family}{window}-als" for family in ("aa", "ngmres") for window in (1, 2, 5, 10)] + ["nesterov-als"]
REAL = {"claus": 3, "brod": 2, "covid": 2, "sugar": 3, "dorrit": 4}
DIGITS, DISTANCE, REACHED = 6, 1e-6, 1e-8


class Arrived(Exception):
    pass


def real_count(tensor: NDArray, analysis: cpa.Analysis, forecast: cpa.Forecast, seed: int) -> float:
    """The iterations of `fit` in which |x - q(x)| falls by DIGITS, from an isotropic error."""
    rng, norms = np.random.default_rng(seed), []
    spread = DISTANCE * np.sqrt(np.mean(analysis.x**2))
    start = [factor + spread * rng.standard_normal(factor.shape) for factor in analysis.factors]

    def record(iterate: cpa.Iterate) -> None:
        x = np.concatenate([factor.ravel(order="F") for factor in iterate.factors])
        norms.append(np.linalg.norm(x - analysis.step(x)))
        if norms[-1] <= 10.0**-DIGITS * norms[0]:
            raise Arrived

    try:
        cpa.fit(tensor, None, forecast.method, start, tol=0, max_iter=3000, callback=record, **forecast.options)
    except Arrived:
        return len(norms) - 1
    return np.inf


def cell(tensor: NDArray, analysis: cpa.Analysis, method: str, starts: int) -> str:
    forecast = analysis.forecast(method, DIGITS)
    predicted = np.inf if forecast.median is None else forecast.median
    real = np.median([real_count(tensor, analysis, forecast, seed) for seed in range(starts)])
    return f"{predicted:g} / {real:g}" + ("" if abs(predicted - real) <= max(2, 0.15 * real) else " (miss)")


def steps(analysis: cpa.Analysis) -> list[str]:
    """To REACHED: by Theorem 5.1 in the energy norm, by the sharp bound, and by GMRES."""
    field, errors = analysis.field_of_values["energy"], np.random.default_rng(0).standard_normal((12, len(analysis.x)))
    theorem = field.bound or field.box_bound
    real = np.median([np.argmax(analysis.gmres("linearized", 60, error=error) <= REACHED) for error in errors])
    return [
        str(ceil(log(REACHED / theorem.constant) / log(theorem.rho))),
        str(np.argmax(analysis.gmres_bound(60) <= REACHED)),
        f"{real:g}",
    ]


if __name__ == "__main__":
    starts = trial_count(__doc__, 30)
    cases = {f"c = {c}": (cpa.gallery.paper_tensor(c), 3) for c in (0.5, 0.7, 0.9)}
    cases |= {f"{name} {REAL[name]}": (real_tensor(name), REAL[name]) for name in at_hand(*REAL)}
    counts, bounds = [], []
    for name, (tensor, rank) in cases.items():
        analysis = cpa.analyze(tensor, rank)
        stationary = DIGITS * analysis.rates["saa1-als"].iterations_per_digit
        counts.append([name, f"{stationary:.0f}", *(cell(tensor, analysis, method, starts) for method in METHODS)])
        bounds.append([name, *steps(analysis)])
    publish(Table(["", "sAA(1)", *(method.removesuffix("-als") for method in METHODS)], counts), "forecasts")
    publish(Table(["steps to 1e-8", "Theorem 5.1", "polynomial bound", "GMRES"], bounds), "gmres_bounds")
