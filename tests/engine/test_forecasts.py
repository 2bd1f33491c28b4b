"""Forecasts against real runs, the sharp bound against every start, and models without a tensor."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cpanalysis as cpa
import cptheory
import reference
from cpanalysis.engine import forecast as forecasting
from cpanalysis.engine.spectra.gmres_bounds import ResidualPolynomials, field_of
from reference import PROBLEMS, SPARSE_LOADINGS, tensorly_tensor

TENSOR = cpa.gallery.collinear((14, 12, 11), 3, 0.7)


@pytest.fixture(scope="module")
def a():
    return cpa.analyze(TENSOR, 3, starts=1)


def real_count(a, method, error, **options):
    """The iterations in which |x - q(x)| falls by six digits, in a run of `fit`."""
    norms, x = [], a.x + 1e-5 * np.linalg.norm(a.x) * error / np.linalg.norm(error)

    def record(iterate):
        x = reference.flatten(iterate.factors)
        norms.append(np.linalg.norm(x - a.step(x)))

    cpa.fit(
        TENSOR, None, method, reference.unflatten(x, a.factors), tol=1e-14, max_iter=150, callback=record, **options
    )
    return np.argmax(np.array(norms) <= 1e-6 * norms[0])


@pytest.mark.parametrize("method", ["aa1-als", "aa5-als", "ngmres2-als", "ngmres10-als", "nesterov-als"])
def test_a_forecast_is_the_median_of_real_runs_from_other_starts(a, method):
    forecast, errors = a.forecast(method, starts=15), np.random.default_rng(1).standard_normal((7, len(a.x)))
    real = np.median([real_count(a, method, error, **forecast.options) for error in errors])
    assert forecast.low <= forecast.median <= forecast.high
    assert abs(forecast.median - real) <= max(2, 0.15 * real)


@pytest.mark.parametrize("method", ["aa2-als", "ngmres3-als", "nesterov-als", "nesterov-als-ls", "aa3-hals"])
def test_the_krylov_space_of_a_start_changes_nothing(method, monkeypatch):
    small = cpa.analyze(TENSOR, 3, starts=1).forecast(method, starts=3)
    monkeypatch.setattr(forecasting, "_LARGEST_SPACE", 2)
    whole = cpa.analyze(TENSOR, 3, starts=1).forecast(method, starts=3)
    for one, other in zip(small.curves, whole.curves):
        np.testing.assert_allclose(one[:12], other[:12], rtol=1e-5)
    np.testing.assert_allclose(small.counts, whole.counts, atol=1)


def test_a_forecast_reads_no_entry_and_shares_no_start_with_the_runs(a):
    assert a.rho
    passes = a._problem.data.passes
    plain = a.forecast("als", 8, starts=3)
    assert a._problem.data.passes == passes
    assert np.median(plain.counts - plain.counts_for(6)) == pytest.approx(-2 / np.log10(a.rho), abs=1.5)
    assert a.forecast("saa1-als", starts=3).options["beta"] == a.rates["saa1-als"].options["beta"]
    run = a.runs["aa1-als"].history.gradient_norm
    assert all(abs(curve[1] / (run[1] / run[0]) - 1) > 1e-3 for curve in a.summary.forecast("aa1-als").curves)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("her-als",), "no forecast"),
        (("auto",), "no forecast"),
        (("aa1-als", 0), "digits"),
        (("aa1-als", 30), "digits"),
    ],
)
def test_what_has_no_forecast(a, arguments, message):
    with pytest.raises(ValueError, match=message):
        a.forecast(*arguments)


def test_reference_forecasts_and_bounds():
    paper = cpa.analyze(cpa.gallery.paper_tensor(0.7), 3, starts=1)
    assert [paper.forecast(f"aa{m}-als").median for m in (1, 2, 5, 10)] == pytest.approx([31, 18, 15, 13], abs=1)
    for each in (paper, cpa.analyze(tensorly_tensor("covid"), 2, starts=3)):
        assert np.argmax(each.gmres_bound(30) <= 1e-8) <= np.argmax(each.gmres("linearized", 30) <= 1e-8) + 3


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([*PROBLEMS, "nonnegative", "ridge"]))
def test_no_start_exceeds_the_bound(seed, name):
    tensor, rank = PROBLEMS.get(name, (SPARSE_LOADINGS, 2))
    constraints = {"nonnegative": {"nonnegative": True}, "ridge": {"ridge": 0.01}}.get(name, {})
    rng, steps = np.random.default_rng(seed), 25
    noisy = tensor + 0.01 * np.nanstd(tensor) * rng.standard_normal(tensor.shape)
    dense = cpa.analyze(noisy, init=cpa.fit(tensor, rank, **constraints), route="dense")
    sampled = cpa.analyze(noisy, dense.model, route="matrix-free").gmres_bound(steps)
    bound, matrix, basis = dense.gmres_bound(steps), dense.projected, dense._study.iteration.system.whole.basis
    assert bound.shape == sampled.shape == (steps + 1,) and bound[-1] < 1e-6
    polynomials = ResidualPolynomials(lambda rows: rows @ matrix.T, np.eye(len(matrix)), steps)
    worst = [np.linalg.svd(image)[0][:, 0] for image in polynomials.images(np.eye(len(matrix)))]
    for residual in (*worst, *np.linalg.eig(matrix)[1].real.T[::7], *rng.standard_normal((3, len(matrix)))):
        found = dense.gmres("linearized", steps, error=basis @ np.linalg.solve(matrix, residual))
        assert (found <= bound).all() and (found <= sampled).all()


@pytest.mark.parametrize("constraints", [{}, {"nonnegative": True, "ridge": 0.01}], ids=str)
def test_fields_from_a_part_of_the_range_are_those_of_the_whole(constraints):
    tensor = reference.with_holes(cpa.gallery.random_cp((4, 110, 5), 2, entries="positive", noise=0.3), 0.05)
    a = cpa.analyze(tensor, 2, starts=1, **constraints)
    whole = a._study.iteration.system.whole
    assert len(a._study.iteration.system.condensed.matrix) < len(whole.matrix) / 2
    for field, matrix in zip(a.field_of_values.values(), (whole.matrix, whole.in_energy)):
        assert field.box == pytest.approx(field_of(matrix).box, abs=1e-9)
        np.testing.assert_allclose(field.boundary, cptheory.field_of_values(matrix).boundary, atol=1e-4)
    assert a.field_of_values["energy"].norm_factor == pytest.approx(np.linalg.cond(whole.energy_factor))


@pytest.mark.parametrize("name", ["real", "order 4", "complex", "blocks", "complex blocks"])
def test_a_model_alone_has_the_rates_of_its_exact_tensor(name):
    model = cpa.fit(*PROBLEMS[name]).model
    alone, full = cpa.analyze_model(model), cpa.analyze(model.full(), model)
    assert (alone.condition_number, alone.neutral) == (pytest.approx(full.condition_number), full.neutral)
    for method in ("als", "saa1-als", "sher-als", "sd"):
        assert alone.rates[method].rho == pytest.approx(full.rates[method].rho, abs=1e-6)
    assert alone.rates["sd"].options["alpha"] == pytest.approx(full.rates["sd"].options["alpha"])


def test_models_of_any_size_and_scale():
    factors = [np.random.default_rng(n).random((3000, 3)) for n in range(6)]
    rho = cpa.analyze_model(factors).rho
    assert cpa.analyze_model([factors[0] * 1e200, factors[1] * 1e-250, *factors[2:]]).rho == pytest.approx(rho)
    twice = cpa.analyze_model([factor[:, [0, 0, 1]] for factor in factors])
    assert twice.rho is None and "No rate" in str(twice)


@pytest.mark.parametrize(
    ("name", "rank", "rho"), [("claus", 3, 0.9271132), ("brod", 2, 0.9254307), ("dorrit", 4, 0.9490834)]
)
def test_the_diagnosis_blames_collinearity_on_real_data(samples, name, rank, rho):
    diagnosis = cpa.analyze(samples / f"{name}.mat", rank, starts=2).diagnosis
    assert diagnosis.rho_without_residual == pytest.approx(rho, abs=1e-7)
    assert any(text.startswith("Collinearity") for text in diagnosis.findings)


def test_the_diagnosis_blames_misfit_on_noise():
    findings = cpa.analyze(np.random.default_rng(0).standard_normal((20, 20, 20)), 1, starts=1).diagnosis.findings
    assert "slowed mostly by misfit" in findings[0]


def equal_cosines(c, rank):
    return [np.linalg.cholesky(c + (1 - c) * np.eye(rank)).T] * 3


@given(st.floats(0.02, 0.99), st.integers(2, 7))
def test_the_closed_form_for_equal_cosines(c, rank):
    assert cptheory.collinear_rate(c, rank) == pytest.approx(cpa.analyze_model(equal_cosines(c, rank)).rho, abs=1e-7)


def test_the_closed_form_at_its_extremes():
    assert [cptheory.collinear_rate(c, 3) for c in (0.5, 0.9)] == pytest.approx([0.6872005, 0.9915755], abs=1e-7)
    assert cptheory.collinear_rate(0.5, 2) == pytest.approx(np.roots([1.25**3, -0.25 * 4.25, -0.125]).max())
    assert 1 - cptheory.collinear_rate(0.9999, 5) == pytest.approx(cptheory.collinear_gap(0.9999, 5), rel=1e-3)
    many = cpa.analyze_model(equal_cosines(0.08, 20))  # here a complex pair leads, against Conjecture 3.1
    assert many.rho == pytest.approx(cptheory.collinear_rate(0.08, 20)) and many._spectrum.leading.value.imag
    with pytest.raises(cpa.HypothesisError):
        cptheory.collinear_rate(-0.1, 3)


@pytest.mark.parametrize("method", ["aa1", "aa5", "ngmres2", "nesterov"])
def test_a_map_and_its_jacobian_forecast_the_real_runs(method):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((40, 40)))[0]
    matrix = basis * np.linspace(-0.3, 0.93, 40) @ basis.T

    def q(x):
        return 1 + matrix @ (x - 1) + 0.01 * (x - 1) ** 2

    def count(error, options):
        run = cpa.accelerate(q, 1 + 1e-4 * error, method, tol=1e-13, **options)
        return np.argmax(run.history.gradient_norm <= 1e-6 * run.history.gradient_norm[0])

    for analysis in (cpa.analyze_map(q, np.full(40, 0.9)), cpa.analyze_spectrum(matrix)):
        forecast = analysis.forecast(method, starts=11)
        real = np.median([count(error, forecast.options) for error in rng.standard_normal((7, 40))])
        assert abs(forecast.median - real) <= max(2, 0.15 * real)


def test_a_summary_of_a_map_has_forecasts_and_a_bare_spectrum_has_none():
    fields = cpa.analyze_map(lambda x: np.linspace(0.1, 0.8, 12) * x + 1, np.ones(12)).to_dict()
    assert abs(fields["forecasts"]["aa10"]["median"] - fields["runs"]["aa10"]["iterations_for_six_digits"]) <= 2
    with pytest.raises(ValueError, match="needs the Jacobian"):
        cpa.analyze_spectrum([0.5, 0.2]).forecast("aa1")
