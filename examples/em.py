"""EM for the genetic linkage model of Dempster, Laird and Rubin (1977), and for a mixture of two normals.

EM converges at the fraction of missing information, which for the linkage counts can be written down.
"""

import numpy as np

import cpanalysis as cpa


def linkage(theta: np.ndarray) -> np.ndarray:
    hidden = 125 * theta / (2 + theta)
    return (hidden + 34) / (hidden + 18 + 20 + 34)


analysis = cpa.analyze_map(linkage, [0.5])
theta = analysis.x[0]
known = 38 / (125 * theta / (2 + theta) + 72) ** 2 * 250 / (2 + theta) ** 2
print(f"linkage: theta = {theta:.6f}, rate {analysis.rho:.6f}, by differentiation {known:.6f}")

rng = np.random.default_rng(0)
sample = np.r_[rng.normal(-0.7, 1, 300), rng.normal(0.7, 1, 200)]


def mixture(parameters: np.ndarray) -> np.ndarray:
    weight, left, right = parameters
    densities = [[weight], [1 - weight]] * np.exp(-((sample - [[left], [right]]) ** 2) / 2)
    shares = densities / densities.sum(axis=0)
    return np.r_[shares[0].mean(), shares @ sample / shares.sum(axis=1)]


start = [0.5, -1.0, 1.0]
slow = cpa.analyze_map(mixture, start)
plain, anderson = (cpa.accelerate(mixture, start, method) for method in ("plain", "aa3"))
print(f"mixture: {slow.verdict} EM takes {plain.iterations} steps, and AA(3) {anderson.iterations}.")
