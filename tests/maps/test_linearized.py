"""The checks that a Jacobian describes q, and transients."""

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.sparse.linalg import gmres

import cpanalysis as cpa
import known_maps as known
from cpanalysis.maps import linearized
from known_maps import analyzed, assert_only_measured, assert_right, backtracking, steepest_descent


def counted(q, calls):
    return lambda x: calls.append(0) or q(x)


def test_an_exact_line_search_has_no_jacobian():
    a = cpa.analyze_map(steepest_descent(np.array([1.0, 100.0])), [4.0, 3.01])
    assert_only_measured(a)
    assert (a.rho, a.jacobian, a.law.rho_range[1]) == (None, None, pytest.approx(99 / 101, abs=1e-5))
    assert "no Jacobian" in a.verdict and "From x0 the factor is 0.980" in a.verdict


def test_nor_has_one_in_many_unknowns():
    a = cpa.analyze_map(q := steepest_descent(np.linspace(1, 4, 3000)), np.zeros(3000))
    assert_only_measured(a)
    early, late = (norm(known.iterated(q, np.zeros(3000), steps) - 3) for steps in (20, 40))
    assert a.law.rho_range[0] - 0.005 < (late / early) ** 0.05 < a.law.rho_range[1] + 0.005 < 0.605  # Kantorovich


def test_a_restarted_krylov_method_has_the_factor_of_its_runs():
    line = 2 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1)
    matrix, b = np.kron(line, np.eye(8)) + np.kron(np.eye(8), line), np.random.default_rng(0).random(64)

    def q(x):
        return gmres(matrix, b, x, rtol=1e-17, restart=5, maxiter=1)[0]

    early, late = (norm(b - matrix @ known.iterated(q, np.zeros(64), steps)) for steps in (8, 18))
    assert_only_measured(a := cpa.analyze_map(q, np.zeros(64)))
    assert a.law.rho_range[0] - 0.005 < (late / early) ** 0.1 < a.law.rho_range[1] < 0.4


def test_backtracking_takes_another_step_length_along_each_axis():
    early, late = (norm(known.iterated(backtracking, np.ones(3), steps)) for steps in (100, 300))
    assert_only_measured(a := cpa.analyze_map(backtracking, np.ones(3)))
    assert a.law.rho_range == pytest.approx([(late / early) ** (1 / 200)] * 2, abs=5e-3)


def test_the_real_run_alone_exposes_a_wrong_rate(monkeypatch):
    for check in ("is_additive", "columns_add_up"):
        monkeypatch.setattr(linearized, check, lambda *_: True)
    rotation = np.linalg.qr(np.random.default_rng(0).random((3, 3)))[0]
    q = steepest_descent(np.array([1.0, 2.0, 9.0]))
    a = cpa.analyze_map(lambda x: rotation @ q(rotation.T @ x), np.zeros(3))
    assert "a real run from nearby contradicts it" in a.verdict and a.law.measured


@pytest.mark.parametrize("coupling", [1, 1e3])
def test_a_double_root_and_its_transient_pass_the_checks(coupling):
    a = cpa.analyze_map(lambda x: np.array([[0.9, coupling], [0, 0.9]]) @ x + 1, np.zeros(2))
    assert (a.rho, a.law.measured, a.law.note) == (pytest.approx(0.9, abs=1e-6), False, "")


def test_the_checks_are_a_small_share_of_the_evaluations(monkeypatch):
    case, with_checks, without = known.similar(np.random.default_rng(0), 20), [], []
    rho = cpa.analyze_map(counted(case.q, with_checks), case.x0).rho
    for check in ("is_additive", "columns_add_up", "run_agrees"):
        monkeypatch.setattr(linearized, check, lambda *_: True)
    assert cpa.analyze_map(counted(case.q, without), case.x0).rho == rho
    assert len(without) < len(with_checks) < 1.15 * len(without)


def test_convection_gets_its_rate_and_the_length_of_its_transient():
    a = analyzed(known.tridiagonal(200, 0.9, 0.0, 0.1))
    assert_right(a, 0.6 * np.cos(np.pi / 201), 1e-8)
    assert a.transient.iterations > 5 * a.transient.asymptotic_iterations


def test_a_transient_is_reported_with_its_length():
    matrix = (np.eye(200) + np.eye(200, k=-1)) / 2
    a = cpa.analyze_map(lambda x: matrix @ x + 1, np.zeros(200))
    steps = a.transient.iterations
    errors = [np.linalg.norm(np.linalg.matrix_power(matrix, k) @ a.x) for k in (0, steps - 5, steps + 5)]
    assert errors[2] < 1e-12 * errors[0] < errors[1]
    assert (a.rho, steps) == (pytest.approx(0.5), pytest.approx(534, rel=0.01))
    assert f"a transient comes first: 12 digits take {steps} iterations, not 40" in a.verdict
    assert cpa.analyze_spectrum(matrix).transient.iterations == pytest.approx(534, rel=0.03)
    assert cpa.analyze_spectrum(matrix + matrix.T - np.eye(200) * 1.1).transient is None
