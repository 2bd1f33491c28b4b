"""Where diverging components are heading: the limit model, and the proof that no model of this rank is as good.

How a sweep creeps towards a limit model, and so its power law and its forecasts.

ALS is blind to the change of basis that leads to the limit model. So it soon settles every direction but the null
vectors V of that model's Hessian, some of which rescale the spreads t. Along those it drifts as

    d log(t) / dk = -K (t df/dt),    K = W (V^T M V)^-1 W^T,

where W says how V rescales t. With f - f_inf linear in t, this gives f - f_inf ~ C / k.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from cpanalysis.engine.law import Law, LawKind
from cpanalysis.tensor.curvature import PointKind, classify
from cpanalysis.tensor.linearization import Linearization
from cpsolvers import Status
from cpsolvers.engine import (
    DampedNewton,
    Groups,
    LimitStructure,
    ModelPoint,
    Problem,
    Stopping,
    coefficients,
    congruence,
    drive,
    spread_out,
)

EXACT = 1e-9
"""The relative error below which a fit counts as exact."""
WIDEST_SPREAD = 0.02
"""A spread is about the squared angle between two columns. Beyond this one, the expansion in it is not trusted."""

# Components are tried as a group if their congruence is below the first, and are surely one below the second.
_OPPOSED, _CANCELLING = -0.7, -0.995
# A limit model that exists is an ordinary, well-conditioned fit, which needs far fewer Newton steps than this.
_MOST_STEPS = 60
_MOST_FITS = 8
# A limit model starts near the point if its f is within this factor of the point's, plus this much.
_NEAR, _NEAR_EXCESS = 1.1, 1e-4
# A multiplier that is smaller than this may owe its sign to the error of the fit.
_LEAST_MULTIPLIER = 1e-10


class Limit:
    """The best limit model near `blocks`. Close to it, f = f_inf + sum(multipliers t + curvatures t^2) for spreads t.

    Without groups it is an ordinary CP model.
    """

    def __init__(self, plain: Problem, groups: Groups, blocks: list[NDArray]) -> None:
        self.plain, self.groups = plain, groups
        start = _limit_point(plain, groups, blocks)
        before = start.problem.effort
        self.point, status, _ = drive(DampedNewton(1e-4), start, Stopping(1e-13, _MOST_STEPS))
        self.effort = start.problem.effort - before
        if status is Status.INTERRUPTED:
            raise KeyboardInterrupt

    @cached_property
    def linear(self) -> Linearization:
        return Linearization(self.point)

    @cached_property
    def is_isolated(self) -> bool:
        """Whether the fit ended at a proper minimum among the limit models."""
        return classify(self.linear, "auto")[0] is PointKind.MINIMUM

    @property
    def is_exact(self) -> bool:
        return self.point.relative_error < EXACT

    @property
    def relative_error(self) -> float:
        return 0.0 if self.is_exact else float(self.point.relative_error)

    @cached_property
    def _either_side(self) -> list[list[ModelPoint]]:
        """For each group, the models with the spreads 1 and -1. They give exact differences, as f is quadratic in t."""
        at = partial(_limit_point, self.plain, self.groups, self.point.blocks)
        return [[at(tuple(sign * row)) for sign in (1, -1)] for row in np.eye(len(self.groups))]

    @cached_property
    def multipliers(self) -> NDArray:
        """df/dt for each group. Real CP models have t > 0, so a group really diverges only if this is positive."""
        return np.array([0.0 if self.is_exact else (up.f - down.f) / 2 for up, down in self._either_side])

    @cached_property
    def _responses(self) -> NDArray:
        """For each group, how the best coefficients move with its spread."""
        return np.array([self.linear.solve((down.gradient - up.gradient) / 2, 1e-6) for up, down in self._either_side])

    @cached_property
    def curvatures(self) -> NDArray:
        """Half the second derivative of f in each spread, as the coefficients follow it; or 0 if that is negative."""
        direct = np.array([up.f + down.f - 2 * self.point.f for up, down in self._either_side])
        return np.maximum(direct - np.vecdot(self._responses, self.linear.hessian.apply(self._responses)), 0) / 2

    @property
    def is_feasible(self) -> bool:
        """Whether the CP models nearby are positive where they must be. Their columns tend to the constant terms."""
        higher = [row for group in self.groups for row in group[1:]]
        return all(np.delete(self.point.blocks[n], higher, 0).min() > 0 for n in self.plain.constraints.nonnegative)

    @property
    def diverges(self) -> bool:
        """Whether every CP model nearby fits worse. A complex spread has no sign, so then the limit must be exact."""
        pressed = not self.plain.structure.is_complex and bool((self.multipliers > _LEAST_MULTIPLIER).all())
        return bool(self.groups) and (self.is_exact or pressed)

    def model_at(self, spreads: NDArray) -> ModelPoint:
        """The best CP model whose groups have these small spreads."""
        blocks = self.linear.unpack(self.point.x + spreads @ self._responses)
        return self.plain.balanced_point(spread_out(blocks, self.groups, list(spreads), _carrier(self.plain)))

    def released(self) -> tuple[Groups, list[NDArray]]:
        """The groups that do diverge, and blocks in which the others have moved out to where they lower f most."""
        is_kept = (self.multipliers > 0) & (not self.plain.structure.is_complex)
        best = -self.multipliers / np.maximum(2 * self.curvatures, np.abs(self.multipliers) / WIDEST_SPREAD)
        best = best.astype(self.plain.structure.dtype)
        free = tuple(group for group, keep in zip(self.groups, is_kept) if not keep)
        kept = tuple(group for group in self.groups if group not in free)
        return kept, spread_out(self.point.blocks, free, list(best[~is_kept]), _carrier(self.plain))


def limit_of(point: ModelPoint, budget: float = np.inf) -> Limit | None:
    """The limit that this point's cancelling components really diverge to, or a lower minimum if they do not.

    None if neither was found. The limit model is fitted without constraints, and counts only if it meets them.
    No further fit is begun once `budget` is spent, in the units of `Problem.effort`.
    """
    plain = point.problem
    if (
        plain.structure.shared_modes
        or plain.constraints.ridge
        or plain.constraints.fixed
        or plain.data.loss != "squares"
    ):
        return None
    pending = [(groups, coefficients(point.factors, groups, _carrier(plain))) for groups in _groupings(point)]
    if len(pending) > 1:  # a wrong grouping is dear to rule out, but it usually starts far from the point
        pending.sort(key=lambda start: max(_limit_point(plain, *start).f, _NEAR * point.f + _NEAR_EXCESS))
    for _ in range(_MOST_FITS):
        if not pending or budget <= 0:
            break
        limit = Limit(plain, *pending.pop(0))
        budget -= limit.effort
        if limit.point.f > point.f + point.f_noise or not limit.is_isolated:
            continue
        if limit.diverges or not limit.groups:
            return limit if limit.is_feasible else None
        if np.abs(limit.multipliers).min() > _LEAST_MULTIPLIER:
            pending.insert(0, limit.released())
    return None


def _limit_point(plain: Problem, groups: Groups, blocks: list[NDArray], spreads: tuple[float, ...] = ()) -> ModelPoint:
    return Problem(plain.data, LimitStructure.near(plain.structure, groups, spreads)).point(blocks)


def _carrier(plain: Problem) -> int:
    """The mode that takes up the signs."""
    return min(set(range(plain.structure.order)) - set(plain.constraints.nonnegative), default=0)


def _groupings(point: ModelPoint) -> Iterator[Groups]:
    """Ways to group the components: first those that surely cancel, then with more of them, then with fewer."""
    cosines = congruence(point)[0]
    levels = np.unique(cosines[np.triu(cosines < _OPPOSED)])
    first = max(0, int(np.searchsorted(levels, _CANCELLING)) - 1)
    found: dict[Groups, None] = {}
    for level in (*levels[first:], *levels[:first][::-1]):
        count, labels = connected_components(np.triu(cosines) <= level, directed=False)
        members = (tuple(np.flatnonzero(labels == label).tolist()) for label in range(count))
        found[tuple(group for group in members if len(group) > 1)] = None
    return iter(found)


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
