"""Reading a convergence factor from a history."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import cptheory
from cptheory import measure_rate

K = np.arange(2000.0)


def history(jacobian, beta=0.0, *, stop=1e-14, steps=5000):
    """Residual norms of sAA(1) on a linear map, from about 1e-4, with rounding noise of 1e-16."""
    rng = np.random.default_rng(0)
    x = np.ones(len(jacobian))
    x *= 1e-4 / np.linalg.norm(x - jacobian @ x)
    previous, norms = jacobian @ x, [np.inf]
    while norms[-1] > stop and len(norms) <= steps:
        q = jacobian @ x
        norms.append(np.linalg.norm(x - q + 1e-16 * rng.standard_normal(x.size)))
        x, previous = q + beta * (q - previous), q
    return np.array(norms[1:])


@pytest.mark.parametrize("rho", [0.14, 0.44, 0.69, 0.9, 0.9925])
@pytest.mark.parametrize("to_the_floor", [False, True])
def test_plain_and_optimally_accelerated_iterations(rho, to_the_floor):
    eigenvalues = rho ** np.array([1, 1.3, 2, 5])
    best = cptheory.optimize(eigenvalues, "saa1")
    for beta, expected, multiplicity, tolerance in [(0, rho, 1, 0.005), (best.beta[0], best.rho, 2, 0.02)]:
        length = {"stop": 0, "steps": 20 * cptheory.iterations_per_digit(expected)} if to_the_floor else {}
        estimate = measure_rate(history(np.diag(eigenvalues), beta, **length), multiplicity=multiplicity)
        assert estimate.rho == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("offset", [-3, 1, 20])
def test_double_root_reads_too_high_unless_declared(offset):
    norms = np.abs(K[:30] + offset + 0.1) * 0.44 ** K[:30]
    assert measure_rate(norms).rho > 0.45
    assert measure_rate(norms, multiplicity=2).rho == pytest.approx(0.44, abs=1e-3)


@pytest.mark.parametrize("z", [0.345 + 0.14j, 0.9 * np.exp(0.1j), 0.6j])
def test_oscillation_of_a_complex_pair_does_not_bias_the_fit(z):
    jacobian = block_diag([[z.real, 5 * z.imag], [-z.imag / 5, z.real]], abs(z) / 3)
    assert measure_rate(history(jacobian)).rho == pytest.approx(abs(z), abs=1e-3)


def test_erratic_run_gives_its_trend_and_says_so():
    noise = np.exp(np.random.default_rng(0).standard_normal(200))
    estimate = measure_rate(0.9 ** K[:200] * noise)
    assert estimate.rho == pytest.approx(0.9, abs=0.005)
    assert estimate.spread > 1e-4 and "erratic" in estimate.note


def test_clean_run_has_no_spread_and_no_note():
    estimate = measure_rate(0.5 ** K[:40])
    assert (estimate.rho, estimate.spread) == pytest.approx((0.5, 0), abs=1e-12)
    assert estimate.note == "" and 0 < estimate.window[0] < estimate.window[1] == 39


def test_unevaluated_steps_are_skipped():
    assert measure_rate(np.where(K[:200] % 7 == 0, 0.9 ** K[:200], np.nan)).rho == pytest.approx(0.9)


def test_floor_is_found_or_given():
    norms = np.maximum(0.5 ** K[:300], 1e-12)
    assert measure_rate(norms).rho == pytest.approx(0.5)
    assert measure_rate(norms, floor=1e-6).window[1] == 15
    assert measure_rate(np.append(0.5 ** K[:30], [0, 0])).rho == pytest.approx(0.5)


def test_a_slow_tail_is_not_taken_for_the_floor():
    assert measure_rate(0.3**K + 1e-8 * 0.99**K).rho == pytest.approx(0.99)
    assert measure_rate(0.3**K + 1e-8 * 0.9999**K).rho is None


@pytest.mark.parametrize(
    ("norms", "reason"),
    [
        ([], "too short"),
        ([np.nan] * 20, "too short"),
        ([1, 1e-3, 1e-6, 1e-9], "too short"),
        (0.999 ** K[:100], "too short"),
        (np.ones(50), "does not converge"),
        (1.1 ** K[:50], "does not converge"),
        ([1, 10, np.inf], "does not converge"),
        (np.maximum(0.5 ** K[:200], 1e-3), "does not converge"),
        ((K + 1) ** -4, "sublinear"),
    ],
)
def test_no_rate_without_linear_convergence(norms, reason):
    estimate = measure_rate(norms)
    assert estimate.rho is None and estimate.spread is None and reason in estimate.note


def test_iterations_per_digit():
    assert [cptheory.iterations_per_digit(rho) for rho in (0, 0.01, 0.1, 1, 2)] == [0, 0.5, 1, np.inf, np.inf]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: measure_rate([1, -1]), "negative"),
        (lambda: measure_rate(np.ones((3, 3))), "vector"),
        (lambda: measure_rate([1], floor=-1), "floor"),
        (lambda: measure_rate([1], multiplicity=0), "multiplicity"),
        (lambda: cptheory.iterations_per_digit(-0.1), "negative"),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
