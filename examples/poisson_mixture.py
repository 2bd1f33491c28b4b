"""EM for a mixture of two Poisson distributions, fitted to Hasselblad's (1969) counts of death notices per day.

EM takes thousands of steps. Its other fixed points, at which the two means coincide, repel it.
"""

import numpy as np

import cpanalysis as cpa

DAYS = np.array([162, 267, 271, 185, 111, 61, 27, 8, 3, 1])
NOTICES = np.arange(len(DAYS))


def components(parameters: np.ndarray) -> np.ndarray:
    weight, means = parameters[0], parameters[1:, None]
    if not 0 < weight < 1 or (means <= 0).any():
        raise ValueError("the weight must be between 0 and 1, and the means positive")
    return [[weight], [1 - weight]] * means**NOTICES * np.exp(-means)


def em_step(parameters: np.ndarray) -> np.ndarray:
    joint = components(parameters)
    days = DAYS * joint / joint.sum(axis=0)
    return np.r_[days[0].sum() / DAYS.sum(), days @ NOTICES / days.sum(axis=1)]


def negative_log_likelihood(parameters: np.ndarray) -> float:
    return -DAYS @ np.log(components(parameters).sum(axis=0))


def random_start(seed: int) -> np.ndarray:
    return np.random.default_rng(seed).uniform([0.05, 0.1, 0.1], [0.95, 4, 4])


if __name__ == "__main__":
    for method in ("plain", "aa5", "squarem"):
        run = cpa.accelerate(em_step, [0.8, 1.6, 2.2], method, objective=negative_log_likelihood)
        print(f"{method:8} {run.x.round(5)} after {run.evaluations} evaluations")
