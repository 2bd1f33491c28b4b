"""The best minimum, honest divergence, the next step, and the choice of the rank."""

import numpy as np
import pytest

import cpanalysis as cpa
import reference
from cpanalysis.tensor.posing import set_up
from cpsolvers.engine import opening_sweeps
from reference import tensorly_tensor


def test_a_search_leaves_the_minimum_that_one_start_stops_at(samples):
    tensor = cpa.load(samples / "claus.mat")
    seed = next(seed for seed in range(50) if cpa.fit(tensor, 4, seed=seed).relative_error > 0.0215)
    one, a = cpa.analyze(tensor, 4, seed=seed, starts=1), cpa.analyze(tensor, 4, seed=seed)
    assert one.relative_error > 0.0215 and len(one.minima) == 1
    assert (a.relative_error, a.rho) == pytest.approx((0.02140486, 0.9492846), abs=1e-7)
    assert a.minima[0].relative_error == pytest.approx(a.relative_error)
    assert one.relative_error in [pytest.approx(minimum.relative_error) for minimum in a.minima[1:]]
    assert f"{a.minima[0].count} of " in a.verdict and f"{a.minima[1].relative_error:.6g}" in a.verdict
    assert a.run.history.passes[0] == 0 and a.run.history.gradient_norm[-1] <= 1e-13
    assert cpa.analyze(tensor, 4, seed=seed).verdict == a.verdict
    assert eval(a.next_step.command, {"cpa": cpa, "tensor": tensor}).relative_error == pytest.approx(a.relative_error)


def test_covid_at_rank_2_is_a_good_model():
    a = cpa.analyze(tensorly_tensor("covid"), 2)
    assert (a.relative_error, a.rho) == pytest.approx((0.50589826, 0.9674898), abs=1e-7)
    assert not a.diagnosis.rank_too_high


def test_a_minimum_and_a_lower_diverging_fit_are_both_reported():
    a = cpa.analyze(tensorly_tensor("covid"), 3, starts=10)
    assert (a.relative_error, a.rho) == pytest.approx((0.47144620, 0.9999712), abs=1e-7)
    assert "diverge go lower, to 0.4696" in a.verdict


def test_without_a_minimum_the_next_step_leads_to_one():
    tensor = tensorly_tensor("il2")
    a = cpa.analyze(tensor, 4, starts=2)
    assert a.rho is a.diagnosis.core_consistency is None and a.diagnosis.diverging and not a.diagnosis.rank_too_high
    assert a.verdict.endswith(a.next_step.command)
    assert eval(a.next_step.command.replace(")", ", starts=2)"), {"cpa": cpa, "tensor": tensor}).rho < 1


@pytest.mark.parametrize("has_a_best_fit", [True, False])
def test_from_far_too_high_a_rank_one_step_leads_to_a_rate(has_a_best_fit):
    tensor = np.zeros((2, 2, 2))
    tensor[0, 0, 1] = tensor[0, 1, 0] = tensor[1, 0, 0] = 1  # of rank 3, and the limit of tensors of rank 2
    tensor = reference.exact() if has_a_best_fit else tensor
    step = cpa.analyze(tensor, 5).next_step
    assert step.options["rank"] == 2 and ("ridge" in step.options) != has_a_best_fit
    assert eval(step.command, {"cpa": cpa, "tensor": tensor}).rho < 1


def test_the_search_on_a_core_ends_at_the_minimum_of_the_tensor():
    tensor = cpa.gallery.collinear((70, 65, 60), 3, 0.7)
    a = cpa.analyze(tensor, 3)
    assert a.relative_error == pytest.approx(cpa.fit(tensor, 3).relative_error, rel=1e-12)
    assert a.minima[0].count > 1


def test_a_component_that_grows_in_the_missing_entries_is_caught_early():
    """Only an infinite corner would make this tensor of rank 1."""
    tensor = np.zeros((4, 4, 4))
    tensor[1:, 0, 0] = tensor[0, 1:, 0] = tensor[0, 0, 1:] = 1
    tensor[1:, 1:, 1:] = 0.1 * np.random.default_rng(0).standard_normal((3, 3, 3))
    tensor[0, 0, 0] = np.nan
    run = cpa.fit(tensor, 1, init="uniform")
    assert run.status == "diverged" and run.iterations < 150
    assert "Component 0 is diverging: growing in the missing entries" in run.notes[0]


def test_sugar_stops_early_in_its_missing_entries(samples):
    """Within 40 Newton steps, which follow the opening sweeps of `auto`."""
    tensor = cpa.load(samples / "sugar.mat")
    runs, opening = cpa.multistart(tensor, 3, 6, redraws=0).runs, opening_sweeps(set_up(tensor, 3).problem)
    assert {run.status for run in runs} == {"converged", "diverged"}
    for run in (run for run in runs if run.status == "diverged"):
        assert run.iterations < opening + 40 and "growing in the missing entries" in run.notes[0]


