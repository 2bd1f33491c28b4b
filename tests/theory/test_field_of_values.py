"""The field of values, Theorem 5.1, and GMRES."""

import numpy as np
import pytest
import scipy.sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, gmres

import cptheory
from cptheory import field_of_values, gmres_residuals
from cptheory.krylov import support


def shifted_random(n, shift=2.0, seed=0):
    return shift * np.eye(n) + np.random.default_rng(seed).standard_normal((n, n)) / np.sqrt(n)


def real_operator(matrix, calls=None):
    def times(factor):
        def product(vector):
            assert vector.dtype == float
            if calls is not None:
                calls.append(1)
            return factor @ vector

        return product

    return LinearOperator(matrix.shape, times(matrix), times(matrix.T), dtype=float)


ROUTES = pytest.mark.parametrize("wrap", [np.asarray, real_operator])


@ROUTES
def test_jordan_block_has_a_disc(wrap):
    field, r = field_of_values(wrap(2 * np.eye(5) + np.eye(5, k=1))), np.cos(np.pi / 6)
    assert field.box == pytest.approx((2 - r, 2 + r, r), abs=1e-10)
    assert field.distance == pytest.approx(2 - r, abs=1e-10)
    assert 0 <= field.radius - (2 + r) + 1e-15 < 1e-8
    assert np.abs(field.boundary - 2) == pytest.approx(r, abs=1e-10)
    assert field.boundary[0] == field.boundary[-1]
    assert field.boundary[1].imag > 0


@ROUTES
def test_normal_matrix_has_the_hull_of_its_spectrum(wrap):
    field = field_of_values(wrap(block_diag([[2.0, 3.0], [-3.0, 2.0]], 1.0, 3.0)))
    assert field.box == pytest.approx((1, 3, 3))
    assert field.radius == pytest.approx(np.sqrt(13), abs=1e-8)


@ROUTES
@pytest.mark.parametrize("n", [1, 2, 30])
def test_multiple_of_the_identity(wrap, n):
    field = field_of_values(wrap(-3 * np.eye(n)))
    assert field.box == pytest.approx((-3, -3, 0), abs=1e-12)
    assert field.bound().rho == pytest.approx(0, abs=1e-7)  # the arccosine of 1 - eps


@ROUTES
@pytest.mark.parametrize("matrix", [np.zeros((3, 3)), np.diag([0.0, 1, 2]), np.eye(4, k=1)])
def test_no_bound_when_the_origin_is_inside(wrap, matrix):
    field = field_of_values(wrap(matrix))
    assert field.contains_origin
    for bound in (field.bound, field.box_bound):
        with pytest.raises(cptheory.HypothesisError, match="origin"):
            bound()


def test_radius_of_a_disc_about_the_origin_is_still_an_upper_bound():
    assert 1 <= field_of_values(np.eye(2, k=1)).radius / 0.5 < 1.001


@pytest.mark.parametrize("seed", range(3))
def test_radius_is_an_outer_estimate(seed):
    matrix = shifted_random(8, 1.0, seed)
    matrix += 2 * (matrix - matrix.T)
    turned = np.exp(1j * np.linspace(0, np.pi, 4000))[:, None, None] * matrix
    inner = np.linalg.eigvalsh((turned + turned.conj().swapaxes(1, 2)) / 2).max()
    assert inner <= field_of_values(matrix).radius <= inner / np.cos(np.pi / 7998) * (1 + 1e-9)


@pytest.mark.parametrize("n", [12, 170])
def test_dense_and_operator_routes_agree(n):
    matrix = shifted_random(n)
    dense, free = field_of_values(matrix, angles=8), field_of_values(real_operator(matrix), angles=8)
    assert (dense.route, free.route) == ("dense", "lanczos")
    assert free.box == pytest.approx(dense.box, abs=1e-8)
    assert free.radius == pytest.approx(dense.radius, abs=1e-8)
    assert free.bound().rho == pytest.approx(dense.bound().rho, abs=1e-8)
    assert free.boundary == pytest.approx(dense.boundary, abs=1e-8)
    assert free.residual < 1e-9


