"""Whether a map's fixed point repels it, from a few evaluations of the map."""

import numpy as np
from numpy.typing import NDArray

from cpanalysis.spectra import KrylovSchur, Operator, row_by_row
from cpsolvers.engine import MapPoint
from cptheory import ConvergenceError
from cptheory.stationary.factor import Factor

_PRODUCTS = (4, 6, 10, 20)


def growth_at(point: MapPoint, noise: float) -> float | None:
    """The modulus of an eigenvalue of q' that is clearly outside the unit circle, if one is found.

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
                return float(moduli[clear].max())
            if krylov.exhausted or (len(sizes) > sum(_PRODUCTS) and krylov.bounds(Factor())[1] < 1):
                break
    except ConvergenceError:  # the point is on the edge of q's domain
        pass
    return None
