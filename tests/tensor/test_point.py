"""Points that have no law."""

import json

import numpy as np
import pytest

import cpanalysis as cpa
import reference
from reference import PROBLEMS

NOISY = PROBLEMS["real"][0]


def assert_no_rate(a, point):
    fields = a.to_dict()
    assert a.point == fields["point"] == point
    assert a.rho is a.condition_number is a.conjectures is fields["advice"] is None
    assert fields["rates"] == fields["runs"] == fields["field_of_values"] == {}
    assert a.rate("saa1-als").rho is None
    assert "No rate" in a.verdict and a.outlook.horizon and a.law.kind == "unknown" and a.law.note in a.verdict
    json.dumps(fields, allow_nan=False)
    with pytest.raises(cpa.HypothesisError):
        a.companion_spectrum()


@pytest.mark.parametrize("route", ["dense", "matrix-free"])
def test_a_saddle(route):
    matrix = np.random.default_rng(0).standard_normal((30, 20))
    u, s, vh = np.linalg.svd(matrix)
    assert_no_rate(cpa.analyze(matrix, [s[1] * u[:, 1:2], vh[1:2].T], route=route), "saddle")


def test_a_model_that_is_not_stationary_is_polished_or_gets_no_rate():
    early = cpa.fit(NOISY, 2, "als", max_iter=6)
    assert_no_rate(cpa.analyze(NOISY, early, polish=False), "not_stationary")
    assert_no_rate(cpa.analyze(NOISY, 2, max_iter=2), "not_stationary")
    a = cpa.analyze(NOISY, early)
    assert a.rho == pytest.approx(cpa.analyze(NOISY, 2).rho, abs=1e-10)
    given = a.diagnosis.given
    assert not given.converged
    assert given.relative_error == pytest.approx(early.relative_error)
    orders = [reference.flatten([factor[:, order] for factor in early.factors]) for order in ([0, 1], [1, 0])]
    moved = min(np.linalg.norm(x - a.x) for x in orders)
    assert given.distance == pytest.approx(moved / np.linalg.norm(a.x), rel=1e-6)


def test_no_nonnegative_model_fits_a_negative_tensor():
    a = cpa.analyze(-cpa.gallery.random_cp((5, 4, 3), 2, entries="positive"), 2, nonnegative=True)
    assert "No nonnegative model" in a.verdict and a.next_step.options == {"nonnegative": ()}
