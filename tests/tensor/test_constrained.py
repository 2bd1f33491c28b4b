"""The analysis under nonnegativity and a ridge, against differences of the real maps and against real runs."""

import numpy as np
import pytest
from tensorly.decomposition import non_negative_parafac, non_negative_parafac_hals

import cpanalysis as cpa
import reference
from reference import PROBLEMS, SPARSE_LOADINGS, surveyed, tensorly_tensor

W = np.array([0, 1, 1, 0, 1, 0, 0, 0.0]).reshape(2, 2, 2)
CASES = {
    "nonnegative": (SPARSE_LOADINGS, 2, {"nonnegative": True}),
    "some modes, missing": (reference.with_holes(SPARSE_LOADINGS), 2, {"nonnegative": (1, 2)}),
    "ridge": (SPARSE_LOADINGS, 2, {"ridge": 1e-2}),
    "both, missing": (reference.with_holes(SPARSE_LOADINGS), 2, {"nonnegative": True, "ridge": 1e-2}),
    "complex ridge": (*PROBLEMS["complex"], {"ridge": 1e-2}),
    "matrix ridge": (SPARSE_LOADINGS.sum(axis=2), 2, {"ridge": 5e-2}),
    "nonnegative matrix": (SPARSE_LOADINGS.reshape(8, -1), 2, {"nonnegative": True}),
    "slice of zeros": (SPARSE_LOADINGS * (np.arange(6) != 2), 2, {"nonnegative": True}),
    "removed component": (SPARSE_LOADINGS, 3, {"ridge": 0.05}),
}


@pytest.fixture(scope="module", params=CASES)
def analysis(request):
    tensor, rank, constraints = CASES[request.param]
    return cpa.analyze(tensor, rank, starts=1, **constraints)


@pytest.mark.parametrize(
    ("method", "options"),
    [("als", {}), ("hals", {}), ("sor-als", {"omega": 1.2}), ("bgd", {}), ("sd", {"alpha": 1e-3})],
)
def test_jacobians_are_the_derivatives_of_the_real_steps(analysis, method, options):
    numerical = reference.differences(lambda x: analysis.step(x, method, **options), analysis.x, 1e-6)
    np.testing.assert_allclose(analysis.jacobian_of(method, **options).toarray(), numerical, atol=1e-7)
    moduli = np.sort(np.abs(np.linalg.eigvals(numerical)))[::-1]
    assert analysis.rate(method, **options).rho == pytest.approx(moduli[analysis.neutral], abs=1e-6)


def test_runs_bear_out_the_rates(analysis):
    for method in ("als", "hals", "saa1-als", "sor-als"):
        run = analysis.runs[method]
        assert not run.contradicts
        assert run.predicted < 0.1 or run.measured == pytest.approx(run.predicted, abs=0.03), method


def test_the_energy_bound_holds_and_b_has_the_spectrum(analysis):
    field = analysis.field_of_values["energy"]
    assert (analysis.gmres("energy", 12) <= field.bound.at(np.arange(13))).all()
    np.testing.assert_allclose(analysis.gmres("linearized", 5), analysis.gmres("projected", 5), atol=1e-9)
    assert np.abs(1 - np.linalg.eigvals(analysis.projected)).max() == pytest.approx(analysis.rho)


def test_h_and_m_are_cut_down_to_the_free_entries():
    a = cpa.analyze(SPARSE_LOADINGS, 2, nonnegative=True, starts=1)
    x = reference.flatten(a.factors)
    np.testing.assert_array_equal(a.free, x > 0)
    assert 0 < (~a.free).sum() == len(x) - len(a.x)
    whole = reference.differences(
        lambda y: reference.flatten(reference.gradient(SPARSE_LOADINGS, reference.unflatten(y, a.factors))), x
    )
    np.testing.assert_allclose(a.hessian.toarray(), whole[np.ix_(a.free, a.free)], atol=1e-6)
    expected = np.eye(len(a.x)) - np.linalg.solve(a.block_lower.toarray(), a.hessian.toarray())
    np.testing.assert_allclose(a.jacobian.toarray(), expected, atol=1e-10)
    assert "cannot keep the factors nonnegative" in a.rates["gn-cg-const"].note


def test_too_large_a_ridge_is_named():
    assert "Component 2 has been removed by the ridge" in cpa.analyze(SPARSE_LOADINGS, 3, ridge=0.05, starts=1).verdict
    a = cpa.analyze(SPARSE_LOADINGS, 2, ridge=5)
    assert a.rho is None and "Components 0, 1 have been removed" in a.verdict and "ridge=0.001" in a.verdict


@pytest.mark.parametrize(
    ("name", "rank", "objective", "error", "rho"),
    [
        ("il2", 3, 0.0328737703, 0.23815445, 0.9652011),
        surveyed("covid", 3, 0.1136548644, 0.47108643, 0.9895014),
        (None, 2, 0.004133389, 0.03206629, 0.9701898),
    ],
)
def test_reference_values_with_a_ridge(name, rank, objective, error, rho):
    a = cpa.analyze(tensorly_tensor(name) if name else W, rank, ridge=1e-3, starts=3)
    assert (a.run.objective, a.relative_error) == (pytest.approx(objective, abs=1e-9), pytest.approx(error, abs=1e-8))
    assert a.rho == pytest.approx(rho, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "rank", "error", "zeros", "als", "hals"),
    [
        ("il2", 3, 0.24978947, [10, 0, 7, 1], 0.8779400, 0.9298383),
        ("claus", 3, 0.02514112, [2, 55, 0], 0.9119936, 0.9209857),
        ("brod", 3, 0.44296102, [1, 7, 1], 0.9239648, 0.9358880),
        surveyed("dorrit", 4, 0.30663974, [11, 301, 2], 0.9161144, 0.9356080),
        surveyed("sugar", 4, 0.03428551, [0, 23, 3], 0.9908105, 0.9979563),
    ],
)
def test_nonnegative_reference_values(request, name, rank, error, zeros, als, hals):
    tensor = tensorly_tensor(name) if name == "il2" else request.getfixturevalue("samples") / f"{name}.mat"
    a = cpa.analyze(tensor, rank, nonnegative=True, starts=2)
    assert a.relative_error == pytest.approx(error, abs=1e-8)
    assert [(factor == 0).sum() for factor in a.factors] == zeros
    assert (a.rho, a.rates["hals"].rho) == pytest.approx((als, hals), abs=1e-7)


@pytest.mark.parametrize("theirs", [non_negative_parafac, non_negative_parafac_hals])
def test_another_tools_nonnegative_model_stays_nonnegative(theirs):
    tensor = tensorly_tensor("il2")
    model = theirs(np.nan_to_num(tensor), 3, init="random", random_state=0)
    for a in (cpa.analyze(tensor, model), cpa.analyze(tensor, init=list(model.factors))):
        assert a.rho == pytest.approx(0.8779400, abs=1e-7)
        assert "looks nonnegative" in a.diagnosis.findings[0] and "--nonnegative" in a.diagnosis.findings[0]
    assert cpa.analyze(tensor, model, nonnegative=False).diagnosis.diverging


def test_a_positive_start_is_not_taken_for_a_constraint():
    start = [np.random.default_rng(size).random((size, 2)) + 0.1 for size in SPARSE_LOADINGS.shape]
    a = cpa.analyze(SPARSE_LOADINGS, 2, init=start)
    assert a.run.nonnegative == () and min(factor.min() for factor in a.factors) < 0
