"""The Jacobian, by differences or as given, and the error that it leaves in the rates."""

import numpy as np
import pytest

import cpanalysis as cpa
import cptheory
import known_maps as known
from known_maps import MATRIX, analyzed, assert_right, curved
from sampling import seeds


@pytest.mark.parametrize(
    "given",
    [{}, {"jacobian": MATRIX}, {"jacobian": lambda x: MATRIX + 0.2 * np.diag(x - 1)}, {"jvp": lambda x, v: MATRIX @ v}],
)
def test_a_map_with_and_without_its_derivative(given):
    a = cpa.analyze_map(curved, np.zeros(3), **given)
    np.testing.assert_allclose(a.x, 1, atol=1e-12)
    assert np.abs(a.jacobian.toarray() - MATRIX).max() <= 10 * (a.jacobian_error or 1e-13)
    assert a.runs["plain"].measured == pytest.approx(0.8, abs=0.005)
    assert a.runs["saa1"].measured == pytest.approx(1 - np.sqrt(0.2), abs=0.02)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("family", known.SMOOTH)
@pytest.mark.parametrize("count", [1, pytest.param(3, marks=pytest.mark.survey)])
def test_rho_lies_within_its_error(family, scaled, count):
    for seed in seeds(count):
        if (case := known.drawn(family, seed, scaled)).rho < 0.9999:
            assert_right(a := cpa.analyze_map(case.q, case.x0), case.rho, 1e-3)
            assert a.neutral == case.neutral, seed


def test_accelerated_rates_lie_within_their_errors():
    values = np.array([0.96, 0.5, -0.1])
    a = cpa.analyze_map(lambda x: values * np.sin(x - 1) + 1, np.full(3, 0.8))
    for name in ("saa1", "saa2", "sngmres1"):
        rate = a.rates[name]
        assert abs(rate.rho - cptheory.spectral_radius(values, name, rate.beta)) <= rate.error < 5e-3


def test_a_lasso_whose_threshold_is_close():
    case = known.lasso(np.random.default_rng(0), (60, 120))
    a = analyzed(case)
    assert_right(a, case.rho, 1e-6)
    assert a.runs["plain"].measured == pytest.approx(case.rho, abs=2e-3)


@pytest.mark.parametrize("width", [1e-3, 1e-7, 1e-11])
def test_a_narrow_dead_zone_is_seen(width):
    a = cpa.analyze_map(lambda x: 0.5 * x + 0.4 * (x - np.clip(x, -width, width)), [1.0])
    assert_right(a, 0.5, 1e-6)


def test_parafac2_whose_inner_solver_stops_erratically():
    from tensorly.decomposition import parafac2

    rng = np.random.default_rng(1)
    weights = 0.2 + rng.random((4, 2)) * [[1, 0.1], [0.1, 1], [1, 1], [1, 0.5]]
    loadings, slices = rng.standard_normal((4, 2)), []
    for row in weights:
        basis = np.linalg.qr(rng.standard_normal((5, 2)))[0] @ [[1, 0.2], [0, 1]]
        slices.append(basis * row @ loadings.T + rng.standard_normal((5, 4)) / 50)
    model = parafac2(slices, 2, n_iter_max=5, random_state=0, linesearch=False)

    def q(factors):
        return parafac2(slices, 2, 1, (None, factors, model.projections), tol=0, linesearch=False).factors

    run = cpa.accelerate(q, model.factors)
    a = cpa.analyze_map(q, run)
    assert (run.repelling, a.rho, a.neutral) == (False, pytest.approx(0.950, abs=5e-4), 5)


def test_a_given_jacobian_that_is_slightly_off_has_that_error():
    assert_right(cpa.analyze_map(lambda x: 0.9 * x + 1, [0.0], jacobian=[[0.90001]]), 0.9, 1e-3)


def test_a_given_jacobian_serves_at_a_kink():
    assert_right(cpa.analyze_map(lambda x: np.maximum(x - 1, 0) / 2 + 1, [2.0], jacobian=[[0.5]]), 0.5, 1e-9)
