"""Families of maps whose rates are known. Each takes a random generator and gives a `Known`.

Run this file with a number of seeds to count the trials that are declined, or outside their error.
"""

import json
import sys
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

import cpanalysis as cpa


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


def line_search(rng):
    """Homogeneous: steepest descent with an exact line search, from a start at which it takes its worst rate."""
    size = rng.integers(2, 12)
    values, basis = np.geomspace(1, rng.uniform(3, 100), size), np.linalg.qr(rng.standard_normal((size, size)))[0]
    hessian, centre = basis * values @ basis.T, rng.standard_normal(size) * rng.integers(2)

    def q(x):
        r = hessian @ (centre - x)
        unit = r / (np.abs(r).max() or 1)
        return x + r * (unit @ unit) / (unit @ hessian @ unit) if r.any() else x

    return Known(q, centre + basis[:, 0] + basis[:, -1] / values[-1], (values[-1] - 1) / (values[-1] + 1))


def spiral(rng):
    """Homogeneous and odd: each step scales the distance from x* by rho, and turns by an angle that depends on x."""
    rho, centre, twist = rng.uniform(0.2, 0.98), rng.standard_normal(2), 10 ** rng.uniform(-3, -0.5)

    def q(x):
        z = complex(*(x - centre))
        z *= rho * np.exp(1j * (1 + twist * np.sin(4 * np.angle(z))))
        return centre + np.array([z.real, z.imag])

    return Known(q, centre + rng.standard_normal(2), rho)


def tied_values(rng):
    """Piecewise linear: value iteration with whole rewards, at which actions often tie. The rate is the discount."""
    size, discount = rng.integers(4, 20), rng.uniform(0.5, 0.97)
    moves, rewards = rng.integers(size, size=(3, size)), rng.integers(1, 4, (3, size))
    return Known(lambda v: (rewards + discount * v[moves]).max(axis=0), np.zeros(size), discount)


def bent(rng):
    """Piecewise linear: each unknown has one slope above its limit and another below, and keeps to its side."""
    size = rng.integers(1, 6)
    above, centre, side = rng.uniform(0.3, 0.97, size), rng.uniform(1, 2, size), rng.choice([-1, 1], size)
    below = above * (1 - 10 ** rng.uniform(-5, -0.3, size))
    rho = np.where(side > 0, above, below).max()
    return Known(lambda x: centre + np.where(x > centre, above, below) * (x - centre), centre + side / 2, rho)


def matrix_als(rng):
    """Gauge-invariant: ALS for a matrix, whose factors may be mixed by any invertible matrix."""
    rank, values = rng.integers(1, 4), np.cumprod(rng.uniform(0.5, 0.95, 5))
    left, right = (np.linalg.qr(rng.standard_normal((n, 5)))[0] for n in (6, 5))
    matrix = left * values @ right.T

    def q(x):
        return (np.linalg.pinv(matrix @ np.linalg.pinv(x.reshape(rank, 5))) @ matrix).ravel()

    return Known(q, rng.standard_normal(5 * rank), (values[rank] / values[rank - 1]) ** 2, int(rank**2))


def rotating_power(rng):
    """Gauge-invariant: the power method at a negative eigenvalue, which settles up to a sign."""
    size = rng.integers(2, 10)
    values, basis = np.r_[-1, rng.uniform(-0.97, 0.97, size - 1)], np.linalg.qr(rng.standard_normal((size, size)))[0]
    matrix = basis * values @ basis.T
    return Known(lambda x: matrix @ x / np.linalg.norm(matrix @ x), rng.standard_normal(size), np.abs(values[1:]).max())


def far_start(rng):
    """A start up to 1e30 away from a map that is curved only near its fixed point, which may be zero."""
    size = rng.integers(1, 6)
    linear, curved = rng.uniform(0, 0.5, size) * rng.integers(2), rng.uniform(0.1, 0.45, size)
    centre, wave = rng.standard_normal(size) * rng.integers(2), [np.sin, np.tanh, np.arctan][rng.integers(3)]
    start = rng.choice([-1, 1], size) * 10 ** rng.uniform(0, 30, size if rng.integers(2) else 1)
    return Known(lambda x: centre + linear * (x - centre) + curved * wave(x - centre), start, (linear + curved).max())


def far_similar(rng):
    """The same for unknowns that are coupled."""
    case = similar(rng)
    return case._replace(x0=case.x0 + rng.standard_normal(len(case.x0)) * 10 ** rng.uniform(3, 30))


SMOOTH = [similar, lasso, near_a_threshold, sinkhorn, convection, on_the_edge]
SMOOTH += [matrix_als, rotating_power, far_start, far_similar]
KINKED = [line_search, spiral, tied_values, bent]


def drawn(family, seed, scaled):
    rng = np.random.default_rng(seed)
    return rescaled(family(rng), rng) if scaled else family(rng)


MATRIX = np.array([[0.8, 0.3, 0.0], [0.0, 0.5, 0.2], [0.0, -0.2, 0.1]])


def curved(x):
    return MATRIX @ (x - 1) + 1 + 0.1 * (x - 1) ** 2


def steepest_descent(curvatures):
    def q(x):
        r = curvatures * (3 - x)
        return x + r * (r @ r) / (r @ (curvatures * r)) if r.any() else x

    return q


def backtracking(x, curvatures=np.array([1, 3, 20.0])):  # noqa: B008
    gradient, length = curvatures * x, 1.0
    while curvatures @ (x - length * gradient) ** 2 > curvatures @ x**2 - 1e-4 * length * gradient @ gradient:
        length /= 2
    return x - length * gradient


def analyzed(case, **options):
    return cpa.analyze_map(case.q, case.x0, **{"neutral": case.neutral} | options)


def assert_right(a, rho, at_most):
    rate = a.rate("plain")
    assert abs(a.rho - rho) <= rate.error + 1e-14 and rate.error <= at_most  # the known value has its own rounding


def assert_only_measured(a):
    assert (a.law.kind, a.law.measured, "measured" in a.verdict) == ("linear", True, True)
    assert (dict(a.rates), a.rate("saa1").beta, a.advice()) == ({}, None, None)
    assert json.loads(json.dumps(a.to_dict(), allow_nan=False))["law"]["rho_range"] == list(a.law.rho_range)


def outcome(case):
    """Whether the known rate is within the error of rho or, to 2% in iterations per digit, within a measured range."""
    try:
        a = cpa.analyze_map(case.q, case.x0)
    except ValueError:
        return "declined"
    if a.rates:
        return "right" if abs(a.rho - case.rho) <= a.rate("plain").error + 1e-14 else "outside"
    if a.law.rho_range is None:
        return "declined" if a.law.kind == "unknown" else "outside"
    low, high = a.law.rho_range
    return "right" if a.law.measured and low**1.02 <= case.rho <= high**0.98 else "outside"


if __name__ == "__main__":
    for family in SMOOTH + KINKED:
        cases = (drawn(family, seed, scaled) for seed in range(int(sys.argv[1])) for scaled in (False, True))
        counts = Counter(outcome(case) for case in cases if case.rho < 0.9999)
        print(f"| {family.__name__} | {counts.total()} | {counts['declined']} | {counts['outside']} |", flush=True)
