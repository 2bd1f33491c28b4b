"""H, M, q' and each method's rate, against numerical differentiation and against real runs."""

from functools import cache

import numpy as np
import pytest

import cpanalysis as cpa
import cptheory
import reference
from cptheory.symbolic import SymbolicCP
from reference import PROBLEMS, differences, flatten, surveyed, unflatten

CASES = PROBLEMS | {
    "order 5": (3 * cpa.gallery.collinear((3, 4, 2, 5, 3), 2, 0.4, seed=3), 2),
    "matrix": (np.random.default_rng(0).standard_normal((5, 7)), 2),
}
STATIONARY_MAPS = [
    ("als", {}),
    ("hals", {}),
    ("ahals", {"cycles": 2}),
    ("bgd", {}),
    ("sor-als", {"omega": 1.2}),
    ("sher-als", {"beta": 0.6}),
    ("sher-hals", {"beta": 0.1}),
    ("gn-cg-const", {"damping": 0.2, "cg_tol": 1e-13}),
    ("gn-cg-const-diag", {"damping": 0.3, "cg_tol": 1e-13}),
]


def crossed():
    """Every problem with every map. The quick suite takes every third pair, which has each of them twice or more."""
    for row, case in enumerate(PROBLEMS):
        for column, (method, options) in enumerate(STATIONARY_MAPS):
            yield surveyed(case, method, options) if (row + column) % 3 else (case, method, options)


@cache
def analysis(case):
    tensor, rank = CASES[case]
    return cpa.analyze(tensor, cpa.multistart(tensor, rank, 4).best)


