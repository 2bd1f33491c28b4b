"""The eigenvalues of a matrix that is known only approximately, each with how far the true one may lie from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eig, eigh, eigvals, eigvalsh
from scipy.sparse.csgraph import connected_components

from cpanalysis.engine.work import eigensystem_effort, eigenvalues_effort, spend, symmetric_effort
from cptheory.stationary.factor import Factor

EPS = float(np.finfo(float).eps)

# A first-order radius above this, among eigenvalues too close for first order to hold, is measured instead.
_WORTH_MEASURING = 1e-7
# Perturbation scatters a Jordan block of order m on a ring, at 2 pi times the first-order radius from each other.
_LINKED_WITHIN = 8


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Computed eigenvalues, and the radii by which the matrix's error can move them."""

    values: NDArray
    radii: NDArray
    normal: bool = False
    """Whether the matrix is symmetric or diagonal, so that each disc holds a true eigenvalue however they overlap."""

    def __getitem__(self, chosen: NDArray) -> "Enclosure":
        return Enclosure(self.values[chosen], self.radii[chosen], self.normal)

    @cached_property
    def _anchors(self) -> NDArray:
        """Each value or, where discs run together, the mean of their cluster.

        The members of a cluster may owe their places to the error alone. Their mean is stable.
        """
        if self.normal:
            return self.values
        linked = _distances(self.values, self.values) <= _LINKED_WITHIN * np.minimum.outer(self.radii, self.radii)
        cluster = connected_components(linked, directed=False)[1]
        sums = np.bincount(cluster, self.values.real) + 1j * np.bincount(cluster, self.values.imag)
        return (sums / np.bincount(cluster))[cluster]

    def bounds(self, factor: Factor) -> tuple[float, float]:
        """Between what the largest factor over the true eigenvalues lies."""
        if not self.values.size:
            return 0.0, 0.0
        least, most = factor.over_discs(self._anchors, self.radii)[0], factor.over_discs(self.values, self.radii)[1]
        return max(0.0, float(least.max())), float(most.max())


class Eigensystem(NamedTuple):
    enclosure: Enclosure
    vectors: Any
    """Unit right eigenvectors, in columns; not given for a symmetric matrix with errors by entry."""
    conditions: NDArray


def eigensystem(matrix: NDArray, error: float = 0.0, entry_errors: NDArray | None = None) -> Eigensystem:
    """The eigenpairs of a matrix that is off by `error` in the 2-norm, and further by `entry_errors` in each entry."""
    size = len(matrix)
    error += 4 * EPS * float(np.linalg.norm(matrix))
    spread = error + (0.0 if entry_errors is None else norm_bound(entry_errors))
    if (skew := skewness(matrix)) <= spread:
        spend(symmetric_effort(size))
        hermitian = (matrix + matrix.conj().T) / 2
        values, vectors = eigh(hermitian, driver="evd") if entry_errors is None else (eigvalsh(hermitian), None)
        return Eigensystem(Enclosure(values + 0j, np.full(size, spread + skew), True), vectors, np.ones(size))
    spend(eigensystem_effort(size))
    values, left, right = eig(matrix, left=True)
    conditions = 1 / np.maximum(np.abs(np.vecdot(left.T, right.T)), EPS**2)
    # Either residual is a backward error, and LAPACK's balancing can spoil one of them.
    residuals = matrix @ right - right * values, matrix.T @ left.conj() - left.conj() * values
    moved = error + np.linalg.norm(residuals, axis=1).min(axis=0)
    if entry_errors is not None:
        moved += (np.abs(left) * (entry_errors @ np.abs(right))).sum(axis=0)
    radii = 2 * conditions * moved
    gaps = (_distances(values, values) + np.diag(np.full(size, np.inf))).min(axis=1)
    if (crowded := radii > np.maximum(gaps / 2, _WORTH_MEASURING)).any():
        shifts = _measured_shifts(matrix, values, error if entry_errors is None else error + entry_errors)
        radii = np.where(crowded, np.clip(2 * shifts, _WORTH_MEASURING, radii), radii)
    return Eigensystem(Enclosure(values, radii), right, conditions)


def _measured_shifts(matrix: NDArray, values: NDArray, errors: float | NDArray) -> NDArray:
    """How far each eigenvalue goes under random perturbations several times the error.

    At a defective eigenvalue the condition number is infinite, though the shift is only a root of the error.
    """
    rng, shifts = np.random.default_rng(0), np.zeros(len(values))
    for _ in range(2 if len(values) > 50 else 6):
        spend(eigenvalues_effort(len(values)))
        distances = _distances(values, eigvals(matrix + 4 * errors * rng.standard_normal(matrix.shape)))
        shifts = np.maximum(shifts, distances.min(axis=1))
        np.maximum.at(shifts, distances.argmin(axis=0), distances.min(axis=0))
    return shifts


def norm_bound(matrix: NDArray) -> float:
    """A bound on the 2-norm that costs one pass."""
    sizes = np.abs(matrix)
    return float(min(np.linalg.norm(sizes), np.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max())))


def skewness(matrix: NDArray) -> float:
    """A bound on the distance to the nearest Hermitian matrix."""
    return norm_bound(matrix - matrix.conj().T) / 2


def _distances(first: NDArray, second: NDArray) -> NDArray:
    return np.abs(first[:, None] - second)
