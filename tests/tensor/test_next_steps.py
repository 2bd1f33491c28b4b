"""What the starts found, and advice that must hold when it is followed."""

import numpy as np
import pytest
from tensorly.decomposition import parafac

import cpanalysis as cpa
import reference
from cpanalysis.tensor import next_steps, search
from cpanalysis.tensor.posing import pose


@pytest.mark.parametrize(("starts", "advised"), [(4, 4), (8, 3)])
def test_a_fresh_fit_has_enough_starts_to_miss_the_minimum_less_than_once_in_fifty(starts, advised):
    a = cpa.analyze(*reference.PROBLEMS["real"], starts=starts)
    assert a.minima[0].count == starts
    miss = 2 / (starts + 2)  # as if two further starts had failed
    assert miss**advised < 0.02 < miss ** (advised - 1)
    assert a.next_step.options == {"method": "auto", "starts": advised}


def test_the_counts_of_starts_add_up(samples):
    a = cpa.analyze(samples / "multiway" / "fujita_cs.npy", 2)
    assert sum(minimum.count for minimum in a.minima) == a.to_dict(runs=False)["search"]["starts"] == a.minima[0].count
    assert "Redrawing components led to other local minima" in a.verdict


@pytest.mark.survey
def test_a_given_model_in_a_poor_minimum_is_told_of_a_better_one(samples):
    tensor = np.asarray(cpa.load(samples / "sugar.mat"))
    theirs = parafac(np.nan_to_num(tensor), 3, init="random", random_state=0, mask=~np.isnan(tensor))
    a = cpa.analyze(tensor, theirs)
    assert a.relative_error == pytest.approx(0.060734, abs=1e-6)
    assert a.better.relative_error == a.outlook.better_error == pytest.approx(0.057299, abs=1e-6)


def test_diverging_raw_data_are_told_what_centring_and_scaling_give(samples):
    tensor = np.load(samples / "multiway" / "girls.npy")
    finding = cpa.analyze(tensor, 3, starts=3).diagnosis.findings[1]
    assert "different model" in finding and "0.475453" in finding
    assert eval(finding.split(": ")[-1], {"cpa": cpa, "tensor": tensor}).rho == pytest.approx(0.9834427, abs=1e-7)


def test_a_given_model_is_compared_with_fresh_starts_only_when_its_verdict_is_read(monkeypatch):
    tensor = reference.full([np.diag([2.0, 1]), np.eye(2), np.eye(2)])
    weaker = [np.array([[0.0], [1]])] * 3
    with monkeypatch.context() as patch:
        patch.setattr(search.Search, "explore", None)
        a = cpa.analyze(tensor, weaker)
        assert a.point == "minimum" and a.rho == a.rates["als"].rho
    assert f"A better minimum has relative error {0.2**0.5:.4g}" in a.verdict
    assert "better minimum" not in cpa.analyze(tensor, weaker, starts=1).verdict


def test_a_point_without_a_rate_is_not_searched_for_a_remedy_unasked(monkeypatch):
    a = cpa.analyze(np.ones((2, 3, 4)), 2, starts=1)
    monkeypatch.setattr(search.Search, "at_rank", None)
    assert a.rho is None and not a.rates and a.rate("saa1-als").note.startswith("No rate")


def test_the_advised_ridge_keeps_a_weak_component():
    factors = [np.diag([1, 0.004]), np.eye(2), np.eye(2)]
    tensor = reference.full(factors)
    # A ridge r leaves an orthogonal component of norm w a norm s > 0 only if w = s + r / s**(1/3) has a root.
    # That takes w > 1.75 * r**(3/4): 0.0098 for r = 1e-3, and 0.0018 for r = 1e-4.
    assert next_steps._gentle_ridge(search.Search(pose(tensor, None, factors), 1).locate()) == 1e-4


def test_no_lower_rank_is_advised_for_a_model_with_fixed_factors():
    tensor = 2 * np.ones((2, 3, 4))
    twins = [np.ones((length, 2)) for length in tensor.shape]
    assert cpa.analyze(tensor, twins, starts=1).next_step.options == {"rank": 1}
    assert cpa.analyze(tensor, twins, starts=1, fixed_modes=(0,)).next_step is None
