"""`analyze` as a whole: its inputs, its search, its settings and its advice."""

import json

import numpy as np
import pytest
import pyttb
import tensorly
from tensorly.decomposition import parafac

import cpanalysis as cpa
import cpsolvers
import reference
from reference import PROBLEMS, surveyed

NOISY = PROBLEMS["real"][0]


def test_models_from_other_tools():
    expected = cpa.analyze(NOISY, 2).rho
    theirs = parafac(NOISY, 2, n_iter_max=15, normalize_factors=True)
    ktensor = pyttb.cp_als(pyttb.tensor(NOISY), 2, init="nvecs", maxiters=15, printitn=0)[0]
    for tensor, model in ((NOISY, theirs), (pyttb.tensor(NOISY), ktensor)):
        a = cpa.analyze(tensor, model)
        assert a.rho == pytest.approx(expected, abs=1e-10)
        assert "was not converged" in a.diagnosis.findings[0]
    np.testing.assert_allclose(tensorly.cp_to_tensor(a.run.to_tensorly()), a.run.to_pyttb().full().data)


@pytest.mark.parametrize("seed", [0, surveyed(1), 8, surveyed(9)])
def test_a_very_weak_component_is_found(seed):
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((size, 3)) for size in (6, 5, 5)]
    a = cpa.analyze(reference.full([factors[0] * [1, 1e-2, 1e-4], *factors[1:]]), 3, seed=seed)
    assert a.relative_error < 1e-9 and a.rho == pytest.approx(0.601345, abs=1e-6)


@pytest.mark.survey
def test_a_search_under_a_ridge_does_not_stop_too_soon(samples):
    a = cpa.analyze(samples / "multiway" / "ploeg_cs.npy", 3, ridge=1e-3)
    assert (a.relative_error, a.rho) == pytest.approx((0.869690, 0.976632), abs=1e-6)


def test_advice_counts_the_iterations_of_the_runs():
    a = cpa.analyze(cpa.gallery.collinear((8, 9, 10), 3, 0.9), 3)
    advice = a.advice(1e-9)
    by_name = {estimate.method: estimate for estimate in advice.ranking}
    assert [e.work for e in advice.ranking] == sorted(e.work for e in advice.ranking)
    assert by_name["auto"].iterations < by_name["saa1-als"].iterations < by_name["als"].iterations
    further = {estimate.method: estimate for estimate in a.advice(1e-19).ranking}["als"]
    assert further.extrapolated
    assert further.iterations - by_name["als"].iterations == pytest.approx(-10 / np.log10(a.rho), rel=0.05)


@pytest.mark.parametrize(("name", "rank"), [("va3way", 3), surveyed("fujita", 2)])
def test_advice_for_a_refit_holds_in_a_flat_valley(samples, name, rank):
    tensor = np.load(samples / "multiway" / f"{name}.npy")
    a = cpa.analyze(tensor, rank, starts=2)
    advice, rng = a.advice(), np.random.default_rng(0)
    near = [factor * (1 + 1e-3 * rng.standard_normal(factor.shape)) for factor in a.factors]
    assert advice.method == "auto" and advice.distance >= 1e-3 * (1 - 1e-9)
    assert cpa.fit(tensor, None, advice.method, near, max_iter=100).status == "converged"
    assert "1.000000" not in a.verdict


def test_a_scan_names_a_rank_even_if_the_halves_disagree_at_rank_one(samples):
    scan = cpa.scan_ranks(samples / "multiway" / "fujita_cs.npy", range(1, 5), starts=2)
    assert scan.best_supported in range(1, 5) and f"rank {scan.best_supported}" in scan.verdict
    assert scan.rows[1].held_out_error < scan.rows[0].held_out_error


def test_the_settings_repeat_the_analysis():
    tensor = reference.with_holes(NOISY)
    a = cpa.analyze(tensor, 2, base="EMALS", ridge=1e-3, scale=1, seed=3, starts=1, max_iter=500, all_runs=True)
    settings = json.loads(json.dumps(a.to_dict(runs=False)["settings"]))
    assert (settings["base"], settings["all_runs"]) == ("emals", True)
    assert not settings.pop("masked") and not settings.pop("weighted")
    again = cpa.analyze(tensor, 2, **settings)
    assert (again.base, again.rho, again.relative_error) == ("emals", a.rho, a.relative_error)


@pytest.mark.parametrize("base", ["sd", "aa5-als", None, cpsolvers.SteepestDescent()])
def test_a_base_that_is_no_sweep_is_refused(base):
    with pytest.raises(ValueError, match="or a Sweep"):
        cpa.analyze(NOISY, 2, base=base)
