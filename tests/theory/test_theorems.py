"""The closed-form results: tight ones equal the minimax, bounds hold, and all decline when they must."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cptheory
from cptheory import HypothesisError, grid_search, optimize, spectral_radius

FINE = np.linspace(-3, 3, 60001)
PAIR = [0.3449543 + 0.1403922j, 0.3449543 - 0.1403922j, 0.2, 0.0]


@pytest.mark.parametrize("mu", [-5.0, -0.5, 0.0, 0.3, 0.95, 1.0, 2.5])
def test_lemmas_for_one_eigenvalue_are_tight(mu):
    for best in (cptheory.saa1_for_eigenvalue(mu), cptheory.sngmresr1_for_eigenvalue(mu)):
        assert spectral_radius([mu], best.scheme, best.beta) == pytest.approx(best.rho, abs=1e-7)
        assert best.rho <= grid_search([mu], best.scheme, grid=FINE).rho + 1e-12


@given(st.floats(-4, 0), st.floats(0, 0.999))
def test_mixed_sign_optimum_is_tight(low, high):
    spectrum = np.linspace(low, high, 7)
    best = cptheory.real_spectrum_optimum(spectrum)
    assert spectral_radius(spectrum, "saa1", best.beta) == pytest.approx(best.rho, abs=1e-7)
    assert best.rho <= grid_search(spectrum, "saa1", grid=FINE[::10]).rho + 1e-12


def test_between_the_lemmas_neither_coefficient_is_best():
    spectrum = [-0.6, 0.8]
    lemmas = [spectral_radius(spectrum, "saa1", cptheory.saa1_for_eigenvalue(mu).beta) for mu in spectrum]
    on_grid = grid_search(spectrum, "saa1", grid=FINE).rho
    assert cptheory.real_spectrum_optimum(spectrum).rho <= on_grid < min(lemmas)


def test_table_at_the_papers_condition_number():
    rates = [row.rho for row in cptheory.steepest_descent_table(1, 22.76).values()]
    assert rates == pytest.approx([0.9158, 0.7904, 0.7597, 0.6534], abs=5e-5)


@pytest.mark.parametrize("largest", [0.5, 0.6, 11.0, 2000.0])
def test_each_row_of_the_table_is_the_minimax_for_its_step(largest):
    hessian = np.linspace(0.5, largest, 9)
    for name, row in cptheory.steepest_descent_table(0.5, largest).items():
        spectrum = 1 - row.alpha * hessian
        assert np.abs(spectrum).max() == pytest.approx(row.rho_base, abs=1e-14)
        if name != "sd":
            best = optimize(spectrum, name.split("-")[0])
            assert (best.rho, *best.beta) == pytest.approx((row.rho, row.beta), abs=1e-10)


@pytest.mark.parametrize("kappa", [1 + 2**-40, 1e8, 1e15, 1e30])
def test_table_keeps_its_relative_accuracy(kappa):
    with mpmath.workdps(60):
        k = mpmath.mpf(kappa)
        exact = [(k - 1) / (k + 1), 1 - k**-0.5, 1 - 2 / (3 * k + 1) ** 0.5, (k**0.5 - 1) / (k**0.5 + 1)]
    rates = [row.rho for row in cptheory.steepest_descent_table(1, kappa).values()]
    assert rates == pytest.approx([float(value) for value in exact], rel=1e-15, abs=0)


def test_theorem_3_3_for_a_shorter_step():
    row = cptheory.saa1_sd_short_step(1, 10, alpha=0.04)
    assert (row.rho_base, row.rho, row.beta) == pytest.approx((0.96, 0.8, 2 / 3))


def test_acceleration_ratio():
    assert cptheory.acceleration_ratio(0.25, 0.5) == pytest.approx(2)
    table = cptheory.steepest_descent_table(1, 1e8)
    assert cptheory.acceleration_ratio(table["sngmresr1-sd"].rho, table["sd"].rho) == pytest.approx(1e4)


def test_conjectures_hold():
    verdict = cptheory.check_conjectures([0.75, 0.2 + 0.1j, 0.2 - 0.1j, 0], neutral=2)
    assert verdict.real_leading_eigenvalue and verdict.closed_form_optimal
    assert (verdict.leading, verdict.closed_form_rho, verdict.optimal_rho) == pytest.approx((0.75, 0.5, 0.5))


def test_conjectures_fail_for_a_complex_leading_pair():
    verdict = cptheory.check_conjectures(PAIR, neutral=2)
    assert not verdict.real_leading_eigenvalue and not verdict.closed_form_optimal
    assert verdict.leading == PAIR[0]
    assert (verdict.closed_form_rho, verdict.optimal_rho) == pytest.approx((0.20781, 0.31794), abs=5e-6)


@pytest.mark.parametrize("spoiler", [0.5j, -0.25001])
def test_second_conjecture_can_fail_alone(spoiler):
    verdict = cptheory.check_conjectures([0.75, spoiler])
    assert verdict.real_leading_eigenvalue and not verdict.closed_form_optimal


def test_rounding_does_not_refute_the_conjectures():
    verdict = cptheory.check_conjectures([0.75 + 1e-12j, 0.75 - 1e-12j, 0.1])
    assert verdict.real_leading_eigenvalue and verdict.closed_form_optimal


@given(st.floats(0.3, 0.999), st.lists(st.complex_numbers(max_magnitude=0.99), min_size=1, max_size=4))
def test_bounds_hold_on_finite_spectra(top, others):
    spectrum = top * np.array([1, *others])
    assert cptheory.saa1_lower_bound(spectrum).rho <= optimize(spectrum, "saa1").rho + 1e-14
    bounds, best = cptheory.sngmresr1_bounds(spectrum), optimize(spectrum, "sngmresr1").rho
    assert cptheory.sngmresr1_lower_bound(spectrum).rho <= bounds.lower + 1e-14
    assert bounds.lower - 1e-14 <= best <= bounds.upper + 1e-12
    # A flat rectangle has a double root, which rounding in beta splits by sqrt(eps).
    assert spectral_radius(spectrum, "sngmresr1", bounds.beta, neutral=1) <= bounds.upper + 1e-7


def test_corollary_applies_where_theorem_3_6_does_not():
    bound = cptheory.saa1_weak_lower_bound(PAIR)
    assert bound.rho == pytest.approx(1 - np.sqrt(0.8))
    assert bound.rho < optimize(PAIR, "saa1").rho


@pytest.mark.parametrize(("r1", "r2"), [(0.7, 0.15), (0.2, 0.6), (0.5, 0.5), (0.99, 1e-4), (0.3, 2.0)])
def test_both_rectangle_bounds_are_attained(r1, r2):
    bounds = cptheory.sngmresr1_bounds([r1, 1j * r2])
    assert optimize([r1, 1j * r2], "sngmresr1").rho == pytest.approx(bounds.lower, abs=1e-9)
    assert optimize([r1 + 1j * r2], "sngmresr1").rho == pytest.approx(bounds.upper, abs=1e-9)
    assert cptheory.sngmresr1_bounds([r1, 1j * r2], a=(bounds.a + 1) / 2).upper > bounds.upper


def test_delta_1_is_no_bound_for_a_loose_rectangle():
    assert optimize([0.5, 0.1j], "sngmresr1").rho < cptheory.sngmresr1_bounds([0.8, 0.3j]).lower


@pytest.mark.parametrize("beta", [[0.4], [0.3, 0.1], [0.3, -0.2, 0.25]])
def test_sngmres_is_the_reduced_scheme_on_a_damped_map(beta):
    m, reduction = len(beta) - 1, cptheory.reduce_sngmres(beta)
    damped = reduction.eigenvalues(PAIR)
    reduced = spectral_radius(damped, f"sngmresr{m}", reduction.beta) if m else np.abs(damped).max()
    assert spectral_radius(PAIR, f"sngmres{m}", beta) == pytest.approx(reduced)


@pytest.mark.parametrize("alpha", [0.01, 0.1, 0.3, 1.0])
def test_sngmres_on_steepest_descent_finds_the_best_step_itself(alpha):
    spectrum, table = 1 - alpha * np.linspace(1, 30, 8), cptheory.steepest_descent_table(1, 30)
    assert optimize(spectrum, "sngmres0").rho == pytest.approx(table["sd"].rho, abs=1e-12)
    assert optimize(spectrum, "sngmres1").rho == pytest.approx(table["sngmresr1-sd"].rho, abs=1e-12)


@pytest.mark.parametrize(
    ("call", "hypothesis"),
    [
        (lambda: cptheory.saa1_lower_bound(PAIR), "to be an eigenvalue"),
        (lambda: cptheory.saa1_lower_bound([-0.9, 0.5]), "to be an eigenvalue"),
        (lambda: cptheory.saa1_lower_bound([1.1]), "convergent"),
        (lambda: cptheory.saa1_weak_lower_bound([-0.5, 0.1j]), "nonnegative"),
        (lambda: cptheory.sngmresr1_lower_bound(PAIR), "real eigenvalue"),
        (lambda: cptheory.sngmresr1_bounds([1.0]), "r1"),
        (lambda: cptheory.sngmresr1_bounds(PAIR, a=0.3), "< a <"),
        (lambda: cptheory.check_conjectures([1.0]), "convergent"),
        (lambda: cptheory.real_spectrum_optimum(PAIR), "real spectrum"),
        (lambda: cptheory.real_spectrum_optimum([0.5], "saa2"), "no closed form"),
        (lambda: cptheory.steepest_descent_table(0, 1), "positive definite"),
        (lambda: cptheory.saa1_sd_short_step(1, 10, alpha=0.2), "1/L"),
        (lambda: cptheory.acceleration_ratio(0.5, 1), "rho_base"),
        (lambda: cptheory.reduce_sngmres([0.5, -1]), "nonzero"),
    ],
)
def test_theorems_decline_outside_their_hypotheses(call, hypothesis):
    with pytest.raises(HypothesisError, match=hypothesis):
        call()
