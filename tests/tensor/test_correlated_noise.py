"""The test for correlated residuals, the errors that hold then, and what is said of single samples."""

import csv
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import toeplitz

import cpanalysis as cpa
from cpanalysis.report.document import document_of
from reference import full, surveyed


def spectra(samples, sizes=(24, 12)):
    peaks = [np.exp(-(((np.linspace(0, 1, size)[:, None] - [0.35, 0.65]) / 0.2) ** 2)) for size in sizes]
    return [np.random.default_rng(0).uniform(0.1, 1, (samples, 2)), *peaks]


def noise(shape, correlations, rng):
    values = rng.standard_normal(shape)
    for mode, correlation in enumerate(correlations):
        root = np.linalg.cholesky(toeplitz(correlation ** np.arange(shape[mode])))
        values = np.moveaxis(np.tensordot(root, values, (1, mode)), 0, mode)
    return values


def noisy(truth, correlations, seed=0, size=0.01):
    signal = full(truth)
    return signal + size * noise(signal.shape, correlations, np.random.default_rng(seed))


def analyzed(tensor, start, **options):
    options = {"nonnegative": False} | options
    return cpa.analyze(tensor, cpa.fit(tensor, init=start, tol=1e-12, **options), starts=1, **options)


def units(factors):
    return [factor / np.linalg.norm(factor, axis=0) for factor in factors]


def coverage(truth, correlations, size, repeats):
    """That in each mode, and last of the scores."""
    scores = truth[0] * np.linalg.norm(truth[1], axis=0) * np.linalg.norm(truth[2], axis=0)
    shares = []
    for seed in range(repeats):
        a = analyzed(noisy(truth, correlations, seed, size), truth)
        default = a._errors_in_time
        found = zip([*units(a.factors), default.scores.values], [*default.loadings, default.scores.errors])
        shares.append([np.mean(abs(x - true) < 1.96 * e) for (x, e), true in zip(found, [*units(truth), scores])])
    return np.mean(shares, axis=0)


@pytest.mark.parametrize("case", ["even", "proportional", "weighted", "missing"])
@pytest.mark.parametrize("mode", [None, 0, 1, 2])
def test_correlation_is_found_along_its_own_mode_alone(case, mode):
    truth = spectra(15)
    rng = np.random.default_rng(1)
    signal = full(truth)
    size = 0.03 * (signal + 0.01) if case in ("proportional", "weighted") else 0.01
    tensor = signal + size * noise(signal.shape, [0.7 * (n == mode) for n in range(3)], rng)
    if case == "missing":
        tensor[rng.random(tensor.shape) < 0.2] = np.nan
    found = analyzed(tensor, truth, weights=size**-2 if case == "weighted" else None)._errors_in_time
    assert found.correlated_modes == (() if mode is None else (mode,))
    assert found.kind == ("sandwich" if mode is None else "jackknife")
    assert found.samples == (mode == 0)


def test_strong_correlation_is_found_in_a_small_tensor():
    truth = spectra(6, (12, 3))
    assert analyzed(noisy(truth, (0, 0.9, 0)), truth)._errors_in_time.correlated_modes == (1,)


@pytest.mark.parametrize("loss", ["squares", "poisson"])
def test_the_newton_steps_are_those_of_real_fits_without_each_sample(loss, monkeypatch):
    monkeypatch.setattr("cpanalysis.tensor.jackknife.Jackknife.widening", lambda _: np.ones(2))
    rng = np.random.default_rng(2)
    truth = [rng.uniform(0.3, 2, (size, 2)) ** 2 for size in (6, 8, 5)]
    tensor = rng.poisson(1e4 * full(truth)).astype(float)
    tensor[0, 1, 2] = np.nan
    a = analyzed(tensor, [1e4 * truth[0], *truth[1:]], loss=loss, nonnegative=None)
    changes = []
    for left in range(8):
        start = [a.factors[0], np.delete(a.factors[1], left, 0), a.factors[2]]
        run = cpa.fit(np.delete(tensor, left, 1), init=start, loss=loss, tol=1e-12)
        changes.append(units(run.factors)[2] - units(a.factors)[2])
    np.testing.assert_allclose(a.standard_errors("jackknife", samples=1)[2], np.linalg.norm(changes, axis=0), rtol=0.05)


@pytest.mark.parametrize("correlations", [surveyed((0, 0.8, 0)), surveyed((0, 0.8, 0.8))])
def test_intervals_cover_in_each_mode(correlations):
    assert coverage(spectra(25), correlations, 0.01, 30).min() >= 0.9


@pytest.mark.survey
def test_intervals_cover_for_the_five_samples_of_claus(samples):
    tensor = np.asarray(cpa.load(samples / "claus.mat"))
    truth = cpa.fit(tensor, 3).factors
    assert coverage(truth, (0, 0.84, 0), np.std(tensor - full(truth)), 8).min() >= 0.9


