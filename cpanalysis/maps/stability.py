"""Whether a map's fixed point repels it, from a few evaluations of the map."""

from math import log

import numpy as np
from numpy.typing import NDArray

from cpanalysis.spectra import KrylovSchur, Operator, row_by_row
from cpsolvers.engine import MapPoint
from cptheory import ConvergenceError
from cptheory.stationary.factor import Factor

_PRODUCTS = (4, 6, 10, 20)
# A run confirms repulsion if its error grows by this factor, or in its later half at a quarter of the predicted pace.
_ESCAPE, _LONGEST_RUN = 1e3, 40


def growth_at(point: MapPoint, noise: float) -> float | None:
    """The modulus of an eigenvalue of q' outside the unit circle, if one is found and a real run bears it out.

    `noise` is q's relative error. In many unknowns a weak instability among crowded eigenvalues can escape this.
    """
    sizes, step = np.maximum(point.scale.sizes, np.abs(point.state)), noise**0.5

    def product(direction: NDArray) -> NDArray:
        length = step / np.abs(direction).max()
        return (point.problem(point.state + length * sizes * direction) - point.image) / (length * sizes)

    # Next to a continuum of fixed points, the eigenvalue 1 is off in proportion to the residual.
    margin = min(0.1, 10 * step + 100 * point.gradient_norm)
    krylov = KrylovSchur(Operator(len(sizes), row_by_row(product)), np.empty((len(sizes), 0)), step)
    try:
        for count in _PRODUCTS:
            krylov.extend(count, Factor())
            ritz = krylov.ritz
            moduli = np.abs(ritz.enclosure.values)
            if (clear := moduli - ritz.reach - 100 * ritz.residuals > 1 + margin).any():
                top = int(np.where(clear, moduli, 0).argmax())
                growth, vector = float(moduli[top]), krylov.vector(top)
                errors = (sign * 10 * step * (vector.real + vector.imag) for sign in (1, -1))
                return growth if any(_grows(point, sizes, error, growth) for error in errors) else None
            if krylov.exhausted or (len(sizes) > sum(_PRODUCTS) and krylov.bounds(Factor())[1] < 1):
                break
    except ConvergenceError:  # the point is on the edge of q's domain
        pass
    return None


def _grows(point: MapPoint, sizes: NDArray, error: NDArray, growth: float) -> bool:
    """Whether plain steps go on enlarging an error. At a kink, differences show eigenvalues that no run does."""
    lengths = [float(np.linalg.norm(error))]
    for _ in range(int(np.clip(log(1e3) / log(growth), 8, _LONGEST_RUN))):
        error = (point.problem(point.state + sizes * error) - point.image) / sizes
        lengths.append(float(np.linalg.norm(error)))
        if not lengths[-1] < _ESCAPE * lengths[0]:
            return len(lengths) > 2 or bool(np.isfinite(lengths[-1]))  # the start may lie outside q's domain
    quarters = [part.max() for part in np.array_split(lengths, 4)]
    return quarters[3] > max(lengths[0], quarters[1] * growth ** (len(lengths) / 8))
