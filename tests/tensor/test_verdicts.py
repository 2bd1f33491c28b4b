"""Points that have no law, and the diagnosis in words."""

import json

import numpy as np
import pytest
import pyttb
import tensorly
from tensorly.decomposition import parafac

import cpanalysis as cpa
import reference
from reference import PROBLEMS

NOISY = PROBLEMS["real"][0]


def assert_no_rate(a, point):
    fields = a.to_dict()
    assert a.point == fields["point"] == point
    assert a.rho is a.condition_number is a.conjectures is fields["advice"] is None
    assert fields["rates"] == fields["runs"] == fields["field_of_values"] == {}
    assert a.rate("saa1-als").rho is None
    assert a.verdict.startswith("No rate") and a.law.kind == "unknown" and a.law.note in a.verdict
    json.dumps(fields, allow_nan=False)
    with pytest.raises(cpa.HypothesisError):
        a.companion_spectrum()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("tensor", "rank"), [(np.ones((2, 3, 4)), 2), (reference.exact(), 3), (np.eye(3), 4)])
def test_too_high_a_rank_is_degenerate(tensor, rank, seed):
    a = cpa.analyze(tensor, rank, seed=seed)
    assert a.point == "degenerate" and a.next_step.options["rank"] < rank
    assert a.diagnosis.rank_too_high and not a.diagnosis.diverging


@pytest.mark.parametrize("seed", range(3))
def test_diverging_components_are_named(seed):
    a = cpa.analyze(np.array([0, 1, 1, 0, 1, 0, 0, 0]).reshape(2, 2, 2), 2, seed=seed)
    assert (a.point, a.rho, a.diagnosis.diverging) == ("degenerate", None, (0, 1))
    assert "Components 0, 1 are diverging" in a.diagnosis.findings[0]


@pytest.mark.parametrize("route", ["dense", "matrix-free"])
def test_a_saddle(route):
    matrix = np.random.default_rng(0).standard_normal((30, 20))
    u, s, vh = np.linalg.svd(matrix)
    assert_no_rate(cpa.analyze(matrix, [s[1] * u[:, 1:2], vh[1:2].T], route=route), "saddle")


def test_a_model_that_is_not_stationary_is_polished_or_gets_no_rate():
    early = cpa.fit(NOISY, 2, "als", max_iter=6)
    assert_no_rate(cpa.analyze(NOISY, early, polish=False), "not_stationary")
    assert_no_rate(cpa.analyze(NOISY, 2, max_iter=2), "not_stationary")
    a = cpa.analyze(NOISY, early)
    assert a.rho == pytest.approx(cpa.analyze(NOISY, 2).rho, abs=1e-10)
    given = a.diagnosis.given
    assert not given.converged
    assert given.relative_error == pytest.approx(early.relative_error)
    orders = [reference.flatten([factor[:, order] for factor in early.factors]) for order in ([0, 1], [1, 0])]
    moved = min(np.linalg.norm(x - a.x) for x in orders)
    assert given.distance == pytest.approx(moved / np.linalg.norm(a.x), rel=1e-6)


def test_models_from_other_tools():
    expected = cpa.analyze(NOISY, 2).rho
    theirs = parafac(NOISY, 2, n_iter_max=15, normalize_factors=True)
    ktensor = pyttb.cp_als(pyttb.tensor(NOISY), 2, init="nvecs", maxiters=15, printitn=0)[0]
    for tensor, model in ((NOISY, theirs), (pyttb.tensor(NOISY), ktensor)):
        a = cpa.analyze(tensor, model)
        assert a.rho == pytest.approx(expected, abs=1e-10)
        assert "was not converged" in a.diagnosis.findings[0]
    np.testing.assert_allclose(tensorly.cp_to_tensor(a.run.to_tensorly()), a.run.to_pyttb().full().data)


def test_the_slowest_direction_points_at_the_collinear_pair():
    rng = np.random.default_rng(0)
    factors = [np.linalg.qr(rng.standard_normal((size, 3)))[0] for size in (7, 8, 9)]
    for factor in factors:
        factor[:, 2] = 0.9 * factor[:, 1] + np.sqrt(0.19) * factor[:, 2]
    factors[0] = factors[0] * [3, 2, 1]
    diagnosis = cpa.analyze(reference.full(factors), factors).diagnosis
    assert diagnosis.slowest.sum() == pytest.approx(1)
    assert diagnosis.slowest[0].sum() < 1e-10
    assert diagnosis.congruence[1, 2] == pytest.approx(0.9**3)
    assert diagnosis.core_consistency == pytest.approx(100)


@pytest.mark.parametrize("tensor", [NOISY, reference.with_holes(NOISY)])
def test_core_consistency_is_that_of_the_least_squares_core(tensor):
    a = cpa.analyze(tensor, 3, polish=False, init=cpa.fit(tensor, 3, "als", max_iter=10))
    filled = np.where(np.isnan(tensor), a.model.full(), tensor)
    design = np.kron(np.kron(*a.factors[:2]), a.factors[2])
    core = np.linalg.lstsq(design, filled.ravel())[0].reshape(3, 3, 3) - reference.full([np.eye(3)] * 3)
    assert a.diagnosis.core_consistency == pytest.approx(100 * (1 - np.sum(core**2) / 3))


def test_advice_counts_the_iterations_of_the_runs():
    a = cpa.analyze(cpa.gallery.collinear((8, 9, 10), 3, 0.9), 3)
    advice = a.advice(1e-9)
    by_name = {estimate.method: estimate for estimate in advice.ranking}
    assert [e.seconds for e in advice.ranking] == sorted(e.seconds for e in advice.ranking)
    assert by_name["auto"].iterations < by_name["saa1-als"].iterations < by_name["als"].iterations
    further = {estimate.method: estimate for estimate in a.advice(1e-19).ranking}["als"]
    assert further.extrapolated
    assert further.iterations - by_name["als"].iterations == pytest.approx(-10 / np.log10(a.rho), rel=0.05)