def test_sparse_matrices_take_the_operator_route():
    field = field_of_values(scipy.sparse.diags_array([np.arange(1.0, 41)], offsets=[0]))
    assert field.route == "lanczos"
    assert field.box == pytest.approx((1, 40, 0), abs=1e-8)


def test_nothing_is_computed_before_it_is_asked_for():
    calls = []
    field = field_of_values(real_operator(shifted_random(20), calls))
    assert not calls
    field.box_bound()
    for_box = len(calls)
    assert field.distance > 0 and len(calls) == for_box
    assert field.boundary.size == 65 and len(calls) > 5 * for_box


def test_an_eigensolver_that_fails_gives_no_number(monkeypatch):
    monkeypatch.setattr(support, "_RESTARTS", 1)
    laplacian = 2 * np.eye(300) - np.eye(300, k=1) - np.eye(300, k=-1)
    with pytest.raises(cptheory.ConvergenceError, match="Lanczos"):
        field_of_values(real_operator(laplacian)).bound()


def test_a_stored_matrix_falls_back_on_lapack(monkeypatch):
    def stuck(*_, **__):
        raise ArpackNoConvergence("no convergence", [], [])

    monkeypatch.setattr(support, "eigsh", stuck)
    n = 200
    matrix = 3 * np.eye(n) + np.eye(n, k=1) - np.eye(n, k=-1)
    field = field_of_values(matrix)
    assert field.box.height == pytest.approx(2 * np.cos(np.pi / (n + 1)), abs=1e-10)


def test_bound_reproduces_the_papers_figures():
    left, right, height = 0.16692333, 1.23762824, 0.36833685  # the box of its c = 0.5 problem
    assert cptheory.gmres_bound(left, right).rho == pytest.approx(0.8971, abs=5e-5)
    assert cptheory.gmres_bound(left, np.hypot(right, height)).rho == pytest.approx(0.9014, abs=5e-5)


@pytest.mark.parametrize("shift", [1.5, 4.0, -2.0])
def test_both_bounds_hold_against_gmres(shift):
    matrix = shifted_random(80, shift)
    field, steps = field_of_values(matrix), np.arange(21)
    assert field.bound().rho <= field.box_bound().rho < 1
    for rhs in np.random.default_rng(1).standard_normal((3, 80)):
        residuals = gmres_residuals(matrix, rhs, 20)
        assert (residuals <= field.bound().at(steps)).all()
        assert (residuals <= field.box_bound().at(steps)).all()


@ROUTES
def test_gmres_residuals_agree_with_scipy(wrap):
    matrix, rhs, expected = shifted_random(40), np.ones(40), [1.0]
    gmres(matrix, rhs, rtol=0, restart=15, maxiter=1, callback=expected.append, callback_type="pr_norm")
    assert gmres_residuals(wrap(matrix), rhs, 15) == pytest.approx(expected, rel=1e-8)


def test_gmres_on_singular_systems():
    matrix = np.diag([0.0, 1, 2, 3])
    consistent = gmres_residuals(matrix, [0, 1, 1, 1], 8)
    assert consistent.shape == (9,) and consistent[2] > 1e-3 and (consistent[3:] < 1e-14).all()
    assert gmres_residuals(matrix, [1, 1, 1, 1], 8)[3:] == pytest.approx(0.5)
    assert gmres_residuals(matrix, [1, 0, 0, 0], 2) == pytest.approx(1)


def test_gmres_can_stagnate_until_the_last_step():
    assert gmres_residuals(np.roll(np.eye(5), 1, axis=0), np.eye(5)[0], 5) == pytest.approx([1] * 5 + [0])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: field_of_values(np.eye(2) * 1j), "real"),
        (lambda: field_of_values(np.ones((2, 3))), "square"),
        (lambda: field_of_values(np.eye(2), angles=1), "angles"),
        (lambda: field_of_values(LinearOperator((3, 3), np.negative, dtype=float)).box, "rmatvec"),
        (lambda: field_of_values(real_operator(np.full((3, 3), np.nan))).box, "finite"),
        (lambda: gmres_residuals(np.eye(2), [0, 0], 2), "nonzero"),
        (lambda: gmres_residuals(np.eye(2), [1, 0], -1), "steps"),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
