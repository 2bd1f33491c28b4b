"""Weights, the Poisson loss, centring and scaling, and fixed modes, against plain formulas and reference values."""

import dask.array
import numpy as np
import pytest
import xarray
from scipy.sparse import coo_array

import cpanalysis as cpa
import reference
from reference import PROBLEMS, differences, flatten, unflatten, with_holes

NOISY = PROBLEMS["real"][0]
WEIGHTS = np.random.default_rng(0).uniform(0.2, 5, NOISY.shape)


def _counts():
    rng = np.random.default_rng(1)
    factors = [rng.gamma(1.0, 1.2, (size, 2)) * (rng.random((size, 2)) > 0.2) for size in (7, 6, 5)]
    return 1.0 * rng.poisson(reference.full(factors))


COUNTS = _counts()
POISSON = {
    "dense": (COUNTS, None),
    "sparse": (coo_array(COUNTS), None),
    "missing": (with_holes(COUNTS), None),
    "weighted": (COUNTS, np.random.default_rng(2).uniform(0.5, 2, COUNTS.shape)),
    "order 4": (np.stack([COUNTS, COUNTS + (COUNTS > 1)], axis=1), None),
}


def gradient_of(slope, factors):
    """From the derivative of the loss for each entry of the model."""
    return flatten([reference.contract(np.nan_to_num(slope), factors, (n,)).T for n in range(slope.ndim)])


@pytest.mark.parametrize("tensor", [NOISY, with_holes(NOISY), NOISY * (1 + 2j), dask.array.from_array(NOISY, 6)])
def test_a_weighted_fit_has_the_gradient_hessian_and_error_of_its_objective(tensor):
    a, tensor = cpa.analyze(tensor, 2, weights=WEIGHTS, starts=1), np.asarray(tensor)

    def gradient(x):
        return gradient_of(WEIGHTS * (reference.full(unflatten(x, a.factors)) - tensor), unflatten(x, a.factors))

    assert np.abs(gradient(a.x)).max() < 1e-11
    np.testing.assert_allclose(a.hessian.toarray(), differences(gradient, a.x), atol=1e-7)
    squares = [np.nansum(WEIGHTS * np.abs(part) ** 2) for part in (tensor - a.model.full(), tensor)]
    assert a.relative_error == pytest.approx((squares[0] / squares[1]) ** 0.5)


def test_weights_broadcast_and_zeros_and_ones_are_missing_entries():
    holes, row = with_holes(NOISY), WEIGHTS[0, 0]
    masked, weighted = cpa.fit(holes, 2), cpa.fit(NOISY, 2, weights=3.0 * ~np.isnan(holes))
    assert (weighted.missing, weighted.relative_error) == (masked.missing, masked.relative_error)
    assert cpa.fit(NOISY, 2, weights=row).relative_error == pytest.approx(cpa.fit(NOISY * row**0.5, 2).relative_error)
    assert cpa.fit(reference.exact(), 2, weights=np.arange(1, 7), tol=1e-14).relative_error < 1e-13


