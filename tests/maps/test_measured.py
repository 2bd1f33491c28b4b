"""What plain runs show where no Jacobian gives a law, and how the run from x0 compares with rho."""

import numpy as np
import pytest

import cpanalysis as cpa
import known_maps as known
from known_maps import assert_only_measured
from sampling import seeds


@pytest.mark.parametrize("family", known.KINKED)
@pytest.mark.parametrize("count", [1, pytest.param(2, marks=pytest.mark.survey)])
def test_the_range_of_real_runs_holds_the_rate_from_x0(family, count):
    for seed in seeds(count):
        is_scaled = (seed + known.KINKED.index(family)) % 2
        assert known.outcome(known.drawn(family, seed, is_scaled)) == "right", seed


def test_each_side_of_a_kink_has_its_own_slope():
    a = cpa.analyze_map(lambda x: 1 + np.where(x > 1, 0.99, 0.98) * (x - 1), [2.0])
    assert_only_measured(a)
    assert (a.rho, a.law.rho_range) == (None, pytest.approx((0.98, 0.99), abs=1e-5))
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
    assert a.rho == pytest.approx(0.9, abs=1e-4)
    fast, plain = (cpa.accelerate(q, np.zeros(12), method) for method in ("aa5", "plain"))
    assert (fast.status, fast.repelling) == ("converged", False) and fast.evaluations < plain.evaluations


@pytest.mark.parametrize(
    ("q", "exponent", "constant"),
    [
        (lambda x: x - x**3, 0.5, 2**-0.5),
        (lambda x: x**3 - x, 0.5, 2**-0.5),
        pytest.param(lambda x: x - x**2, 1, 1, marks=pytest.mark.survey),
        pytest.param(lambda x: x - x**9, 1 / 8, 8 ** (-1 / 8), marks=pytest.mark.survey),
    ],
)
def test_an_isolated_point_with_the_eigenvalue_one_is_approached_as_a_power(q, exponent, constant):
    a = cpa.analyze_map(lambda x: np.array([q(x[0]), x[1] / 2 + 1, x[2]]), [0.5, 0.0, 1.0])
    assert (a.rho, a.point, a.law.kind, a.law.measured) == (None, "degenerate", "power", True)
    assert (a.law.exponent, a.law.constant) == pytest.approx((exponent, constant), rel=0.02)


def test_a_start_that_misses_the_slowest_mode_is_said_to_be_faster():
    def q(x):
        return 0.85 * np.array([[0.7, 0.2], [0.3, 0.8]]) @ x + 0.075

    on_simplex, off_it = cpa.analyze_map(q, [0.5, 0.5]), cpa.analyze_map(q, [0.5, 0.9])
    assert (on_simplex.rho, off_it.rho, off_it.law.note) == (pytest.approx(0.85), pytest.approx(0.85), "")
    assert "faster" in on_simplex.verdict and "0.425" in on_simplex.verdict


def test_a_run_that_belies_its_prediction_is_named_in_the_verdict():
    a = cpa.analyze_map(lambda x: 0.5 * x + 0.45 * (x - np.clip(x, -1e-13, 1e-13)), [1.0])
    assert (a.rho, a.runs["plain"].measured) == pytest.approx((0.5, 0.95), abs=0.02)
    assert "contradict" in a.verdict


@pytest.mark.parametrize("x0", [0.0, 1.0])
@pytest.mark.parametrize("normalize", [lambda x: x, lambda x: np.r_[x[:-1], 1]])
def test_a_step_with_its_own_tolerance_is_named(x0, normalize):
    a = cpa.analyze_map(lambda x: normalize(x if abs(x - 1).max() < 1e-4 else 1 + 0.9 * (x - 1)), np.full(3, x0))
    assert (a.rho, a.law.measured) == (pytest.approx(0.9, abs=1e-3), True)
    assert "its own test" in a.verdict and "neutral" not in a.verdict


def test_a_run_outlasts_a_long_rise_of_its_residual():
    def q(x):
        """It takes a thousand steps to leave 0, and then meets a kink at 1."""
        return np.where(x > 1, 1 + (x - 1) / 4, np.minimum(1.01 * x, (1 + x) / 2))

    a = cpa.analyze_map(q, [1e-5])
    assert np.argmax(a.own_residuals) > 1000 and a.own_residuals[-1] < 1e-13


def test_time_between_two_readings_does_not_count(clock):
    a = cpa.analyze_map(lambda x: x - x**3, [0.5], max_time=3)
    clock.now += 100
    residuals = a.own_residuals
    clock.now += 100
    assert (a.law.kind, len(residuals), a.own_residuals) == ("power", 10_000, residuals)
    assert "max_time" not in a.verdict


@pytest.mark.parametrize("q", [np.cos, lambda x: x - x**3, lambda x: np.where(x > 0, 0.8, 0.4) * x])
def test_runs_that_reach_the_time_limit_say_so(q, clock):
    seconds_per_call = 0.0

    def slow(x):
        clock.now += seconds_per_call
        return q(x)

    a = cpa.analyze_map(slow, [0.5], max_time=3)
    seconds_per_call = 1.0
    assert "runs reached max_time" in a.law.note and a.law.note in a.verdict
    assert len(a.own_residuals) == 4