@pytest.mark.parametrize("correlations", [(0, 0, 0), surveyed((0, 0.8, 0.8))])
def test_one_projected_sample_has_errors_that_cover(correlations):
    truth = spectra(1, (40, 20))
    covered = []
    for seed in range(50):
        a = analyzed(noisy(truth, correlations, seed), truth, fixed_modes=(1, 2))
        values, errors = a.scores()
        covered.append(abs(values - truth[0]) < 1.96 * errors)
    assert 0.9 <= np.mean(covered) < 1
    np.testing.assert_allclose(values, a.factors[0])
    np.testing.assert_allclose(a.standard_errors()[0], errors / abs(values))


@pytest.mark.parametrize("kind", ["classical", "jackknife"])
def test_the_unit_of_a_sample_changes_only_its_own_scores(kind):
    truth = spectra(12)
    tensor = noisy(truth, (0, 0.8 * (kind == "jackknife"), 0))
    scales = np.geomspace(1e-2, 1e2, 12)[:, None]
    plain = analyzed(tensor, truth)
    weights = np.broadcast_to(scales[..., None] ** -2, tensor.shape)
    scaled = analyzed(scales[..., None] * tensor, [scales * truth[0], *truth[1:]], weights=weights)
    np.testing.assert_allclose(scaled.scores(kind).errors, scales * plain.scores(kind).errors, rtol=0.02)
    np.testing.assert_allclose(scaled.standard_errors(kind)[1], plain.standard_errors(kind)[1], rtol=1e-4)
    np.testing.assert_allclose(scaled.diagnosis.leverage[0], plain.diagnosis.leverage[0], rtol=1e-5)
    np.testing.assert_allclose(scaled.diagnosis.residuals[0], plain.diagnosis.residuals[0], rtol=1e-5)


def test_a_kind_that_does_not_hold_warns_and_a_bad_argument_is_named():
    a = analyzed(noisy(spectra(10), (0, 0.8, 0)), spectra(10))
    with pytest.warns(cpa.UncertaintyWarning, match="correlated along mode 1 .* do not hold"):
        a.standard_errors("sandwich")
    with pytest.raises(ValueError, match="samples"):
        a.standard_errors("jackknife", samples=3)


def test_errors_that_rest_on_one_sample_are_withheld_everywhere(tmp_path):
    truth = spectra(8)
    truth[0][1:, 0] = 0
    a = analyzed(noisy(truth, (0, 0.8, 0)), truth)
    with pytest.warns(cpa.UncertaintyWarning, match="withheld: without mode 0 at index 0"):
        errors = a.standard_errors()
    assert [np.isnan(each).all() for each in errors] == [False, True, True]
    assert "dominate a component" in " ".join(a.diagnosis.findings)

    document = document_of(a, runs=False)
    rows = document._components_part.rows
    assert [panel.margins is None for panel in rows.rows[0].panels] == [False, True, True]
    assert "withheld" in rows.caption
    assert json.loads(json.dumps(document.fields, allow_nan=False))["standard_errors"]["withheld_modes"] == [1, 2]
    document.files()["loadings-normalized.csv"](tmp_path / "l.csv")
    header, first, *_, last = csv.reader((tmp_path / "l.csv").read_text().splitlines())
    assert header[-1] == "note" and "withheld" in first[-1] and last[-3:] == ["", "", ""]


@pytest.mark.survey
def test_dorrit_names_its_dominant_samples_and_the_flag_for_its_errors(samples):
    tensor = cpa.load(samples / "dorrit.mat")
    a = cpa.analyze(tensor, 4, nonnegative=True, starts=2)
    np.testing.assert_allclose(np.sort(a.diagnosis.leverage[0])[-4:], [0.16, 0.73, 0.77, 0.81], atol=0.005)
    findings = " ".join(a.diagnosis.findings)
    assert all(words in findings for words in ("QAC (0.81", "QAB (0.77", "QAE (0.73", "--all-runs"))
    patient = cpa.analyze(tensor, a.model, starts=1, all_runs=True)
    assert np.isfinite(patient.affordable_standard_errors[0]).all()


def test_a_projected_sample_with_an_added_peak_is_flagged(samples, tmp_path):
    tensor = np.asarray(cpa.load(samples / "claus.mat"))
    cpa.fit(tensor, 3).save(tmp_path / "model.npz")
    model = cpa.load_model(tmp_path / "model.npz")
    assert not cpa.fit(tensor, init=model, fixed_modes=(1, 2)).notes

    peak = np.outer(np.exp(-(((np.arange(201) - 130) / 15) ** 2)), np.exp(-(((np.arange(61) - 40) / 6) ** 2)))
    new = tensor[3:] + np.array([0 * peak, 130 * peak])
    (note,) = cpa.fit(new, init=model, fixed_modes=(1, 2)).notes
    assert "does not fit" in note and "index 1" in note and "index 0" not in note
    a = cpa.analyze(new, model, fixed_modes=(1, 2))
    assert note in pickle.loads(pickle.dumps(a)).diagnosis.findings
    assert not cpa.fit(new, init=replace(model, metadata={}), fixed_modes=(1, 2)).notes
