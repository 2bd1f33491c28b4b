"""ADMM on ridge regression, min |A x - b|^2 / 2 + ridge |z|^2 / 2 with x = z: how the penalty sets the rate."""

from collections.abc import Callable

import numpy as np

import cpanalysis as cpa

rng = np.random.default_rng(0)
a, b, ridge = rng.standard_normal((40, 15)), rng.standard_normal(40), 1.0


def admm(penalty: float) -> Callable[[np.ndarray], np.ndarray]:
    def step(state: np.ndarray) -> np.ndarray:
        z, u = state
        x = np.linalg.solve(a.T @ a + penalty * np.eye(15), a.T @ b + penalty * (z - u))
        z = penalty * (x + u) / (ridge + penalty)
        return np.array([z, u + x - z])

    return step


curvatures = np.linalg.eigvalsh(a.T @ a)
for penalty in (1.0, 30.0, 1000.0):
    analysis = cpa.analyze_map(admm(penalty), np.zeros((2, 15)))
    known = ((penalty**2 + ridge * curvatures) / ((penalty + ridge) * (penalty + curvatures))).max()
    print(f"penalty {penalty:6g}: rate {analysis.rho:.6f} (known {known:.6f}), sAA(1) {analysis.rates['saa1'].rho:.4f}")
