"""The arguments and the results of `analyze_map` and `analyze_spectrum`."""

import json
import pickle

import numpy as np
import pytest
import scipy.sparse

import cpanalysis as cpa
from known_maps import MATRIX, curved


def test_a_spectrum_and_its_jacobian_give_the_same_rates():
    listed, whole = cpa.analyze_spectrum(np.linalg.eigvals(MATRIX)), cpa.analyze_spectrum(MATRIX)
    for a in (listed, whole, cpa.analyze_spectrum(scipy.sparse.csr_array(MATRIX))):
        assert a.rho == pytest.approx(0.8)
        assert a.rates["saa1"].rho == pytest.approx(1 - np.sqrt(0.2))
    for a in (listed, whole):
        fields = json.loads(json.dumps(a.to_dict(), allow_nan=False))
        assert {"saa1", "saa2", "sngmres1"} <= fields["rates"].keys() and fields["settings"] == {"neutral": 0}
    assert listed.field_of_values["euclidean"].rho is None
    assert 0 < whole.field_of_values["euclidean"].rho < 1
    assert whole.rates["saa2"].rho <= whole.rates["saa1"].rho
    assert whole.rate("saa1", beta=0).rho == pytest.approx(0.8)


@pytest.mark.survey
def test_a_longer_window_does_no_worse():
    a = cpa.analyze_spectrum(MATRIX)
    assert a.rate("saa3").rho <= a.rates["saa2"].rho


@pytest.mark.parametrize(
    ("spectrum", "neutral", "message"),
    [([], 0, "non-empty"), ([0.5, np.nan], 0, "non-finite"), (np.ones((2, 3)), 0, "square"), (["a"], 0, "numbers"),
     ([0.9, 0.5], 1, "0 eigenvalue"), ([1], 1, "count from 0")],
)  # fmt: skip
def test_bad_spectra(spectrum, neutral, message):
    with pytest.raises(ValueError, match=message):
        cpa.analyze_spectrum(spectrum, neutral=neutral)


@pytest.mark.parametrize(
    ("q", "options", "message"),
    [
        (lambda x: x + 1, {"max_iter": 300}, "no fixed point"),
        (lambda x: x + 0.1, {"max_iter": 300}, "no fixed point"),
        (np.exp, {}, "diverges"),
        (lambda x: x * x + 1, {}, "diverges"),
        (lambda x: np.full_like(x, np.inf), {}, "non-finite"),
        (lambda x: np.r_[x, x], {}, "shape"),
        (np.cos, {"jvp": 3}, "function"),
        (np.cos, {"neutral": 1}, "count from 0"),
        (np.cos, {"neutral": np.ones((3, 3))}, "shape"),
        (np.cos, {"jacobian": np.eye(2)}, "shape"),
    ],
)
def test_maps_that_cannot_be_analyzed(q, options, message):
    with pytest.raises(ValueError, match=message):
        cpa.analyze_map(q, [0.5], **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"tol": 0}, "tol"), ({"max_time": -1}, "max_time"), ({"objective": 3}, "function"), ({"gradient": abs}, "too")],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        cpa.analyze_map(np.cos, [1.0], **options)


def test_x_survives_a_part_that_fails():
    for options, message in (({"jacobian": [[0.5]]}, "disagrees"), ({"neutral": lambda x: x}, "not neutral")):
        a = cpa.analyze_map(np.cos, [1.0], **options)
        with pytest.raises(ValueError, match=message):
            _ = a.rho
        assert a.x == pytest.approx(0.7390851332)


def test_nothing_is_computed_before_it_is_asked_for():
    calls = []
    a = cpa.analyze_map(np.cos, [1.0], jvp=lambda x, v: calls.append(0) or -np.sin(x) * v)
    assert not calls
    assert a.rho == pytest.approx(np.sin(0.7390851332)) and calls


def abs_of_half(x):
    return np.abs(x) / 2


def test_no_result_depends_on_what_was_read_before():
    fresh, used = (cpa.analyze_map(abs_of_half, [1.0]) for _ in range(2))
    early = used.own_residuals
    _ = used.runs, used.transient, used.jacobian, used.to_dict()
    assert used.verdict == fresh.verdict == pickle.loads(pickle.dumps(used)).verdict
    assert early == used.own_residuals == fresh.own_residuals != []


def test_the_settings_repeat_an_analysis():
    keywords = {"seed": 7, "tol": 1e-11, "max_iter": 500, "max_time": 600.0, "neutral": 0}
    first = cpa.analyze_map(curved, np.zeros(3), **keywords)
    settings = json.loads(json.dumps(first.to_dict(), allow_nan=False))["settings"]
    assert settings == keywords | dict.fromkeys(["jacobian", "jvp", "objective", "gradient"])
    second = cpa.analyze_map(curved, np.zeros(3), **settings)
    assert (second.rho, second.runs["aa1"].measured) == (first.rho, first.runs["aa1"].measured)


def test_the_settings_of_a_complex_jacobian_count_its_neutral_directions_as_the_user_did():
    a = cpa.analyze_spectrum(np.diag([1, 0.5j]), neutral=1)
    assert (a.neutral, a._settings) == (2, {"neutral": 1})


def test_analyses_can_be_pickled_at_any_stage():
    for a in (cpa.analyze_map(np.cos, [1.0]), cpa.analyze_spectrum(np.diag([0.5, 0.2]))):
        fresh = pickle.loads(pickle.dumps(a))
        _ = a.rates["saa1"], a.field_of_values["euclidean"], a.runs.get("plain"), a.verdict
        for copy in (fresh, pickle.loads(pickle.dumps(a))):
            assert (copy.rates["saa1"], copy.verdict) == (a.rates["saa1"], a.verdict)
            assert copy.field_of_values["euclidean"].rho == a.field_of_values["euclidean"].rho
