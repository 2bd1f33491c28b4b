"""A linearization cut down, for one start, to the few dimensions that an accelerator can reach from there.

Every iterate lies in the Krylov space of q' from the start. Few eigenvalues of ALS are far from zero, so after some
dozens of products that space is invariant for all purposes, and thousands of iterations cost no further product.

Forecasts for methods that have no rate of their own: the very accelerators, run on the linearization.

Near x*, their rules do not depend on the size of the error, and they see it through q' and H alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from math import ceil, inf, isfinite
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.engine.spectra import Action
from cpsolvers import Method
from cpsolvers.engine import LinearPoint, LinearStep, positive_integer, require, slab_threads
from cptheory.krylov.arnoldi import Arnoldi

_MOST_STEPS = 80
_ENTRIES_AT_ONCE = 2e5
# The space is complete once GMRES in it has gained this much.
_COMPLETE = 1e-13


@slab_threads()
def linear_starts(jacobian: Action, hessian: Action | None, errors: NDArray) -> list[LinearPoint]:
    """A point for each row of `errors`, on the small problem or else on the whole."""
    points = []
    if errors.shape[1] <= _MOST_STEPS:
        identity = np.eye(errors.shape[1])
        matrices = jacobian(identity).T.dot, hessian and hessian(identity).dot
        return [LinearPoint(*matrices, error) for error in errors]
    for batch in np.array_split(errors, min(len(errors), 1 + int(errors.size // _ENTRIES_AT_ONCE))):
        bases, projections, is_complete = _krylov_spaces(jacobian, batch)
        if not is_complete:
            return [LinearPoint(jacobian, hessian, error) for error in errors]
        points += [_small(basis, projection, hessian) for basis, projection in zip(bases, projections)]
    return points


def _krylov_spaces(jacobian: Action, errors: NDArray) -> tuple[NDArray, NDArray, bool]:
    """Arnoldi's process from each row, side by side: the bases as rows, and q' on them."""
    process, is_complete = Arnoldi(errors, _MOST_STEPS, 1e-15), False
    while process.steps < _MOST_STEPS and not is_complete:
        process.step(jacobian)
        is_complete = bool((_gmres_gain(process.hessenberg) <= _COMPLETE).all())
    return process.basis[:, :-1], process.hessenberg[:, :-1], is_complete


def _gmres_gain(projections: NDArray) -> NDArray:
    """The relative residual of GMRES for x - q' x = 0, from the first basis vector."""
    system = np.eye(*projections.shape[1:]) - projections
    if system.shape[2] == 1:
        return np.where(projections[:, 1, 0] == 0, 0.0, 1.0)
    start = system[:, :, :1] / np.maximum(np.linalg.norm(system[:, :, :1], axis=1, keepdims=True), 1e-300)
    reached = np.linalg.qr(system @ system[:, :-1, :-1])[0]
    return np.linalg.norm(start - reached @ (reached.mT @ start), axis=(1, 2))


def _small(basis: NDArray, projection: NDArray, hessian: Action | None) -> LinearPoint:
    """Gradients leave the Krylov space, so as many coordinates again hold the rest of them."""
    order = len(basis)
    if hessian is None:
        return LinearPoint(projection.dot, None, np.eye(order)[0])
    gradients = hessian(basis)
    within = basis @ gradients.T
    beyond = np.linalg.qr(gradients.T - basis.T @ within, mode="r")
    curvature = np.pad(np.vstack([(within + within.T) / 2, beyond]), ((0, 0), (0, order)))
    return LinearPoint(np.pad(projection, (0, order)).dot, curvature.dot, np.eye(2 * order)[0])


STARTS = 30
MOST_DIGITS, MOST_STARTS, MOST_ITERATIONS = 12, 1000, 20_000