@pytest.mark.parametrize("size", [10, 14])
def test_a_distant_minimum_is_not_taken_for_divergence(size):
    rng = np.random.default_rng(0)
    base, offset = rng.standard_normal((2, 3, 6)) / np.sqrt(6)
    factors = [np.transpose([a + b / size / 3, a - b / size / 3]) for a, b in zip(base, offset)]
    factors[0] = factors[0] * [1, -1]
    tensor = reference.full(factors)
    a = cpa.analyze(tensor + 1e-5 * tensor.std() * rng.standard_normal(tensor.shape), 2, starts=2)
    assert a.point == "minimum" and a.diagnosis.norms.min() > size / 2


@pytest.mark.parametrize("seed", range(3))
def test_a_component_that_fits_noise_is_evidence_of_too_high_a_rank(seed):
    tensor = cpa.gallery.random_cp((12, 11, 10), 2, noise=0.1, seed=seed)
    assert cpa.analyze(tensor, 3, starts=2).diagnosis.rank_too_high
    assert not cpa.analyze(tensor, 2, starts=2).diagnosis.rank_too_high


def test_il2_at_rank_2_is_not_called_too_high():
    a = cpa.analyze(tensorly_tensor("il2"), 2, starts=3)
    assert a.rho and not a.diagnosis.rank_too_high


def test_superlinear_convergence_is_named():
    factors = [np.eye(size)[:, :2] * [2, 1] for size in (3, 4, 5)]
    assert "superlinearly" in cpa.analyze(reference.full(factors), 2).verdict


@pytest.mark.parametrize("constraints", [{}, {"nonnegative": True}], ids=str)
def test_a_scan_favours_the_true_rank(constraints):
    tensor = cpa.gallery.random_cp((12, 11, 10), 2, entries="positive", noise=0.02)
    scan = cpa.scan_ranks(tensor, range(1, 4), starts=2, **constraints)
    true = scan.rows[1]
    assert scan.favoured == scan.to_dict()["favoured"] == 2
    assert true.split_half > 0.98 and true.core_consistency > 99 and (true.agreed, true.starts) == (2, 2)
    assert true.rho == pytest.approx(cpa.analyze(tensor, 2, starts=1, **constraints).rho)
    assert "favours rank 2" in str(scan)


def test_a_scan_finds_the_three_amino_acids_in_five_samples(samples):
    scan = cpa.scan_ranks(samples / "claus.mat", (2, 3, 4), starts=2)
    assert (scan.favoured, scan.split_mode) == (3, 1)


def test_a_scan_judges_a_rank_across_a_gap():
    scan = cpa.scan_ranks(cpa.gallery.random_cp((9, 8, 7), 1, noise=0.02), (1, 3), starts=1)
    assert (scan.best_supported, scan.firmness) == (1, "undecided")  # rank 2 was not tried
    assert "its last component gains no more than it would on noise" in scan.rows[-1].objections


def test_held_out_entries_find_a_component_of_one_sample_that_the_halves_miss():
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((size, 3)) for size in (12, 11, 10)]
    factors[0][:, 2] = np.eye(12)[0]
    scan = cpa.scan_ranks(reference.full(factors) + 0.02 * rng.standard_normal((12, 11, 10)), [2, 3, 4], starts=2)
    assert (scan.favoured, scan.firmness) == (3, "tentative") and "halves disagree" in scan.verdict


def test_a_scan_says_when_it_does_not_decide():
    scan = cpa.scan_ranks(cpa.gallery.random_cp((12, 11, 10), 3, noise=0.02), [3], starts=2)
    assert scan.favoured is None and "try higher" in scan.verdict
    assert cpa.scan_ranks(reference.exact(), [2, 3], starts=1).favoured == 2


@pytest.mark.parametrize(
    ("ranks", "message"), [([], "at least one"), (3, "sequence"), ([0], "positive"), (range(1, 10**9), "at most")]
)
def test_bad_ranks(ranks, message):
    with pytest.raises(ValueError, match=message):
        cpa.scan_ranks(reference.exact(), ranks)


def test_a_summary_keeps_the_keys_of_the_runs_that_it_leaves_out(monkeypatch):
    monkeypatch.setattr("cpanalysis.engine.summary.RUNS_EFFORT", 0.3)
    a = cpa.analyze(*reference.PROBLEMS["real"], starts=1)
    runs = a.summary.runs
    assert list(runs) == list(a.runs) and runs["aa10-als"].measured
    assert runs["sd"].measured is None and "--all-runs" in runs["sd"].note
    assert a.runs["sd"].measured == pytest.approx(runs["sd"].predicted, abs=1e-3)
    fresh, near = a.advice().text.splitlines()
    assert "auto" in fresh and "safeguard" not in fresh and near.startswith("From near")
