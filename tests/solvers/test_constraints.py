"""Nonnegativity and the ridge in the solvers."""

from functools import cache

import dask.array
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

import cpanalysis as cpa
import reference
from cpsolvers.data.equations import NonnegativeEquations
from cpsolvers.data.gram import RowGram, SharedGram
from cpsolvers.engine import FAMILIES
from reference import SPARSE_LOADINGS, projected_gradient

METHODS = [name for family in FAMILIES for name in family.examples if name != "mu"]  # it needs bounds in all modes
UNBOUNDED = [
    name
    for name in METHODS
    if name.startswith(("qrals", "tucker", "gn-", "lm")) or name in ("ncg", "lbfgs", "lbfgs-dl")
]
SLOW = ("sd", "bgd", "nesterov-gd", "aa10-sd", "saa1-sd", "sngmresr1-sd")
# These differ from a neighbour only in their window, which meets a constraint in no other way.
REPEATS = ("saa2-als", "sngmres0-als", "aainf-als", "ngmresinf-als")
CONSTRAINTS = {"nonnegative": {"nonnegative": True}, "ridge": {"ridge": 1e-2}}


@given(st.integers(0, 10**6), st.integers(1, 9), st.booleans(), st.booleans())
def test_a_block_is_the_exact_nonnegative_least_squares_solution(seed, rank, by_row, singular):
    rng = np.random.default_rng(seed)
    designs = rng.standard_normal((7 if by_row else 1, 12, rank)) + rng.uniform(0, 3)
    designs[..., -1] = designs[..., 0] if singular else designs[..., -1]
    targets, grams = rng.standard_normal((7, 12)) + 0.3, designs.mT @ designs
    equations = NonnegativeEquations(
        RowGram(grams) if by_row else SharedGram(grams[0]), (targets[:, None] @ designs)[:, 0].T
    )
    found = equations.minimizer(np.maximum(rng.standard_normal((rank, 7)), 0))
    assert found.min() >= 0
    for design, target, x in zip(np.broadcast_to(designs, (7, 12, rank)), targets, found.T):
        np.testing.assert_allclose(design @ x, design @ nnls(design, target)[0], atol=1e-8)


@cache
def least_objective(kind):
    return cpa.fit(SPARSE_LOADINGS, 2, **CONSTRAINTS[kind]).objective


@pytest.mark.parametrize("kind", CONSTRAINTS)
@pytest.mark.parametrize("method", [name for name in METHODS if name not in REPEATS])
def test_every_method_reaches_the_constrained_minimum_or_refuses_by_name(method, kind):
    constraints = CONSTRAINTS[kind]
    if method in (UNBOUNDED if kind == "nonnegative" else ["qrals"]):
        with pytest.raises(ValueError, match=f"method '{method}' cannot"):
            cpa.fit(SPARSE_LOADINGS, 2, method, **constraints)
        return
    tol = 1e-6 if method in SLOW else 1e-11
    start = cpa.fit(SPARSE_LOADINGS, 2, "als", max_iter=2, **constraints) if method.endswith("-sd") else None
    options = {"halve_every": 5} if method == "reg-als" else {}
    run = cpa.fit(SPARSE_LOADINGS, 2, method, start, tol=tol, **constraints, **options)
    assert run.status == "converged"
    assert run.objective == pytest.approx(least_objective(kind), rel=1e-8)
    assert projected_gradient(SPARSE_LOADINGS, run) <= 2 * tol


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("nonnegative", [True, (1, 2), (0,), False])
@pytest.mark.parametrize("ridge", [0, 1e-3])
def test_auto_reaches_a_projected_gradient_of_1e_13(nonnegative, ridge, holes):
    tensor = 1e5 * (reference.with_holes(SPARSE_LOADINGS) if holes else SPARSE_LOADINGS)
    run = cpa.fit(tensor, 2, tol=1e-13, nonnegative=nonnegative, ridge=ridge)
    assert (run.status, run.ridge) == ("converged", ridge)
    assert projected_gradient(tensor, run) <= 1.1e-13
    assert all(run.factors[mode].min() >= 0 for mode in run.nonnegative)
    assert run.history.relative_error[-1] == pytest.approx(run.relative_error)
    assert run.history.objective[-1] == pytest.approx(run.objective)


