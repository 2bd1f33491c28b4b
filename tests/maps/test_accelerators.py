"""The accelerators on a user's own maps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cpanalysis as cpa
import cptheory
from cpanalysis.maps.methods import make_map_method
from cpanalysis.maps.problem import MapProblem
from cpsolvers.accelerators.window import Window


def linear_map(size=30, seed=0):
    rng = np.random.default_rng(seed)
    return 0.8 * rng.standard_normal((size, size)) / np.sqrt(size), rng.standard_normal(size)


def iterates(q, x0, method, count, **options):
    steps = make_map_method(method, safeguard=False, **options).iterates(MapProblem(q, x0).start)
    return [next(steps).x for _ in range(count)]


def gmres_iterate(matrix, rhs, steps):
    basis = np.linalg.qr(np.transpose([np.linalg.matrix_power(matrix, k) @ rhs for k in range(steps)]))[0]
    return basis @ np.linalg.lstsq(matrix @ basis, rhs)[0]


def test_anderson_and_ngmres_with_an_infinite_window_follow_gmres():
    jacobian, shift = linear_map()

    def q(x):
        return jacobian @ x + shift

    anderson, ngmres = (iterates(q, np.zeros(30), method, 10) for method in ("aainf", "ngmresinf"))
    for k in range(1, 10):
        expected = gmres_iterate(np.eye(30) - jacobian, shift, k)
        np.testing.assert_allclose(anderson[k], q(expected), atol=1e-8)  # Walker and Ni (2011), Theorem 2.2
        np.testing.assert_allclose(ngmres[k - 1], expected, atol=1e-8)


@pytest.mark.parametrize("scheme", ["saa1", "saa3", "sngmres0", "sngmres2", "sngmresr2"])
def test_stationary_methods_iterate_their_companion_matrix(scheme):
    jacobian, x0 = linear_map(6)
    parsed = cptheory.Scheme.parse(scheme)
    beta = np.linspace(0.3, -0.1, parsed.size)
    x = iterates(lambda x: jacobian @ x, x0, scheme, 9, beta=beta)[::-1]
    companion = cptheory.companion_matrix(jacobian, scheme, beta)
    np.testing.assert_allclose(companion @ np.concatenate(x[1 : parsed.m + 2]), np.concatenate(x[: parsed.m + 1]))


@given(st.integers(1, 6), st.integers(1, 12), st.integers(0, 99))
def test_the_window_solves_the_least_squares_problem_of_its_latest_pairs(size, count, seed):
    rng, window = np.random.default_rng(seed), Window(9, size)
    changes, steps = rng.standard_normal((2, count, 9)) * 10.0 ** -np.arange(count)[:, None]
    for pair in zip(changes, steps):
        window.push(*pair)
    residual = rng.standard_normal(9)
    expected = -np.linalg.lstsq(changes[-size:].T, residual)[0] @ steps[-size:]
    np.testing.assert_allclose(window.correction(residual), expected, atol=1e-7)


@pytest.mark.parametrize("safeguard", [True, False])
@pytest.mark.parametrize("method", ["aa5", "ngmres5", "aainf"])
@pytest.mark.parametrize("x0", [[1.0], [0.7390851332151607], 1, np.ones((2, 3))])
def test_rank_deficient_histories(x0, method, safeguard):
    for tol in (1e-12, 0):  # with 0, it goes on at the solution
        run = cpa.accelerate(np.cos, x0, method, tol, 60, safeguard=safeguard)
        assert run.x.shape == np.shape(x0)
        np.testing.assert_allclose(run.x, 0.7390851332, atol=1e-10)


def test_the_safeguard_rescues_a_run_that_leaves_the_domain():
    def q(x):
        return np.sqrt(x)  # from near 0 the secant step is negative

    assert cpa.accelerate(q, [1e-6], "aa1", safeguard=False).status == "diverged"
    assert cpa.accelerate(q, [1e-6], "aa1").x == pytest.approx(1)


def test_complex_maps_and_maps_that_work_in_place():
    def q(z):
        z *= 0.9j
        z += 1
        return z

    for method in ("plain", "aa2", "nesterov"):
        assert cpa.accelerate(q, np.zeros(2, complex), method).x == pytest.approx(1 / (1 - 0.9j))


@pytest.mark.parametrize(
    ("q", "method", "message"),
    [
        (lambda x: x[:1], "aa5", r"shape \(1,\), but x0 has shape \(2,\)"),
        (lambda x: x * np.nan, "aa5", "non-finite"),
        (lambda x: x * 1j, "aa5", "complex"),
        (lambda x: None, "aa5", "array of numbers"),
        (np.cos, "lbfgs", "does not apply to a general map"),
        (np.cos, "saa1", "beta"),
    ],
)
def test_bad_maps(q, method, message):
    with pytest.raises(ValueError, match=message):
        cpa.accelerate(q, np.ones(2), method)