@pytest.mark.parametrize("case", ["real", "order 4", "order 5", "complex", "missing", "matrix"])
def test_hessian_and_jacobian_are_derivatives_of_the_textbook_gradient_and_sweep(case):
    a, tensor = analysis(case), CASES[case][0]
    np.testing.assert_allclose(a.x, flatten(a.factors))
    hessian = differences(lambda x: flatten(reference.gradient(tensor, unflatten(x, a.factors))), a.x)
    jacobian = differences(lambda x: flatten(reference.als_sweep(tensor, unflatten(x, a.factors))), a.x)
    np.testing.assert_allclose(a.hessian.toarray(), hessian, atol=1e-8 * np.abs(hessian).max())
    np.testing.assert_allclose(np.asarray(a.jacobian), jacobian, atol=1e-7)
    modes = np.repeat(np.arange(tensor.ndim), [factor.nbytes // 8 for factor in a.factors])
    lower = hessian * (modes[:, None] >= modes)
    np.testing.assert_allclose(a.block_lower.toarray(), lower, atol=1e-8 * np.abs(hessian).max())
    values = np.linalg.eigvalsh(hessian)[a.neutral :]
    assert a.condition_number == pytest.approx(values[-1] / values[0], rel=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_operators_agree_with_their_matrices(case):
    a = analysis(case)
    hessian, lower, jacobian = (operator.toarray() for operator in (a.hessian, a.block_lower, a.jacobian))
    np.testing.assert_allclose(jacobian, np.eye(len(a.x)) - np.linalg.solve(lower, hessian), atol=1e-11)
    v = np.random.default_rng(0).standard_normal((len(a.x), 2)) @ [1, 1j]
    for operator, matrix in ((a.hessian, hessian), (a.block_lower, lower), (a.jacobian, jacobian)):
        np.testing.assert_allclose(operator @ v, matrix @ v, atol=1e-10)
        np.testing.assert_allclose(operator.T @ v, matrix.T @ v, atol=1e-10)
    assert np.abs(hessian @ a.null_space).max() < 1e-11 * np.abs(hessian).max()


@pytest.mark.parametrize(
    ("case", "count"), [("real", 4), ("order 5", 8), ("matrix", 4), ("complex", 12), ("blocks", 5 + 2)]
)
def test_the_number_of_scaling_directions(case, count):
    assert analysis(case).neutral == count


def test_als_on_a_matrix_converges_with_the_squared_ratio_of_singular_values_and_youngs_formula_holds():
    singular, a = np.linalg.svd(CASES["matrix"][0], compute_uv=False), analysis("matrix")
    assert a.rho == pytest.approx((singular[2] / singular[1]) ** 2)
    omega = 2 / (1 + np.sqrt(1 - a.rho))
    assert a.rates["sor-als"].options["omega"] == pytest.approx(omega, abs=1e-4)
    assert a.rates["sor-als"].rho == pytest.approx(omega - 1, abs=2e-3)


@pytest.mark.parametrize(("case", "method", "options"), list(crossed()))
def test_each_rate_is_that_of_the_differentiated_step_and_of_a_run(case, method, options):
    a = analysis(case)
    numerical = differences(lambda x: a.step(x, method, **options), a.x)
    np.testing.assert_allclose(a.jacobian_of(method, **options).toarray(), numerical, atol=2e-7)
    values = np.linalg.eigvals(numerical)
    others = values[np.argsort(np.abs(values - 1))[a.neutral :]]
    rate = a.rate(method, **options)
    assert rate.rho == pytest.approx(np.abs(others).max(), abs=1e-5)
    assert a.measure(method, **options).measured == pytest.approx(rate.rho, abs=0.02)


@pytest.mark.parametrize("case", ["real", "complex missing blocks"])
def test_every_listed_rate_is_borne_out(case):
    a = analysis(case)
    for name in set(a.rates) & set(a.runs):
        assert a.runs[name].measured == pytest.approx(a.rates[name].rho, abs=0.04), name


def test_steepest_descent_in_the_tensors_own_units():
    a = analysis("order 5")
    values = np.linalg.eigvalsh(a.hessian.toarray())[a.neutral :]
    alpha = a.rates["sd"].options["alpha"]
    assert alpha == pytest.approx(2 / (values[0] + values[-1]))
    numerical = differences(lambda x: a.step(x, "sd", alpha=alpha), a.x)
    np.testing.assert_allclose(a.jacobian_of("sd", alpha=alpha).toarray(), numerical, atol=1e-7)
    for name in ("saa1-sd", "saa1-sd-short", "sngmresr1-sd"):
        rate = a.rates[name]
        assert a.rate(rate.method, **rate.options).rho == pytest.approx(rate.rho, abs=1e-6)
    assert a.rate("sngmres1-sd").rho == pytest.approx(a.rates["sngmresr1-sd"].rho, abs=1e-6)  # Section S.4


@pytest.mark.parametrize("tensor", [CASES["real"][0], cpa.gallery.collinear((25, 24, 23), 3, 0.8)])
def test_the_optimal_relaxation_is_not_beaten_on_a_grid(tensor):
    a = cpa.analyze(tensor, 2 + (len(tensor) > 20))
    best = a.rates["sor-als"]
    omega = best.options["omega"]
    grid = np.r_[np.linspace(0.9, 1.9, 11), omega + np.linspace(-0.02, 0.02, 9)]
    assert min(a.rate("sor-als", omega=w).rho for w in grid) >= best.rho - 1e-3


@pytest.mark.parametrize("scheme", ["saa1", "saa2", "sngmres1", "sngmresr2"])
def test_companion_matrices_have_the_predicted_spectrum(scheme):
    a = analysis("real")
    values = np.linalg.eigvals(a.companion(scheme))
    others = values[np.argsort(np.abs(values - 1))[a.neutral :]]
    assert np.abs(others).max() == pytest.approx(a.rates[f"{scheme}-als"].rho, abs=1e-4)
    assert np.sort(np.abs(others))[-10:] == pytest.approx(np.sort(np.abs(a.companion_spectrum(scheme)))[-10:], abs=1e-4)


@pytest.mark.parametrize("c", [0.3, 0.5, 0.9])
def test_both_bounds_hold_against_gmres(c):
    a = cpa.analyze(cpa.gallery.collinear((12, 11, 10), 3, c), 3)
    euclidean, energy = a.field_of_values.values()
    assert (euclidean.bound is not None) == (c < 0.9)
    steps = np.arange(13)
    for error in np.random.default_rng(0).standard_normal((5, len(a.x))):
        plain, projected, in_energy = (a.gmres(s, 12, error=error) for s in ("linearized", "projected", "energy"))
        np.testing.assert_allclose(plain, projected, atol=1e-9)
        assert (in_energy <= energy.bound.at(steps)).all()
        assert (plain <= energy.norm_factor * in_energy + 1e-14).all()  # the constant that links the two norms
        if euclidean.bound is not None:
            assert (plain <= euclidean.bound.at(steps)).all()
    assert energy.rho <= energy.rho_box < 1
    assert np.sort(np.linalg.eigvals(a.projected).real)[0] == pytest.approx(1 - a.rho)


def test_a_nonstationary_method_has_no_rate():
    for method in ("aa5-als", "her-als", "gn-cg", "lbfgs"):
        with pytest.raises(ValueError, match="no rate of its own"):
            analysis("real").rate(method)


def test_a_run_that_is_too_short_gives_no_number():
    a = cpa.analyze(cpa.gallery.collinear((6, 7, 8), 3, 0.99, noise=(0, 0)), 3)
    assert cptheory.iterations_per_digit(a.rho) > 5000
    assert a.runs["als"].measured is None
    assert "too short" in a.runs["als"].note


def test_the_numerical_hessian_and_jacobian_are_the_symbolic_ones():
    tensor = np.arange(12.0).reshape(2, 3, 2) ** 2 % 7
    symbolic, a = SymbolicCP(shape=tensor.shape, rank=1), cpa.analyze(tensor, 1)
    for expression, operator in ((symbolic.hessian, a.hessian), (symbolic.als_jacobian, a.jacobian)):
        exact = np.array(symbolic.evaluate(expression, tensor, a.factors), float)
        np.testing.assert_allclose(operator.toarray(), exact, atol=1e-10)


def test_a_jacobian_that_underflows_is_superlinear():
    a = cpa.analyze(reference.full([np.diag([1, 0.9]), np.eye(2), np.eye(2)]), 1)
    assert a.law.kind == "superlinear" and a.rho < 1e-100
