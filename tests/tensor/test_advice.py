"""Standard errors, and advice that must hold when it is followed."""

import numpy as np
import pytest
from tensorly.decomposition import parafac

import cpanalysis as cpa
import reference
from reference import differences, flatten, unflatten


def unit_columns(factors):
    return [factor / np.linalg.norm(factor, axis=0) for factor in factors]


@pytest.mark.parametrize("problem", ["missing", "order 4"])
def test_standard_errors_are_those_of_the_plain_formulas(problem):
    tensor, rank = reference.PROBLEMS[problem]
    a, seen = cpa.analyze(tensor, rank, starts=1), ~np.isnan(tensor)
    jacobian = differences(lambda x: reference.full(unflatten(x, a.factors))[seen], a.x)
    moves = differences(lambda x: flatten(unit_columns(unflatten(x, a.factors))), a.x)
    inverse, residual = np.linalg.pinv(a.hessian.toarray(), 1e-10), (tensor - a.model.full())[seen]
    influence, leverage = moves @ inverse @ jacobian.T, np.vecdot(jacobian @ inverse, jacobian)
    variance = residual @ residual / (seen.sum() - len(a.x) + a.neutral)
    for kind, variances in (("sandwich", (residual / (1 - leverage)) ** 2), ("classical", variance + 0 * residual)):
        np.testing.assert_allclose(flatten(a.standard_errors(kind)), np.sqrt(influence**2 @ variances), rtol=1e-6)


@pytest.mark.parametrize("noise", ["even", "proportional", "poisson"])
def test_intervals_of_95_percent_cover_the_true_loadings(noise):
    rng = np.random.default_rng(0)
    truth = [rng.uniform(0.3, 2, (size, 2)) ** 2 * [1.5, 1] for size in (10, 9, 8)]
    signal, covered = reference.full(truth), []
    for _ in range(40):
        spread = 0.05 * (signal if noise == "proportional" else signal.std())
        tensor = rng.poisson(5 * signal) if noise == "poisson" else signal + spread * rng.standard_normal(signal.shape)
        a = cpa.analyze(tensor, truth, nonnegative=False, loss="poisson" if noise == "poisson" else None)
        covered.append(
            abs(flatten(unit_columns(a.factors)) - flatten(unit_columns(truth))) < 1.96 * flatten(a.standard_errors())
        )
    assert 0.93 <= np.mean(covered) <= 0.98


@pytest.mark.parametrize(
    ("tensor", "rank", "message"),
    [
        (*reference.PROBLEMS["complex"], "real CP"),
        (np.diag([3.0, 2, 1]), 2, "matrix"),
        (reference.exact(), 3, "isolated"),
    ],
)
def test_where_loadings_are_not_determined_there_are_no_standard_errors(tensor, rank, message):
    with pytest.raises(cpa.HypothesisError, match=message):
        cpa.analyze(tensor, rank, starts=1).standard_errors()


def test_an_undetermined_component_and_a_bad_slice_are_named():
    tensor = cpa.gallery.random_cp((12, 11, 10), 2, noise=0.05)
    assert "hardly determined" not in (clean := " ".join(cpa.analyze(tensor, 2, starts=1).diagnosis.findings))
    assert "Some slices" not in clean
    assert "Component 2 is hardly determined" in " ".join(cpa.analyze(tensor, 3, starts=1).diagnosis.findings)
    tensor[:, 4] += 0.3 * tensor.std() * np.random.default_rng(0).standard_normal((12, 10))
    assert "mode 1 at index 4" in " ".join(cpa.analyze(tensor, 2, starts=1).diagnosis.findings)


@pytest.mark.parametrize(("name", "rank"), [("va3way", 3), ("fujita", 2)])
def test_advice_for_a_refit_holds_in_a_flat_valley(samples, name, rank):
    tensor = np.load(samples / "multiway" / f"{name}.npy")
    a = cpa.analyze(tensor, rank, starts=2)
    advice, rng = a.advice(), np.random.default_rng(0)
    near = [factor * (1 + 1e-3 * rng.standard_normal(factor.shape)) for factor in a.factors]
    assert advice.method == "auto" and advice.distance >= 1e-3 * (1 - 1e-9)
    assert cpa.fit(tensor, None, advice.method, near, max_iter=100).status == "converged"
    assert "1.000000" not in a.verdict


@pytest.mark.parametrize("seed", [0, 1, 8, 9])
def test_a_very_weak_component_is_found(seed):
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((size, 3)) for size in (6, 5, 5)]
    a = cpa.analyze(reference.full([factors[0] * [1, 1e-2, 1e-4], *factors[1:]]), 3, seed=seed)
    assert a.relative_error < 1e-9 and a.rho == pytest.approx(0.601345, abs=1e-6)


def test_a_search_under_a_ridge_does_not_stop_too_soon(samples):
    a = cpa.analyze(samples / "multiway" / "ploeg_cs.npy", 3, ridge=1e-3)
    assert (a.relative_error, a.rho) == pytest.approx((0.869690, 0.976632), abs=1e-6)


def test_the_counts_of_starts_add_up(samples):
    a = cpa.analyze(samples / "multiway" / "fujita_cs.npy", 2)
    assert sum(minimum.count for minimum in a.minima) == a.to_dict(runs=False)["search"]["starts"] == a.minima[0].count
    assert "Redrawing components led to other local minima" in a.verdict


@pytest.mark.parametrize(("starts", "advised"), [(4, 4), (8, 3)])
def test_a_fresh_fit_has_enough_starts_to_miss_the_minimum_less_than_once_in_fifty(starts, advised):
    a = cpa.analyze(*reference.PROBLEMS["real"], starts=starts)
    assert a.minima[0].count == starts
    miss = 2 / (starts + 2)  # as if two further starts had failed
    assert miss**advised < 0.02 < miss ** (advised - 1)
    assert a.next_step.options == {"method": "auto", "starts": advised}


def test_a_given_model_in_a_poor_minimum_is_told_of_a_better_one(samples):
    tensor = np.asarray(cpa.load(samples / "sugar.mat"))
    theirs = parafac(np.nan_to_num(tensor), 3, init="random", random_state=0, mask=~np.isnan(tensor))
    a = cpa.analyze(tensor, theirs)
    assert (
        a.relative_error == pytest.approx(0.060734, abs=1e-6)
        and "better minimum has relative error 0.057299" in a.verdict
    )


def test_no_nonnegative_model_fits_a_negative_tensor():
    a = cpa.analyze(-cpa.gallery.random_cp((5, 4, 3), 2, entries="positive"), 2, nonnegative=True)
    assert "No nonnegative model" in a.verdict and a.next_step.options == {"nonnegative": ()}


def test_diverging_raw_data_are_told_what_centring_and_scaling_give(samples):
    tensor = np.load(samples / "multiway" / "girls.npy")
    finding = cpa.analyze(tensor, 3, starts=3).diagnosis.findings[1]
    assert "different model" in finding and "0.475453" in finding
    assert eval(finding.split(": ")[-1], {"cpa": cpa, "tensor": tensor}).rho == pytest.approx(0.9834427, abs=1e-7)


def test_a_scan_names_a_rank_even_if_the_halves_disagree_at_rank_one(samples):
    scan = cpa.scan_ranks(samples / "multiway" / "fujita_cs.npy", range(1, 5), starts=2)
    assert scan.best_supported in range(1, 5) and f"rank {scan.best_supported}" in scan.verdict
    assert scan.rows[1].held_out_error < scan.rows[0].held_out_error
