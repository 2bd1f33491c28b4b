"""Eigenvalues of a matrix whose entries each have their own error, which a permutation or a scaling leaves as it is."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import matrix_balance
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, laplacian

from cpanalysis.engine.spectra.enclosure import Enclosure, eigensystem, norm_bound, skewness


def enclose_entries(matrix: NDArray, errors: NDArray) -> Enclosure:
    """Exact zeros split the matrix into irreducible blocks, and each is scaled to be as near to normal as it can."""
    count, labels = connected_components(csr_array((matrix != 0) | (errors != 0)), connection="strong")
    parts = []
    for label in range(count):
        block = np.ix_(*[np.flatnonzero(labels == label)] * 2)
        entries, entry_errors = _balanced(matrix[block], errors[block])
        parts.append(eigensystem(entries, 0.0, entry_errors).enclosure)
    values, radii = np.concatenate([part.values for part in parts]), np.concatenate([part.radii for part in parts])
    return Enclosure(values, radii, all(part.normal for part in parts))


def _balanced(matrix: NDArray, errors: NDArray) -> tuple[NDArray, NDArray]:
    if skewness(matrix) <= norm_bound(errors) <= 1e-6 * norm_bound(matrix):
        return matrix, errors
    sizes = np.abs(matrix) + errors
    usual = np.log(matrix_balance(sizes, permute=False, separate=True)[1][0])
    with np.errstate(over="ignore", invalid="ignore"):
        scalings = [
            np.where(sizes > 0, np.exp(logs - logs[:, None]), 0) for logs in (_symmetrizing_logs(matrix, errors), usual)
        ]
        norms = [np.linalg.norm(sizes * scaling) for scaling in scalings]
    scaling = scalings[0 if norms[0] <= 1.01 * norms[1] else 1]
    return matrix * scaling, errors * scaling


def _symmetrizing_logs(matrix: NDArray, errors: NDArray) -> NDArray:
    """The logarithms of the scaling that best gives the entries (i, j) and (j, i) one modulus.

    LAPACK's balancing compares each row with its column, and so misses a drift that builds up along a chain.
    """
    moduli = np.where(np.abs(matrix) > errors, np.abs(matrix), 0) * (1 - np.eye(len(matrix)))
    weights = np.sqrt(moduli) * np.sqrt(moduli.T)
    weights[weights < 1e-8 * weights.max()] = 0
    logs = np.log(np.where(weights > 0, moduli, 1))
    system = laplacian(weights)
    grounded = np.unique(connected_components(csr_array(weights), directed=False)[1], return_index=True)[1]
    system[grounded, grounded] += weights.max() or 1
    return np.linalg.solve(system, (weights * (logs - logs.T)).sum(axis=1) / 2)
