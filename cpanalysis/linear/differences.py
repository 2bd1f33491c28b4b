"""Numerical differentiation of a map, with an estimate of its error."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpanalysis.linear.krylov import start_vector
from cpanalysis.linear.operator import Operator, row_by_row

Map = Callable[[NDArray], NDArray]

_STEPS = 10.0 ** -np.arange(2, 9)
# A Jacobian less accurate than this is no ground for a rate.
_USELESS = 1e-3


class _Trial(NamedTuple):
    flat: bool
    """Whether q did not change at all, as also happens when the step is lost in q's own rounding."""
    error: float
    steps: NDArray


def differentiate(q: Map, x: NDArray, start: NDArray) -> tuple[Operator, float]:
    """The Jacobian of q at x by fourth-order central differences, and its estimated relative error.

    Step lengths are tried in proportion to x, to each of its coordinates, and to its distance from `start`.
    The one whose result changes least when it is halved is used, and that change is the estimate.
    """
    size, distance = float(np.abs(x).max()), float(np.abs(x - start).max())
    scales = [np.full_like(x, size), np.maximum(np.abs(x), 1e-6 * size), np.full_like(x, distance)]
    with np.errstate(all="ignore"):
        best = _best(q, x, [scale for scale in scales if scale.all()])
        if best is None or best.flat:
            best = _best(q, x, [np.ones_like(x)]) or best
    if best is None:
        raise ValueError(
            "q cannot be differentiated numerically at its fixed point: it is not smooth there, is noisy, or is "
            "not finite nearby. If it has a Jacobian, pass `jacobian` or `jvp`"
        )
    steps = best.steps
    return Operator(len(x), row_by_row(lambda direction: _derivative(q, x, direction, steps))), best.error


def _best(q: Map, x: NDArray, scales: Iterable[NDArray]) -> _Trial | None:
    trials = (_try(q, x, scale * step) for scale in scales for step in _STEPS)
    return min((trial for trial in trials if trial.error < _USELESS), key=lambda trial: trial[:2], default=None)


def _derivative(q: Map, x: NDArray, direction: NDArray, steps: NDArray) -> NDArray:
    reach = float(np.abs(direction / steps).max())
    if reach == 0:
        return np.zeros_like(direction)
    h = direction / reach
    return (8 * (q(x + h / 2) - q(x - h / 2)) - (q(x + h) - q(x - h))) * (reach / 6)


def _try(q: Map, x: NDArray, steps: NDArray) -> _Trial:
    """A kink at x, which central differences average away, shows in the fourth difference and counts as error."""
    probe = start_vector(len(x))
    h = steps * probe / np.abs(probe).max()
    try:
        coarse, fine = _derivative(q, x, h, steps), _derivative(q, x, h, steps / 2)
        kink = 4 * (q(x + h / 2) + q(x - h / 2)) - (q(x + h) + q(x - h)) - 6 * q(x)
    except (ValueError, ArithmeticError):  # the step left the map's domain
        return _Trial(False, np.inf, steps)
    change, bend, rounding, length, image = (
        np.linalg.norm(vector / steps) for vector in (coarse - fine, kink, np.finfo(float).eps * x, h, fine)
    )
    return _Trial(not fine.any(), float((change + 0.1 * bend + rounding) / max(length, image)), steps)
