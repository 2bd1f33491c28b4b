"""The resolvent against dense algebra, and the course of a run against the run itself."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.sparse import coo_array

import cpanalysis as cpa
import cpsolvers
from cpsolvers.engine import BASES, Constraints, Hessian, Problem, Resolvent, Structure, as_data
from cpsolvers.flow.path import swept

KINDS = [
    *("plain", "matrix", "order 4", "missing", "weights", "ridge", "nonnegative", "nonnegative and missing"),
    *("fixed mode", "sparse", "poisson", "block terms", "complex"),
]
SWEEPS = ["als", "hals", "ahals", "emals", "mu", "bgd", "qrals"]


@dataclass(frozen=True)
class Backwards(cpsolvers.Sweep):
    """A user's sweep, which has no derivative."""

    def update(self, mode, equations, block):
        return equations.feasible(block + 0.8 * (equations.minimizer(block) - block))

    def modes(self, problem):
        return problem.moving_modes[::-1]


def start_of(kind, seed=0):
    """A random positive start for a small problem whose components are alike, so that its runs are slow."""
    rng = np.random.default_rng(seed)
    shape = {"matrix": (7, 6), "order 4": (5, 2, 4, 4)}.get(kind, (7, 6, 5))
    tensor = cpa.gallery.random_cp(shape, 3, entries="positive", noise=0.02, seed=seed).clip(0)
    if "missing" in kind:
        tensor[rng.random(shape) < 0.2] = np.nan
    if kind == "complex":
        tensor = tensor + 0.3j * tensor[::-1]
    if kind == "poisson":
        tensor = 1.0 * rng.poisson(200 * tensor / tensor.mean())
    if kind == "sparse":
        tensor = coo_array(tensor * (tensor > np.quantile(tensor, 0.05)))
    weights = rng.uniform(0.2, 1, shape) if kind == "weights" else None
    data = as_data(tensor, weights=weights, **{"loss": kind} if kind == "poisson" else {})
    structure = Structure.of(shape, cpa.BlockTerms((2, 1)) if kind == "block terms" else 3, kind == "complex")
    is_bounded = "nonnegative" in kind or kind == "poisson"
    constraints = Constraints.of(structure, is_bounded, 1e-5 * (kind == "ridge"), (1,) * (kind == "fixed mode"))
    blocks = [rng.random(size).astype(structure.dtype) / 2 for size in structure.block_shapes]
    return Problem(data, structure, constraints).point(blocks)


def sweep_named(name):
    return cpsolvers.registry.make_method(name)


PAIRS = [(kind, name) for kind in KINDS for name in SWEEPS if not sweep_named(name).unmet(start_of(kind).problem)]


def test_every_registered_sweep_is_covered():
    assert set(BASES) - set(SWEEPS) == {"sd"}


@pytest.mark.parametrize(("kind", "name"), PAIRS)
def test_the_resolvent_is_that_of_the_dense_jacobian(kind, name):
    sweep = sweep_named(name)
    point = swept(sweep, start_of(kind), 40)
    splitting = sweep.derivative(Hessian(point))
    identity = np.eye(len(point.x))
    jacobian = splitting(identity).T
    v = np.random.default_rng(0).standard_normal(len(point.x))
    for c in (3, 1e4):
        effort = point.problem.effort
        resolvent = Resolvent(splitting, c)
        expected = np.linalg.solve(identity + c * (identity - jacobian), v)
        np.testing.assert_allclose(resolvent(v), expected, atol=1e-7 * np.linalg.norm(expected))
        assert resolvent.error <= 1e-10
        assert point.problem.effort > effort


@pytest.mark.parametrize("kind", ["plain", "order 4", "nonnegative", "block terms", "complex", "fixed mode"])
@pytest.mark.parametrize("name", ["als", "hals", "bgd"])
def test_the_preconditioner_is_exact_where_the_residual_is_zero(kind, name):
    start = start_of(kind)
    point = swept(cpsolvers.Als(), start, 5)
    data = as_data(cpsolvers.engine.full(point.factors))
    blocks = [point.blocks[0] / data.scale, *point.blocks[1:]]
    hessian = Hessian(start.problem.on(data).point(blocks))
    resolvent = Resolvent(sweep_named(name).derivative(hessian), 1e3, 1e-8)
    resolvent(np.random.default_rng(0).standard_normal(len(point.x)))
    assert resolvent.products <= 4
