"""Families of maps whose rates are known. Each takes a random generator and gives a `Known`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse


class Known(NamedTuple):
    q: Callable
    x0: np.ndarray
    rho: float
    neutral: int = 0


def iterated(q, x, steps):
    for _ in range(steps):
        x, before = q(x), x
        if np.abs(x - before).max() <= 1e-15 * np.abs(x).max():
            break
    return x


def rescaled(known, rng, decades=12):
    """The same map with each unknown in a unit of its own."""
    units = 10 ** rng.uniform(-decades, decades, len(known.x0))
    return known._replace(q=lambda y: units * known.q(y / units), x0=units * known.x0)


def in_single_precision(known):
    return known._replace(q=lambda x: known.q(x.astype(np.float32)).astype(np.float32))


def similar(rng, size=None):
    """A curved map whose Jacobian is a similarity transform of a diagonal matrix. Some unknowns may end at zero."""
    size = size or rng.integers(1, 12)
    values, (left, right) = rng.uniform(-0.95, 0.99, size), np.linalg.qr(rng.standard_normal((2, size, size)))[0]
    basis = left * np.geomspace(1, 30, size) @ right
    matrix = basis * values @ np.linalg.inv(basis)
    centre = rng.standard_normal(size) * (rng.random(size) < rng.choice([0, 0.7, 1]))
    start = centre + 1e-2 * rng.standard_normal(size)
    return Known(lambda x: centre + matrix @ (x - centre) + 1e-3 * np.sin(x - centre) ** 2, start, np.abs(values).max())


def lasso(rng, shape=(20, 30), weight=1.0):
    """Soft thresholding, whose rate is that of the entries that it keeps."""
    design = rng.standard_normal(shape)
    target = design[:, :4] @ rng.uniform(1, 2, 4) + 0.1 * rng.standard_normal(shape[0])
    step = np.linalg.norm(design, 2) ** -2

    def q(x):
        moved = x + step * design.T @ (target - design @ x)
        return moved - np.clip(moved, -step * weight, step * weight)

    kept = design[:, iterated(q, np.zeros(shape[1]), 20_000) != 0]
    return Known(q, np.zeros(shape[1]), 1 - step * np.linalg.norm(kept, -2) ** 2)


def near_a_threshold(rng):
    """A linear map with a kink at a distance from 1e-2 down to 1e-9 from its fixed point."""
    size, distance = rng.integers(2, 10), 10 ** rng.uniform(-9, -2)
    matrix, centre, normal = rng.standard_normal((size, size)), rng.uniform(1, 2, size), rng.standard_normal(size)
    matrix += matrix.T
    rho = rng.uniform(0.3, 0.99)
    matrix *= rho / np.linalg.norm(matrix, 2)
    normal /= np.linalg.norm(normal)
    pull = 0.3 * matrix @ normal

    def q(x):
        return centre + matrix @ (x - centre) - pull * max(0.0, normal @ (x - centre) - distance)

    return Known(q, np.zeros(size), rho)


def sinkhorn(rng, size=12, blur=0.01):
    """The scale of the state is neutral, and its entries span many orders of magnitude."""
    sources, sinks = rng.random((2, size, 2))
    kernel = np.exp(-np.sum((sources[:, None] - sinks) ** 2, axis=2) / blur)

    def q(v):
        return 1 / ((1 / (kernel @ v)) @ kernel)

    v = iterated(q, np.ones(size), 300)
    for _ in range(50):  # Newton's method in the logarithms, as the iteration may be very slow
        plan = kernel * v / (kernel @ v)[:, None]
        v = v * np.exp(np.linalg.lstsq(np.diag(plan.sum(0)) - plan.T @ plan, 1 - plan.sum(0), 1e-13)[0].clip(-1, 1))
    return Known(q, np.ones(size), np.linalg.svd(plan)[1][1] ** 2, 1)


def tridiagonal(size, below, middle, above):
    """Far from normal unless `below` equals `above`."""
    matrix = scipy.sparse.diags_array([below, middle, above], offsets=[-1, 0, 1], shape=(size, size)).tocsr()
    rho = middle + 2 * np.sqrt(below * above) * np.cos(np.pi / (size + 1))
    return Known(lambda x: matrix @ x + 1, np.zeros(size), rho)


def convection(rng):
    below = rng.uniform(0.5, 0.95)
    return tridiagonal(rng.integers(10, 120), below, 0.0, 1 - below)


def on_the_edge(rng):
    """Some unknowns end at zero, below which the map raises."""
    size = rng.integers(2, 8)
    rates, inflow = rng.uniform(0.1, 0.98, size), rng.uniform(1, 2, size) * (np.arange(size) % 2)

    def q(x):
        if (x < 0).any():
            raise ValueError("a negative amount")
        return rates * x / (1 + x * (inflow == 0)) + inflow

    return Known(q, rng.uniform(0.5, 2, size), rates.max())


def random_surfer(size, damping=0.85):
    """PageRank on two separate webs, so that the rate is the damping factor."""
    rng, pages = np.random.default_rng(size), np.arange(size).repeat(4)
    linked = 2 * rng.integers(size // 2, size=pages.size) + pages % 2
    links = scipy.sparse.csr_array((np.full(pages.size, damping / 4), (linked, pages)), shape=(size, size))
    jumps = (1 - damping) * rng.dirichlet(np.ones(size))
    return Known(lambda x: links @ x + jumps, np.full(size, 1 / size), damping)