def test_weights_are_matched_by_label_and_can_come_from_a_file(tmp_path):
    coords = {name: [f"{name}{i}" for i in range(size)] for name, size in zip("abc", NOISY.shape)}
    tensor, weights = xarray.DataArray(NOISY, coords), xarray.DataArray(WEIGHTS, coords)
    expected = cpa.fit(NOISY, 2, weights=WEIGHTS)
    np.save(tmp_path / "w.npy", WEIGHTS)
    for given in (weights[::-1].transpose("c", "a", "b"), tmp_path / "w.npy"):
        assert cpa.fit(tensor, 2, weights=given).relative_error == pytest.approx(expected.relative_error)
    one_mode = cpa.fit(tensor, 2, weights=weights[0, ::-1, 0].drop_vars(["a", "c"]))
    assert one_mode.relative_error == pytest.approx(cpa.fit(NOISY, 2, weights=WEIGHTS[:1, :, :1]).relative_error)
    assert "pass them again" in cpa.fit(NOISY, init=expected).notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": -WEIGHTS}, r"not negative, but the one at \(0, 0, 0\)"),
        ({"weights": np.ones(6)}, "do not broadcast"),
        ({"weights": np.nan * WEIGHTS}, "finite"),
        ({"weights": 0}, "every entry"),
        ({"loss": "poisson"}, r"negative entry, first at index \("),
        ({"loss": "huber"}, "loss"),
        ({"center": 3}, "center"),
        ({"center": True}, "center"),
        ({"centre": 0}, "did you mean center"),
        ({"fixed_modes": 1}, "needs a model"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        cpa.fit(NOISY, 2, **options)


@pytest.fixture(scope="module", params=POISSON)
def counts(request):
    tensor, weights = POISSON[request.param]
    a = cpa.analyze(tensor, 2, loss="poisson", weights=weights, starts=2)
    return a, tensor.toarray() if request.param == "sparse" else tensor, 1.0 if weights is None else weights


def test_a_poisson_fit_has_the_deviance_gradient_and_hessian_of_its_likelihood(counts):
    a, tensor, weights = counts
    x, model = flatten(a.factors), a.model.full()

    def gradient(y):
        factors = unflatten(y, a.factors)
        ratio = np.divide(tensor, reference.full(factors), out=0 * tensor, where=tensor > 0)
        return gradient_of(weights * (1 - ratio), factors)

    logs = np.log(np.divide(tensor, model, out=np.ones_like(model), where=tensor > 0))
    assert a.run.deviance == pytest.approx(2 * np.nansum(weights * (tensor * logs - tensor + model)))
    assert a.relative_error == pytest.approx(
        np.sqrt(np.nansum(weights * (tensor - model) ** 2) / np.nansum(weights * tensor**2))
    )
    assert a.run.gradient_norm <= 1e-13 and np.abs(gradient(x)[a.free]).max() < 1e-10 < gradient(x)[~a.free].min()
    hessian = differences(gradient, x, 1e-7)[np.ix_(a.free, a.free)]
    for found in (a.hessian.toarray(), a.hessian @ np.eye(len(hessian))):
        np.testing.assert_allclose(found, hessian, atol=1e-6 * np.abs(hessian).max())
    assert a.diagnosis.core_consistency is None and np.isnan(a.run.history.relative_error).all()


@pytest.mark.parametrize("method", ["als", "mu", "saa1-als"])
def test_poisson_runs_bear_out_their_rates(counts, method):
    run = counts[0].runs[method]
    assert run.measured == pytest.approx(run.predicted, abs=0.02)


@pytest.mark.parametrize(
    "method", ["als", "mu", "aa5-als", "aa5-mu", "ngmres5-als", "nesterov-mu", "her-als", "squarem-mu"]
)
def test_methods_reach_the_poisson_minimum_from_a_cold_start(method):
    run = cpa.fit(COUNTS, 2, method, loss="poisson", tol=1e-8)
    assert run.status == "converged"
    assert run.deviance == pytest.approx(cpa.fit(COUNTS, 2, loss="poisson").deviance)


def test_what_cannot_take_the_poisson_loss_says_so_and_a_start_may_make_a_count_impossible():
    for method in ("hals", "emals", "aa5-bgd", "ibpg", "gn-dl"):
        with pytest.raises(ValueError, match=f"method '{method}' cannot"):
            cpa.fit(COUNTS, 2, method, loss="poisson")
    start = [np.eye(size, 2) for size in COUNTS.shape]
    assert cpa.fit(COUNTS, init=start, loss="poisson").status == "converged"


def test_reference_values_for_counts(samples):
    a = cpa.analyze(samples / "brod.mat", 2, loss="poisson", starts=2)
    assert (a.run.deviance, (~a.free).sum()) == (pytest.approx(927.979309, abs=1e-6), 4)
    rates = a.rho, a.rate("mu").rho, a.rate("mu", cycles=10).rho
    assert rates == pytest.approx((0.5003414, 0.9607796, 0.6702516), abs=1e-7)


@pytest.mark.parametrize(
    ("file", "rank", "options", "error", "rho"),
    [
        ("claus.mat", 3, lambda tensor: {"weights": 1 / (10 + abs(tensor))}, 0.05791519, 0.9203394),
        ("brod.mat", 2, lambda tensor: {"weights": 1 / (1 + tensor)}, 0.60076316, 0.8401830),
        ("multiway/girls.npy", 3, lambda _: {"center": 0, "scale": 1}, 0.47545323, 0.9834427),
        ("multiway/elind.npy", 3, lambda _: {"center": 0, "scale": 1}, 0.60536787, 0.9943323),
    ],
)
def test_reference_values_with_weights_and_preprocessing(samples, file, rank, options, error, rho):
    tensor = cpa.load(samples / file)
    a = cpa.analyze(tensor, rank, starts=3, **options(tensor))
    assert (a.relative_error, a.rho) == pytest.approx((error, rho), abs=1e-7)


RAW = with_holes(NOISY * np.geomspace(1, 1e3, 7)[:, None] + 50)


@pytest.mark.parametrize("stored", [np.asarray, lambda tensor: dask.array.from_array(tensor, (3, -1, -1))])
def test_centring_and_scaling_are_those_of_bro_and_smilde(stored):
    centred = RAW - np.nanmean(RAW, axis=0)
    sizes = np.sqrt(np.nanmean(centred**2, axis=(0, 2), keepdims=True))
    run, plain = cpa.fit(stored(RAW), 2, center=0, scale=1), cpa.fit(centred / sizes, 2)
    assert run.relative_error == pytest.approx(plain.relative_error)
    np.testing.assert_allclose(run.predict(), plain.model.full() * sizes + np.nanmean(RAW, axis=0))


def test_a_sparse_tensor_can_be_scaled():
    sparse, dense = (cpa.fit(tensor, 2, scale=(1, 2)) for tensor in (coo_array(COUNTS), COUNTS))
    np.testing.assert_allclose(sparse.predict(), dense.predict(), atol=1e-7)


@pytest.mark.parametrize("name", ["model.npz", "model.mat", None])
def test_a_model_remembers_its_preprocessing(tmp_path, name):
    run = cpa.fit(RAW, 2, center=(0, 2), scale=1)
    if name:
        run.save(tmp_path / name)
    kept = tmp_path / name if name else run.to_xarray()
    np.testing.assert_array_equal(cpa.interop.as_model(kept).predict(), run.predict())
    assert cpa.fit(RAW, init=kept).iterations == 0
    a = cpa.analyze(RAW, kept, starts=1)
    assert a.diagnosis.given.converged and (a.model.metadata["center"], a.model.metadata["scale"]) == ([0, 2], [1])
    assert cpa.fit(RAW, init=kept, center=(), scale=(), max_iter=1).model.preprocessing is None
    with pytest.raises(ValueError, match="centred or scaled"):
        run.save(tmp_path / "model.tns")


@pytest.mark.parametrize("method", ["auto", "als", "hals", "her-als", "aa5-als", "gn-dl", "lbfgs", "ibpg"])
@pytest.mark.parametrize("samples_now", [1, 6, 9])
def test_new_samples_are_scored_against_fixed_modes(method, samples_now):
    model, new = cpa.fit(NOISY, 2).model, np.random.default_rng(0).standard_normal((samples_now, 7, 5))
    run = cpa.fit(new, None, method, model, fixed_modes=(1, 2))
    design = reference.full([*model.factors[1:], np.eye(2)]).reshape(-1, 2)
    np.testing.assert_allclose(run.factors[0].T, np.linalg.lstsq(design, new.reshape(samples_now, -1).T)[0], atol=1e-7)
    assert all(np.array_equal(ours, given) for ours, given in zip(run.factors[1:], model.factors[1:]))


def test_new_samples_get_the_means_and_scales_of_the_calibration():
    run = cpa.fit(RAW, 2, center=0, scale=1)
    scored = cpa.fit(RAW[2:4], init=run, fixed_modes=(1, 2))
    np.testing.assert_allclose(scored.factors[0], run.factors[0][2:4], atol=1e-8)
    np.testing.assert_allclose(scored.predict(), run.predict()[2:4], rtol=1e-8)


@pytest.mark.parametrize(("tensor", "options"), [(NOISY, {}), (COUNTS, {"loss": "poisson"})])
def test_an_analysis_with_fixed_modes(tensor, options):
    model = cpa.Model([factor + 0.05 for factor in cpa.fit(tensor, 2, **options).factors])
    a = cpa.analyze(tensor, model, fixed_modes=1, **options)
    np.testing.assert_allclose(a.jacobian.toarray(), differences(a.step, a.x, 1e-6), atol=1e-6)
    assert a.neutral == 2 and a.runs["sor-als"].history.gradient_norm[-1] < 1e-13 and not a.runs["als"].contradicts
    again = eval(a.next_step.command, {"a": a})
    assert cpa.fit(tensor, init=again, max_iter=0).objective == pytest.approx(a.run.objective)
    last = cpa.analyze(tensor, model, fixed_modes=(1, 2), **options)
    assert last.to_dict()["law"]["kind"] == "superlinear" and not last.standard_errors()[1].any()
