"""The eigenvalues of a map on each route, and its neutral directions."""

import numpy as np
import pytest
from numpy.linalg import norm

import cpanalysis as cpa
import known_maps as known
import reference
from cpanalysis.engine.spectra import spectrum
from known_maps import analyzed, assert_right


@pytest.mark.parametrize("size", [300, pytest.param(700, marks=pytest.mark.survey)])
def test_tightly_clustered_eigenvalues(size, monkeypatch):
    case = known.tridiagonal(size, 0.35, 0.2, 0.35)
    assert_right(analyzed(case), case.rho, 1e-9)
    monkeypatch.setattr(spectrum, "FALLBACK_UP_TO", 0)
    monkeypatch.setattr(spectrum, "_MAX_PRODUCTS", 200)
    assert_right(analyzed(case), case.rho, 5e-3)


def test_a_large_map_goes_matrix_free():
    factors = np.r_[0.95, 0.9, np.linspace(0, 0.5, 2998)]
    a = cpa.analyze_map(lambda x: factors * x + 1, np.zeros(3000))
    assert (a.rho, a.rates["saa1"].route) == (pytest.approx(0.95), "matrix-free")
    assert a.rates["saa1"].rho == pytest.approx(1 - np.sqrt(0.05))


@pytest.mark.parametrize("size", [6000, pytest.param(50_000, marks=pytest.mark.survey)])
def test_rho_of_a_large_map_takes_few_evaluations(size):
    case, calls = known.random_surfer(size), []
    a = cpa.analyze_map(lambda x: calls.append(0) or case.q(x), case.x0)
    assert_right(a, 0.85, 1e-6)
    assert len(calls) < 1000


def test_neutral_directions_of_a_large_map_may_be_counted():
    rates = np.r_[1, 1, 0.9, np.linspace(0, 0.5, 2100)]
    assert_right(cpa.analyze_map(lambda x: rates * x + (rates < 1), np.ones(2103), neutral=2), 0.9, 1e-7)


@pytest.mark.parametrize("size", [3, 300, 2100])
def test_neutral_directions_are_found_on_every_route(size):
    rates = np.r_[1, 1, np.linspace(0.5, 0, size - 2) ** 4 + 0.4 * np.eye(1, size - 2)[0]]
    a = cpa.analyze_map(lambda x: rates * x + (rates < 1), np.ones(size))
    assert (a.rho, a.neutral) == (pytest.approx(0.4625), 2)


def test_the_scale_of_sinkhorn_is_found():
    kernel = np.array([[10.0, 1.0], [1.0, 10.0]])
    a = cpa.analyze_map(lambda u: 1 / (kernel @ (1 / (u @ kernel))), [1.0, 2.0])
    assert (a.rho, a.neutral, a.law.dimension) == (pytest.approx((9 / 11) ** 2), 1, 1)
    assert "1 neutral direction" in a.verdict


def test_sinkhorn_is_degenerate_only_if_its_scale_is_denied():
    case = known.sinkhorn(np.random.default_rng(1), 30)
    assert analyzed(case, neutral=0).point == "degenerate"
    for neutral in (None, 1, lambda v: v):
        assert_right(analyzed(case, neutral=neutral), case.rho, 1e-6)


def test_douglas_rachford_has_the_cosine_of_the_angle_between_its_subspaces():
    first, second = (b @ b.T for b in np.linalg.qr(np.random.default_rng(0).standard_normal((2, 6, 2)))[0])
    a = cpa.analyze_map(lambda x: x + second @ (2 * first @ x - x) - first @ x, np.arange(6.0))
    assert (a.rho, a.neutral) == (pytest.approx(norm(first @ second, 2)), 2)


def test_als_as_a_users_map_with_its_scaling_directions_found_or_declared():
    tensor, rank = reference.PROBLEMS["real"]
    expected = cpa.analyze(tensor, rank)
    for neutral in (None, 4, expected.null_space, lambda x: list(expected.null_space.T)):
        assert cpa.analyze_map(expected.step, expected.x, neutral=neutral).rho == pytest.approx(expected.rho, abs=1e-8)
    assert cpa.analyze_map(expected.step, expected.x, neutral=0).rho is None
    with pytest.raises(ValueError, match="not neutral"):
        _ = cpa.analyze_map(expected.step, expected.x, neutral=np.ones(len(expected.x))).rho


@pytest.mark.parametrize("neutral", [0, 1])
def test_an_eigenvalue_just_below_one_is_a_rate(neutral):
    rates = np.r_[0.999999, 0.5, np.ones(neutral)]
    a = cpa.analyze_map(lambda x: 1 + rates * (x - 1), np.full(len(rates), 2.0))
    assert (a.rho, a.neutral, a.law.kind) == (pytest.approx(0.999999, abs=1e-9), neutral, "linear")


def test_a_continuum_on_the_edge_of_the_domain_is_found():
    def q(x):
        """The fixed points are the parabola x1 = x0**2 in the plane x2 = 0, below which q is not defined."""
        if x[2] < 0:
            raise ValueError("a negative amount")
        return np.array([x[0] + x[2] / 10, (x[1] + x[0] ** 2) / 2, 0.8 * x[2] / (1 + x[2])])

    a = cpa.analyze_map(q, [1.0, 0.0, 1.0])
    assert (a.rho, a.neutral) == (pytest.approx(0.8, abs=1e-6), 1)
