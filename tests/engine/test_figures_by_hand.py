"""Figures of an analysis that no run would show to be wrong, against values that are worked out here."""

import numpy as np
import pytest
from scipy.sparse import coo_array

import cpanalysis as cpa
import reference
from cpanalysis.engine.forecast import iterations_to_gain


def test_a_forecasts_band_spans_a_tenth_to_nine_tenths_of_the_starts():
    curves = tuple(10 ** -np.linspace(0, 6.001, count + 1) for count in range(100, 201))
    forecast = cpa.Forecast("aa1", {}, 6, "residual", curves)
    assert (forecast.low, forecast.median, forecast.high) == (110, 150, 190)
    np.testing.assert_allclose(np.log10(forecast.band()[:, 100]), -600.1 / np.array([110, 150, 190]), rtol=1e-9)


def test_a_curve_is_extrapolated_at_the_pace_of_its_second_half():
    norms = 10 ** -np.r_[0, 1 + np.arange(41) / 8]  # a digit at once, and then one in eight iterations
    assert iterations_to_gain(norms, 9.01, trusted=6) == 41 + 25


def test_the_error_of_a_rate_covers_what_an_unfinished_point_costs():
    """A weak component makes a Gram matrix nearly singular, which magnifies the error of H in q'."""
    factors = [np.random.default_rng(size).standard_normal((size, 2)) * [1, 0.05] for size in (4, 5, 6)]
    a = cpa.analyze(reference.full(factors), factors)
    perturbation, least = a._regime.perturbation, np.inf
    for mode in range(3):
        grams = [factor.T @ factor for n, factor in enumerate(a.factors) if n != mode]
        least = min(least, np.linalg.eigvalsh(grams[0] * grams[1])[0] / np.linalg.norm(a.model.full()) ** (4 / 3))
    assert least < 1e-3
    assert a.rates["als"].error >= perturbation.jacobian_error >= np.finfo(float).eps / least


@pytest.mark.parametrize("route", ["dense", "matrix-free"])
def test_the_hessian_of_a_sparse_tensor_has_the_residual_on_its_zeros(route):
    dense = np.nan_to_num(reference.with_holes(reference.SPARSE_LOADINGS, 0.5))
    a = cpa.analyze(coo_array(dense), 2, starts=1, route=route)
    numerical = reference.differences(
        lambda x: reference.flatten(reference.gradient(dense, reference.unflatten(x, a.factors))), a.x
    )
    for hessian in (a.hessian.toarray(), a.hessian @ np.eye(len(a.x))):
        np.testing.assert_allclose(hessian, numerical, atol=1e-7 * np.abs(numerical).max())
    assert a.relative_error == pytest.approx(np.linalg.norm(dense - a.model.full()) / np.linalg.norm(dense))


def test_the_error_of_a_close_sparse_fit_counts_the_model_on_the_zeros():
    factors = [np.pad([[1, 0], [2, 0], [0, 1], [0, 3.0]], ((0, 76), (0, 0)))] * 3
    tensor, near = reference.full(factors), [factor + 1e-6 * (factor == 0) for factor in factors]
    expected = np.linalg.norm(tensor - reference.full(near)) / np.linalg.norm(tensor)
    assert cpa.analyze(coo_array(tensor), near, polish=False).relative_error == pytest.approx(expected, rel=1e-3)


def test_the_closest_components_may_point_opposite_ways():
    factor = np.array([[1, 0.9, 0], [0, np.sqrt(0.19), 0.3], [0, 0, np.sqrt(0.91)]])
    factors = [factor * [3, -2, 1], factor, factor]
    findings = cpa.analyze(reference.full(factors), factors).diagnosis.findings
    assert "The closest components are 0 and 1, with congruence -0.729." in findings


def test_the_shares_of_the_slowest_direction_are_those_of_its_squared_entries():
    a = cpa.analyze(*reference.PROBLEMS["order 4"], starts=1)
    values, vectors = np.linalg.eig(a.jacobian.toarray())
    slowest = vectors[:, np.abs(np.abs(values) - a.rho).argmin()]
    slowest = slowest - a.null_space @ (a.null_space.T @ slowest)
    squares = np.transpose([part.sum(axis=0) for part in reference.unflatten(np.abs(slowest) ** 2, a.factors)])
    np.testing.assert_allclose(a.diagnosis.slowest, squares / squares.sum(), atol=1e-8)
