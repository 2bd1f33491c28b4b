"""Maps whose Jacobian is missing, misleading or has the eigenvalue 1: what is claimed must be what real runs do."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.sparse.linalg import gmres

import cpanalysis as cpa
import known_maps as known
from cpanalysis.maps import linearized

approx = pytest.approx


def counted(q, calls):
    return lambda x: calls.append(0) or q(x)


def assert_only_measured(a):
    assert (a.law.kind, a.law.measured, "measured" in a.verdict) == ("linear", True, True)
    assert (dict(a.rates), a.rate("saa1").beta, a.advice()) == ({}, None, None)
    assert json.loads(json.dumps(a.to_dict(), allow_nan=False))["law"]["rho_range"] == list(a.law.rho_range)


def steepest_descent(curvatures):
    def q(x):
        r = curvatures * (3 - x)
        return x + r * (r @ r) / (r @ (curvatures * r)) if r.any() else x

    return q


def test_an_exact_line_search_has_no_jacobian():
    a = cpa.analyze_map(steepest_descent(np.array([1.0, 100.0])), [4.0, 3.01])
    assert_only_measured(a)
    assert (a.rho, a.jacobian, a.law.rho_range[1]) == (None, None, approx(99 / 101, abs=1e-5))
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


def backtracking(x, curvatures=np.array([1, 3, 20.0])):  # noqa: B008
    gradient, length = curvatures * x, 1.0
    while curvatures @ (x - length * gradient) ** 2 > curvatures @ x**2 - 1e-4 * length * gradient @ gradient:
        length /= 2
    return x - length * gradient


def test_backtracking_takes_another_step_length_along_each_axis():
    early, late = (norm(known.iterated(backtracking, np.ones(3), steps)) for steps in (100, 300))
    assert_only_measured(a := cpa.analyze_map(backtracking, np.ones(3)))
    assert a.law.rho_range == approx([(late / early) ** (1 / 200)] * 2, abs=5e-3)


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
    assert (a.rho, a.law.measured, a.law.note) == (approx(0.9, abs=1e-6), False, "")


def test_the_checks_are_a_small_share_of_the_evaluations(monkeypatch):
    case, with_checks, without = known.similar(np.random.default_rng(0), 20), [], []
    rho = cpa.analyze_map(counted(case.q, with_checks), case.x0).rho
    for check in ("is_additive", "columns_add_up", "run_agrees"):
        monkeypatch.setattr(linearized, check, lambda *_: True)
    assert cpa.analyze_map(counted(case.q, without), case.x0).rho == rho
    assert len(without) < len(with_checks) < 1.15 * len(without)


def test_each_side_of_a_kink_has_its_own_slope():
    a = cpa.analyze_map(lambda x: 1 + np.where(x > 1, 0.99, 0.98) * (x - 1), [2.0])
    assert_only_measured(a)
    assert (a.rho, a.law.rho_range) == (None, approx((0.98, 0.99), abs=1e-5))
    assert "From x0 the factor is 0.990" in a.verdict


def test_a_kink_that_repels_on_one_side_has_no_rate():
    a = cpa.analyze_map(lambda x: np.where(x > 0, 2 * x, x / 2), [-1.0])
    assert (a.rho, a.law.kind) == (None, "unknown")
    assert "do not return" in a.verdict and "From x0 the factor is 0.500" in a.verdict


def test_tied_actions_have_one_rate_and_do_not_repel():
    rng = np.random.default_rng(1)
    moves, rewards = rng.integers(12, size=(3, 12)), rng.integers(3, size=(3, 12))

    def q(values):
        return np.max(rewards + 0.9 * values[moves], axis=0)

    assert_only_measured(a := cpa.analyze_map(q, np.zeros(12)))
    assert a.rho == approx(0.9, abs=1e-4)
    fast, plain = (cpa.accelerate(q, np.zeros(12), method) for method in ("aa5", "plain"))
    assert (fast.status, fast.repelling) == ("converged", False) and fast.evaluations < plain.evaluations


def test_a_start_that_misses_the_slowest_mode_is_said_to_be_faster():
    def q(x):
        return 0.85 * np.array([[0.7, 0.2], [0.3, 0.8]]) @ x + 0.075

    on_simplex, off_it = cpa.analyze_map(q, [0.5, 0.5]), cpa.analyze_map(q, [0.5, 0.9])
    assert (on_simplex.rho, off_it.rho, off_it.law.note) == (approx(0.85), approx(0.85), "")
    assert "faster" in on_simplex.verdict and "0.425" in on_simplex.verdict


def test_the_scale_of_sinkhorn_is_found():
    kernel = np.array([[10.0, 1.0], [1.0, 10.0]])
    a = cpa.analyze_map(lambda u: 1 / (kernel @ (1 / (u @ kernel))), [1.0, 2.0])
    assert (a.rho, a.neutral, a.law.dimension) == (approx((9 / 11) ** 2), 1, 1)
    assert "1 neutral direction" in a.verdict


def test_douglas_rachford_has_the_cosine_of_the_angle_between_its_subspaces():
    first, second = (b @ b.T for b in np.linalg.qr(np.random.default_rng(0).standard_normal((2, 6, 2)))[0])
    a = cpa.analyze_map(lambda x: x + second @ (2 * first @ x - x) - first @ x, np.arange(6.0))
    assert (a.rho, a.neutral) == (approx(norm(first @ second, 2)), 2)


@pytest.mark.parametrize("size", [3, 300, 2100])
def test_neutral_directions_are_found_on_every_route(size):
    rates = np.r_[1, 1, np.linspace(0.5, 0, size - 2) ** 4 + 0.4 * np.eye(1, size - 2)[0]]
    a = cpa.analyze_map(lambda x: rates * x + (rates < 1), np.ones(size))
    assert (a.rho, a.neutral) == (approx(0.4625), 2)


@pytest.mark.parametrize("neutral", [0, 1])
def test_an_eigenvalue_just_below_one_is_a_rate(neutral):
    rates = np.r_[0.999999, 0.5, np.ones(neutral)]
    a = cpa.analyze_map(lambda x: 1 + rates * (x - 1), np.full(len(rates), 2.0))
    assert (a.rho, a.neutral, a.law.kind) == (approx(0.999999, abs=1e-9), neutral, "linear")


def test_on_a_continuum_the_rate_is_that_where_the_plain_iteration_ends():
    def q(x):
        """A slow gradient step for (x y - 1)**2 / 2, whose factor at a solution is 1 - 0.002 |x|**2."""
        return x - 0.002 * (x.prod() - 1) * x[::-1]

    end = known.iterated(q, np.array([2.0, -1.0]), 10_000)
    assert 1 - cpa.analyze_map(q, [2.0, -1.0]).rho == approx(0.002 * end @ end, rel=5e-3)


@pytest.mark.parametrize(
    ("q", "exponent", "constant"),
    [
        (lambda x: x - x**3, 0.5, 2**-0.5),
        (lambda x: x**3 - x, 0.5, 2**-0.5),
        (lambda x: x - x**2, 1, 1),
        (lambda x: x - x**9, 1 / 8, 8 ** (-1 / 8)),
    ],
)
def test_an_isolated_point_with_the_eigenvalue_one_is_approached_as_a_power(q, exponent, constant):
    a = cpa.analyze_map(lambda x: np.array([q(x[0]), x[1] / 2 + 1, x[2]]), [0.5, 0.0, 1.0])
    assert (a.rho, a.point, a.law.kind, a.law.measured) == (None, "degenerate", "power", True)
    assert (a.law.exponent, a.law.constant) == approx((exponent, constant), rel=0.02)


@pytest.mark.parametrize(("leading", "neutral"), [(-1, 0), (np.exp(1j), 1)])
def test_the_power_method_settles_up_to_a_sign_or_a_phase(leading, neutral):
    values = np.array([leading, 0.95, 0.5])

    def q(x):
        return values * x / norm(values * x)

    a, run = cpa.analyze_map(q, np.ones_like(values)), cpa.accelerate(q, np.ones_like(values))
    assert (a.rho, a.neutral, run.status, run.repelling) == (approx(0.95), neutral, "converged", False)
    assert "up to a sign" in a.verdict and "up to a sign" in run.note
    np.testing.assert_allclose(np.abs([a.x, run.x]), [[1, 0, 0]] * 2, atol=1e-9)


def test_an_overshoot_into_a_cycle_is_no_change_of_sign():
    run = cpa.accelerate(lambda x: x - 3 * np.arctan(x), [1.0, 2.0])
    assert (run.x, run.repelling) == (approx([0, 0], abs=1e-10), True)


@pytest.mark.parametrize(
    ("q", "x0", "x", "rho"),
    [
        *((np.cos, start, 0.7390851332151607, 0.6736120291832148) for start in (1e9, 1e20, -1e100)),
        (lambda x: np.cos(x) + 1e20 * (x < -5), -10.0, 0.7390851332151607, 0.6736120291832148),
        (lambda x: 0.5 * x + 0.3 * np.sin(x), 1e30, 0, 0.8),
        (lambda x: 0.8 * x, 1e30, 0, 0.8),
        (lambda x: x % 7 / 2 + 1, 1e20, 2, 0.5),
    ],
)
def test_a_far_start_leaves_no_trace_in_the_result(q, x0, x, rho):
    run, a = cpa.accelerate(q, [x0]), cpa.analyze_map(q, [x0])
    assert (run.status, run.x, a.x) == ("converged", approx([x], abs=1e-9), approx([x], abs=1e-9))
    assert a.rho == approx(rho, abs=1e-7)


@pytest.mark.parametrize("x0", [0.0, 1.0])
@pytest.mark.parametrize("normalize", [lambda x: x, lambda x: np.r_[x[:-1], 1]])
def test_a_step_with_its_own_tolerance_is_named(x0, normalize):
    a = cpa.analyze_map(lambda x: normalize(x if abs(x - 1).max() < 1e-4 else 1 + 0.9 * (x - 1)), np.full(3, x0))
    assert (a.rho, a.law.measured) == (approx(0.9, abs=1e-3), True)
    assert "its own test" in a.verdict and "neutral" not in a.verdict


def test_no_result_depends_on_what_was_read_before():
    fresh, used = (cpa.analyze_map(backtracking, np.ones(3)) for _ in range(2))
    _ = used.runs, used.transient, used.jacobian, used.to_dict()
    assert used.verdict == fresh.verdict == pickle.loads(pickle.dumps(used)).verdict


def test_an_unknown_that_passes_close_by_zero_is_waited_for():
    def q(x):
        """The second unknown shrinks until the first has arrived, and then grows to 1."""
        return np.array([x[0] / 2, x[1] * (1e-30 if x[0] > 0.2 else 1.5 / (1 + x[1] / 2))])

    a = cpa.analyze_map(q, [1.0, 1.0])
    assert (a.x, a.rho) == (approx([0, 1], abs=1e-9), approx(2 / 3))
    for method in ("plain", "aa5", "squarem"):
        assert cpa.accelerate(q, [1.0, 1.0], method).x == approx([0, 1], abs=1e-9)


def test_a_run_that_ends_by_the_tolerance_of_q_says_so():
    run = cpa.accelerate(lambda x: x if abs(x - 1).max() < 1e-4 else 1 + 0.9 * (x - 1), np.zeros(2), "plain")
    assert "its own test" in run.note and not cpa.accelerate(lambda x: 0 * x + 1, np.zeros(2)).notes


def test_a_state_that_has_only_shrunk_is_not_converged():
    case = known.sinkhorn(np.random.default_rng(0), 4, 0.3)
    run = cpa.accelerate(case.q, case.x0, max_iter=0)
    run = cpa.accelerate(case.q, replace(run, x=1e-14 * np.arange(1, 5)))
    assert (run.status, case.q(run.x) / run.x) == ("converged", approx(np.ones(4)))
