"""How a sweep creeps towards a limit model, and so its power law and its forecasts.

ALS is blind to the change of basis that leads to the limit model. So it soon settles every direction but the null
vectors V of that model's Hessian, some of which rescale the spreads t. Along those it drifts as

    d log(t) / dk = -K (t df/dt),    K = W (V^T M V)^-1 W^T,

where W says how V rescales t. With f - f_inf linear in t, this gives f - f_inf ~ C / k.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.iteration.law import Law, LawKind
from cpanalysis.tensors.limit import Limit
from cpanalysis.tensors.linearization import Linearization

# The sweeps at which the course is tabulated. By the last, the power law holds to many digits.
_SWEEPS = np.geomspace(1e-1, 1e24, 1001)


@dataclass(frozen=True)
class DriftLaw(Law):
    """The law C / k, and the course by which runs come to it. Each run joins that course with its own count of sweeps.

    Where a multiplier is small, f is quadratic in the spread for a long time, and C / k sets in late.
    """

    excesses: NDArray = field(default_factory=lambda: np.empty(0), repr=False, compare=False)
    """f - f_inf at each tabulated sweep."""
    spreads: NDArray = field(default_factory=lambda: np.empty(0), repr=False, compare=False)
    """Those of the groups, with a row for each such sweep."""

    def age(self, error: float) -> float:
        if error < self.excesses[-1]:
            return super().age(error)
        return float(np.exp(np.interp(-np.log(error), -np.log(self.excesses), np.log(_SWEEPS))))

    def error_at(self, age: Any) -> Any:
        inside = np.minimum(age, _SWEEPS[-1])
        return np.exp(np.interp(np.log(inside), np.log(_SWEEPS), np.log(self.excesses))) * inside / age

    def spreads_at(self, age: float) -> NDArray:
        return np.exp([np.interp(np.log(age), np.log(_SWEEPS), np.log(column)) for column in self.spreads.T])

    def age_with_spreads_below(self, most: float) -> float:
        return float(_SWEEPS[np.argmax(self.spreads.max(axis=1) <= most)])


def drift_law(limit: Limit, *, imputing: bool) -> DriftLaw | None:
    """That of ALS, or of ALS that fills in the missing entries. None if the groups do not drift at one pace."""
    from scipy.integrate import solve_ivp

    mobility, slopes, curvatures = _mobility(limit, imputing), limit.multipliers, limit.curvatures
    shares = np.linalg.solve(mobility, np.ones(len(mobility)))  # in the end, k t df/dt tends to these
    if (shares <= 0).any() or (np.linalg.eigvals(mobility * shares).real <= 0).any():
        return None
    if not (slopes + curvatures > 0).all() or (limit.plain.structure.is_complex and len(shares) > 1):
        return None

    def pace(time: float, logs: NDArray) -> NDArray:
        """The drift against log(k)."""
        return -np.exp(time) * mobility @ (slopes * np.exp(logs) + 2 * curvatures * np.exp(2 * logs))

    first = shares / _SWEEPS[0]
    start = np.log(2 * first / (slopes + np.sqrt(slopes**2 + 8 * curvatures * first)))
    times = np.log(_SWEEPS)
    spreads = np.exp(solve_ivp(pace, times[[0, -1]], start, "LSODA", times, rtol=1e-8, atol=1e-8).y.T)
    constant = float(shares.sum()) / (4 if limit.is_exact else 1)  # an exact limit has f quadratic in t
    excesses, error = spreads @ slopes + spreads**2 @ curvatures, limit.relative_error
    return DriftLaw(LawKind.POWER, None, 1.0, constant, error, limit.groups, excesses=excesses, spreads=spreads)


def _mobility(limit: Limit, imputing: bool) -> NDArray:
    point, count = limit.point, len(limit.groups)
    structure, linear = point.problem.structure, limit.linear
    if imputing:
        linear = Linearization(point.problem.imputed(point.factors).point(point.blocks))
    moves = list(structure.symmetries(point.blocks))
    moves += [[1j * part for part in move] for move in moves if structure.is_complex]
    null = np.array([structure.pack(move) for move in moves])
    return 4 * np.linalg.inv(null @ linear.block_lower.apply(null).T)[:count, :count]