@pytest.mark.parametrize("constraints", CONSTRAINTS.values())
def test_on_dask_and_in_races(constraints):
    tensor = reference.with_holes(SPARSE_LOADINGS)
    with dask.config.set(scheduler="synchronous"):
        chunked = cpa.fit(dask.array.from_array(tensor, chunks=(4, 7, 6)), 2, "als", max_iter=3, **constraints)
    assert chunked.objective == pytest.approx(cpa.fit(tensor, 2, "als", max_iter=3, **constraints).objective)
    best = cpa.multistart(tensor, 2, 2, **constraints).best
    race = cpa.compare(tensor, 2, starts=1, **constraints)
    assert ("gn-dl" in race.methods) == ("ridge" in constraints)
    assert [entry.run.objective for entry in race.entries] == pytest.approx([best.objective] * len(race.methods))


def test_a_ridge_means_the_same_on_a_tucker_core():
    tensor = cpa.gallery.random_cp((70, 60, 60), 2, noise=0.5)
    assert cpa.fit(tensor, 2, ridge=0.01).objective == pytest.approx(cpa.fit(tensor, 2, "als", ridge=0.01).objective)


@pytest.mark.parametrize("extension", [".npz", ".mat"])
def test_model_files_remember_the_constraints(tmp_path, extension):
    cpa.fit(SPARSE_LOADINGS, 2, max_iter=1, nonnegative=(-1, 1), ridge=1e-3).save(path := tmp_path / f"m{extension}")
    for run in (cpa.fit(SPARSE_LOADINGS, init=path), cpa.analyze(SPARSE_LOADINGS, path).run):
        assert (run.nonnegative, run.ridge) == ((1, 2), 1e-3)
    freed = cpa.fit(SPARSE_LOADINGS, init=path, nonnegative=False, ridge=0)
    assert freed.relative_error == pytest.approx(cpa.fit(SPARSE_LOADINGS, 2).relative_error)


def test_a_start_is_turned_over_before_it_is_clipped():
    best = cpa.fit(SPARSE_LOADINGS, 2, nonnegative=True)
    turned = [-best.factors[0], best.factors[1], -best.factors[2]]
    assert cpa.fit(SPARSE_LOADINGS, init=turned, nonnegative=True).iterations == 0


@pytest.mark.parametrize(
    ("tensor", "rank", "constraints", "message"),
    [
        (SPARSE_LOADINGS, 2, {"nonnegative": (3,)}, "modes from 0 to 2"),
        (SPARSE_LOADINGS, 2, {"nonnegative": 1}, "sequence of modes"),
        (SPARSE_LOADINGS, 2, {"nonnegative": "yes"}, "nonnegative must be"),
        (SPARSE_LOADINGS, 2, {"ridge": -1}, "ridge must be"),
        (SPARSE_LOADINGS, 2, {"ridge": np.nan}, "ridge must be"),
        (1j * SPARSE_LOADINGS, 2, {"nonnegative": True}, "complex"),
        (SPARSE_LOADINGS, cpa.BlockTerms((2, 1)), {"nonnegative": True}, "block term model cannot take nonnegative"),
        (SPARSE_LOADINGS, cpa.BlockTerms((2, 1)), {"ridge": 0.1}, "block term model cannot take ridge"),
    ],
)
def test_bad_constraints_are_refused_by_name(tensor, rank, constraints, message):
    with pytest.raises(ValueError, match=message):
        cpa.fit(tensor, rank, **constraints)


@pytest.mark.parametrize("method", ["auto", "als", "hals"])
def test_a_free_mode_changes_its_sign_rather_than_lose_a_component(method):
    factors = [np.arange(1.0, size)[:, None] for size in (4, 5, 6)]
    run = cpa.fit(reference.full(factors), 1, method, [factors[0], -factors[1], factors[2]], nonnegative=(0,))
    assert run.status == "converged" and run.relative_error < 1e-9
