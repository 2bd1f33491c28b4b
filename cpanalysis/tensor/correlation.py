"""Whether the noise of neighbouring entries is correlated, along which modes, and what that does to the gradient.

A fit takes up part of the noise, and leaves a residual that is correlated even if the noise is not. But a small
change of a CP model changes one factor in each of its terms, and so lies in the span of the loadings in all the
other modes. With those spans projected out, what is left along a mode is the noise alone.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import orth, toeplitz

from cpanalysis.tensor.slices import CLOSE_FIT, slice_sums
from cpsolvers.engine import ModelPoint

# A correlation counts from so many of its standard deviations, since several are tested in each mode.
_SIGNIFICANT = 3.5
# Correlations that add up to less than this widen an interval by under 5%.
_NEGLIGIBLE = 0.05
# A weak correlation matters if it reaches far. So the sums over the first 1, 4, 16, ... lags are tested.
_WINDOW_GROWTH = 4


class Correlation(NamedTuple):
    """That of the noise along each mode."""

    by_lag: list[NDArray]
    """For each mode, the correlation of entries that are 0, 1, 2, ... places apart."""
    of_neighbours: tuple[float, ...]
    """For each mode, that of neighbouring entries of the residual as it is, with no span projected out."""
    modes: tuple[int, ...] = ()
    """The modes along which it is too large for chance."""

    def matrix(self, mode: int) -> NDArray:
        """The correlation matrix of a fibre. Beyond the first lag that is not positive, the estimates are noise."""
        lags = self.by_lag[mode]
        is_kept = np.append(True, np.logical_and.accumulate(lags > 0)[:-1])
        return toeplitz(lags * is_kept)

    def smooth_part(self, modes: Sequence[int]) -> tuple[float, dict[int, NDArray]]:
        """Take the noise as an independent part, and one that is correlated along these modes.

        The independent part shows as a drop from lag 0 to lag 1 that is steeper than from lag 1 to lag 2.
        Missing entries look the same.

        Returns:
            The correlated part's share of the variance, and its correlation matrix for each of the modes.
        """
        matrices = {}
        shares = []
        for mode in modes:
            matrix = self.matrix(mode)
            first, second = np.append(matrix[0], 0)[1:3]
            if second > 0:
                matrix = np.minimum(matrix / np.clip(first**2 / second, first, 1), 1)
                shares.append(np.clip(max(self.of_neighbours[mode], first) / matrix[0, 1], 0, 1))
            matrices[mode] = matrix
        return float(max(shares, default=1)), matrices


def correlation_of(point: ModelPoint, residual: NDArray) -> Correlation:
    """Test a residual in which each entry is times the root of its weight, and a missing one is 0."""
    if point.relative_error < CLOSE_FIT or not residual.any():
        return Correlation([np.eye(1, size)[0] for size in residual.shape], (0.0,) * residual.ndim)
    residual = residual / np.abs(residual).max()
    spans = [orth(factor.T) for factor in point.factors]
    estimates = [_along(residual, spans, mode) for mode in range(residual.ndim)]
    unknowns = point.problem.structure.rank * sum(residual.shape[mode] for mode in point.problem.moving_modes)
    taken_up = unknowns / np.count_nonzero(residual)

    suspects = [mode for mode, each in enumerate(estimates) if each.is_significant(1.0, taken_up)]
    found = Correlation([each.by_lag for each in estimates], tuple(each.of_neighbours for each in estimates))
    # Fibres that are correlated with each other tell less than their number suggests, by Bartlett's formula.
    redundancy = {mode: np.sum(found.matrix(mode) ** 2) / residual.shape[mode] for mode in suspects}
    modes = []
    for mode in suspects:
        inflation = prod(redundancy[other] for other in suspects if other != mode)
        if estimates[mode].is_significant(inflation, taken_up):
            modes.append(mode)
    return found._replace(modes=tuple(modes or suspects))


def _of_neighbours(residual: NDArray, mode: int) -> tuple[float, float]:
    """The correlation of neighbours in the residual as it is, and its variance if they are independent."""
    slices = np.moveaxis(residual, mode, 0)
    norms = np.linalg.norm(slices[1:]) * np.linalg.norm(slices[:-1])
    products = slices[1:] * slices[:-1] / (norms or 1)
    return float(products.sum()), float(np.sum(products**2))


class _Estimate(NamedTuple):
    """The correlations along one mode, and their variances if the noise is independent, however uneven."""

    by_lag: NDArray
    variances: NDArray
    of_neighbours: float
    variance_of_neighbours: float

    def is_significant(self, inflation: float, taken_up: float) -> bool:
        """The fit itself can cause a correlation of up to `taken_up`.

        With the spans projected out, only a negative trace of that is left, under weights or missing entries.
        But little is then left of a small tensor, so the residual as it is counts too.
        """
        chance = _SIGNIFICANT * np.sqrt(inflation * self.variance_of_neighbours)
        if self.of_neighbours - taken_up > max(chance, _NEGLIGIBLE):
            return True
        window = 1
        while window <= len(self.by_lag) // 2:
            total = self.by_lag[1 : window + 1].sum()
            deviation = np.sqrt(inflation * self.variances[1 : window + 1].sum())
            if max(total, -total - window * taken_up) > max(_SIGNIFICANT * deviation, _NEGLIGIBLE):
                return True
            window *= _WINDOW_GROWTH
        return False


def _along(residual: NDArray, spans: list[NDArray], mode: int) -> _Estimate:
    noise = residual
    kept = 1.0
    for other, span in enumerate(spans):
        size, rank = span.shape
        if other != mode and size > rank:
            fibres = np.moveaxis(noise, other, -1)
            noise = np.moveaxis(fibres - fibres @ span @ span.T, -1, other)
            kept *= 1 - rank / size
    size = noise.shape[mode]
    fibres = np.moveaxis(noise, mode, -1).reshape(-1, size)
    squares = max(np.sum(fibres**2), CLOSE_FIT**2)
    totals = squares * (1 - np.arange(size) / size)  # there are fewer pairs at longer lags
    by_lag = (_lagged_products(fibres) / totals).clip(-1, 1)
    by_lag[0] = 1
    variances = _lagged_products(fibres**2).clip(0) / (kept * totals**2)
    return _Estimate(by_lag, variances, *_of_neighbours(residual, mode))


def _lagged_products(fibres: NDArray) -> NDArray:
    """For each lag, the sum of the products of the entries that are so far apart in a row."""
    size = fibres.shape[1]
    length = next_fast_len(2 * size, real=True)
    power = np.sum(np.abs(rfft(fibres, length)) ** 2, axis=0)
    return irfft(power, length)[:size]


def gradient_covariance(point: ModelPoint, variances: NDArray, matrices: Mapping[int, NDArray]) -> NDArray:
    """J^T S J up to a constant, for noise that has these correlation matrices along some modes.

    S is a Kronecker product with a matrix for each mode. That holds the mode's correlation, and the share that each
    of its slices has of the `variances` of the entries.
    """
    structure = point.problem.structure
    covariances = []
    for mode, size in enumerate(structure.shape):
        spread = np.sqrt(slice_sums(variances, mode) / variances.sum())
        matrix = matrices.get(mode, np.eye(size))
        covariances.append(spread[:, None] * matrix * spread)
    smoothed = [factor @ covariance for factor, covariance in zip(point.factors, covariances)]
    grams = [each @ factor.T for each, factor in zip(smoothed, point.factors)]

    total = np.zeros((structure.unknowns, structure.unknowns))
    for n, p in product(point.problem.moving_modes, repeat=2):
        others = (gram for mode, gram in enumerate(grams) if mode not in (n, p))
        gram = prod(others, start=np.ones_like(grams[0]))
        if n == p:
            block = np.kron(gram, covariances[n])
        else:
            block = np.einsum("rs,si,rj->risj", gram, smoothed[n], smoothed[p]).reshape(smoothed[n].size, -1)
        total[structure.ranges[n], structure.ranges[p]] = block
    return total
