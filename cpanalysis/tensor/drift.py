"""How ALS creeps towards a limit model, and so its power law.

ALS is blind to the change of basis that leads to the limit model. So it soon settles every
direction but the null vectors V of that model's Hessian, some of which rescale the spreads t.
Along those it drifts as

    d log(t) / dk = -K (t df/dt),    K = W (V^T M V)^-1 W^T,

where W says how V rescales t. With f - f_inf linear in t, this gives f - f_inf ~ C / k.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.law import Law, LawKind
from cpanalysis.tensor.limit import Limit
from cpanalysis.tensor.linearization import Linearization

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
    """The law of ALS, or of ALS that fills in the missing entries.

    None if the groups do not drift at one pace.
    """
    mobility = _mobility(limit, imputing)
    shares = np.linalg.solve(mobility, np.ones(len(mobility)))  # k t df/dt tends to these
    if (shares <= 0).any() or (np.linalg.eigvals(mobility * shares).real <= 0).any():
        return None
    if not (limit.multipliers + limit.curvatures > 0).all():
        return None
    if limit.plain.structure.is_complex and len(shares) > 1:
        return None

    constant = float(shares.sum())
    if limit.is_exact:  # then f is quadratic in t
        constant /= 4
    spreads = _course(limit, mobility, shares)
    return DriftLaw(
        LawKind.POWER,
        exponent=1.0,
        constant=constant,
        relative_error=limit.relative_error,
        groups=limit.groups,
        excesses=spreads @ limit.multipliers + spreads**2 @ limit.curvatures,
        spreads=spreads,
    )


def _course(limit: Limit, mobility: NDArray, shares: NDArray) -> NDArray:
    """The spreads at the tabulated sweeps."""
    from scipy.integrate import solve_ivp

    slopes = limit.multipliers
    curvatures = limit.curvatures

    def pace(time: float, logs: NDArray) -> NDArray:
        """The drift against log(k)."""
        return -np.exp(time) * mobility @ (slopes * np.exp(logs) + 2 * curvatures * np.exp(2 * logs))

    first = shares / _SWEEPS[0]
    start = np.log(2 * first / (slopes + np.sqrt(slopes**2 + 8 * curvatures * first)))
    times = np.log(_SWEEPS)
    return np.exp(solve_ivp(pace, times[[0, -1]], start, "LSODA", times, rtol=1e-8, atol=1e-8).y.T)


def _mobility(limit: Limit, imputing: bool) -> NDArray:
    """The matrix K. The first symmetries of a limit model are those that rescale its spreads."""
    point = limit.point
    structure = point.problem.structure
    linear = limit.linear
    if imputing:
        linear = Linearization(point.problem.imputed(point.factors).point(point.blocks))
    moves = list(structure.symmetries(point.blocks))
    if structure.is_complex:
        moves += [[1j * part for part in move] for move in moves]
    null = np.array([structure.pack(move) for move in moves])
    count = len(limit.groups)
    return 4 * np.linalg.inv(null @ linear.block_lower.apply(null).T)[:count, :count]