@dataclass(frozen=True, eq=False)
class Forecast:
    """The iterations that a method needs to gain `digits`, over many starts near x*.

    `median`, `low` and `high` are the 50%, 10% and 90% points. Each is None if that share of the starts fell short.

    Attributes:
        method: The name of the method.
        options: The settings with which it ran.
        digits: The number of decimal digits to gain.

    Example:
        >>> cpa.analyze_spectrum(np.diag([0.9, 0.5])).forecast("aa2", starts=3).median
        3.0
    """

    method: str
    options: dict[str, Any]
    digits: float
    measure: str
    """What falls by that many digits: the "residual" |x - q(x)|, or the "gradient"."""
    curves: tuple[NDArray, ...] = field(repr=False)
    """For each start, that measure at each iterate, relative to the first."""

    @property
    def counts(self) -> NDArray:
        """The iterations from each start; infinite where it fell short."""
        return self.counts_for(self.digits)

    def counts_for(self, digits: float) -> NDArray:
        """Count the iterations for another number of digits.

        Args:
            digits: The digits to gain. Beyond those that were run, each curve is continued at the pace of its second
                half.

        Returns:
            The iterations from each start, which are infinite where it fell short.
        """
        return np.array([iterations_to_gain(curve, digits, self.digits) for curve in self.curves])

    def _quantile(self, share: float) -> float | None:
        value = float(np.quantile(np.minimum(self.counts, 1e300), share))
        return value if value <= MOST_ITERATIONS else None

    @property
    def median(self) -> float | None:
        """The iterations within which half of the starts gain the digits."""
        return self._quantile(0.5)

    @property
    def low(self) -> float | None:
        """The iterations within which 10% of the starts gain the digits."""
        return self._quantile(0.1)

    @property
    def high(self) -> float | None:
        """The iterations within which 90% of the starts gain the digits."""
        return self._quantile(0.9)

    @property
    def note(self) -> str:
        """A remark if some starts fell short, and otherwise the empty string."""
        short = int(np.isinf(self.counts).sum())
        return f"{short} of {len(self.curves)} starts fell short in the forecast" if short else ""

    def band(self) -> NDArray:
        """The 10%, 50% and 90% points of the measure at each iterate, for as long as most starts run."""
        length = int(np.median([len(curve) for curve in self.curves]))
        logs = [np.log(np.maximum(curve, 1e-300)) for curve in self.curves]
        going_on = [
            np.append(log, log[-1] * (1 + np.arange(1, length) / max(len(log) - 1, 1)))[:length] for log in logs
        ]
        return np.exp(np.minimum(np.quantile(going_on, (0.1, 0.5, 0.9), axis=0), 700))

    def to_dict(self) -> dict[str, Any]:
        """The settings and the quantiles, as plain values."""
        names = ("method", "options", "digits", "measure", "median", "low", "high", "note")
        return {name: getattr(self, name) for name in names} | {"starts": len(self.curves)}

    def __repr__(self) -> str:
        median, low, high = (inf if value is None else value for value in (self.median, self.low, self.high))
        return f"Forecast({self.method}: {median:g} iterations for {self.digits:g} digits, {low:.0f} to {high:.0f})"


def iterations_to_gain(norms: NDArray, digits: float, trusted: float = inf) -> float:
    """The first iterate that is `digits` below the start. One that has gained `trusted` digits is extrapolated."""
    with np.errstate(all="ignore"):
        gains = np.log10(norms[0] / norms)
    if (gains >= digits).any():
        return float(np.argmax(gains >= digits))
    if not gains[-1] >= trusted:
        return inf
    middle = int(np.argmax(gains >= gains[-1] / 2)) - 1
    return float(len(gains) - 1 + ceil((digits - gains[-1]) * (len(gains) - 1 - middle) / (gains[-1] - gains[middle])))


def check_request(digits: float, starts: int, measure: str) -> None:
    require(isinstance(digits, Real) and 0 < digits <= MOST_DIGITS, "digits", f"in (0, {MOST_DIGITS}]", digits)
    require(positive_integer(starts, "starts") <= MOST_STARTS, "starts", f"at most {MOST_STARTS}", starts)
    require(measure in ("residual", "gradient"), "measure", "'residual' or 'gradient'", measure)


def linear_curves(
    method: Any, starts: Sequence[LinearPoint], digits: float, measure: str, limit: int = MOST_ITERATIONS
) -> tuple[NDArray, ...]:
    """The course of a method from each start, with the linearization in place of its base map."""
    linear = LinearStep() if method.base_map is method else replace(method, base=LinearStep())
    return tuple(_curve(linear, start, digits, measure, limit) for start in starts)


@slab_threads()
def _curve(method: Method, start: LinearPoint, digits: float, measure: str, limit: int) -> NDArray:
    norms: list[float] = []
    point: Any
    with np.errstate(all="ignore"):
        for point in chain([start], islice(method.iterates(start), limit)):
            norms.append(point.gradient_norm if measure == "gradient" else float(np.linalg.norm(point.x - point.image)))
            if (
                not isfinite(norms[-1])
                or not 10.0**-digits * norms[0] < norms[-1] < 1e12 * norms[0]
                or _has_stalled(norms)
            ):
                break
    return np.array(norms) / norms[0]


def _has_stalled(norms: list[float]) -> bool:
    """Checked at each thousandth iterate: whether the last half of the run has gained next to nothing."""
    half = len(norms) // 2
    return len(norms) % 1000 == 0 and min(norms[half:]) > 0.9 * min(norms[:half])
