"""Gauss-Seidel on a Poisson problem, whose factor on an n x n grid is known to be cos(pi / (n + 1))^2."""

import numpy as np

import cpanalysis as cpa

n = 12
source = np.ones((n, n)) / (n + 1) ** 2


def sweep(u: np.ndarray) -> np.ndarray:
    grid = np.pad(u, 1)
    for i, j in np.ndindex(n, n):
        grid[i + 1, j + 1] = (
            grid[i, j + 1] + grid[i + 2, j + 1] + grid[i + 1, j] + grid[i + 1, j + 2] + source[i, j]
        ) / 4
    return grid[1:-1, 1:-1]


analysis = cpa.analyze_map(sweep, np.zeros((n, n)))
known = np.cos(np.pi / (n + 1)) ** 2
print(f"known {known:.8f}, computed {analysis.rho:.8f}, measured {analysis.runs['plain'].measured:.5f}")
print(f"optimal sAA(1): {analysis.rates['saa1'].rho:.5f}, measured {analysis.runs['saa1'].measured:.5f}")
