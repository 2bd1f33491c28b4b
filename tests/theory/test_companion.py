"""Schemes, companion matrices and their spectra."""

import subprocess
import sys

import mpmath
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import aslinearoperator

import cptheory
from cptheory import Scheme

NAMES = ["saa1", "saa2", "saa4", "sngmres0", "sngmres1", "sngmres3", "sngmresr1", "sngmresr2"]


def problem(name):
    rng = np.random.default_rng(1)
    return rng.standard_normal((6, 6)) / 3, rng.uniform(-0.5, 0.5, Scheme.parse(name).size)


def mismatch(first, second):
    assert len(first) == len(second)
    distances = np.abs(np.subtract.outer(first, second))
    return distances[linear_sum_assignment(distances)].max()


def test_import_is_light():
    code = "import sys, cptheory; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"sympy", "matplotlib", "scipy.optimize", "cpanalysis", "cpsolvers"} & set(loaded.split())


@pytest.mark.parametrize(
    ("name", "label", "size"),
    [("saa1", "sAA(1)", 1), ("sngmres0", "sNGMRES(0)", 1), ("sngmresr12", "sNGMRES-R(12)", 12)],
)
def test_scheme_names(name, label, size):
    scheme = Scheme.parse(name)
    assert (scheme.name, scheme.label, scheme.size) == (name, label, size)
    assert Scheme.parse(scheme) == scheme


@pytest.mark.parametrize("name", NAMES)
def test_companion_matrix_advances_the_iteration(name):
    jacobian, beta = problem(name)
    scheme = Scheme.parse(name)
    x = np.random.default_rng(2).standard_normal((scheme.m + 1, 6))
    q = x @ jacobian.T
    past = {"saa": q[1:], "sngmres": x, "sngmresr": x[1:]}[scheme.family]
    expected = np.concatenate([q[0] + beta @ (q[0] - past), x[:-1].ravel()])
    assert cptheory.companion_matrix(jacobian, name, beta) @ x.ravel() == pytest.approx(expected)


@pytest.mark.parametrize("name", NAMES)
def test_operator_and_its_transpose_equal_the_matrix(name):
    jacobian, beta = problem(name)
    matrix = cptheory.companion_matrix(jacobian, name, beta)
    operator = cptheory.companion_operator(aslinearoperator(jacobian), name, beta)
    assert operator @ np.eye(len(matrix)) == pytest.approx(matrix)
    assert operator.T @ np.eye(len(matrix)) == pytest.approx(matrix.T)


@pytest.mark.parametrize("neutral", [0, 2])
@pytest.mark.parametrize("name", NAMES)
def test_assembled_matrix_has_the_spectrum_of_the_polynomials(name, neutral):
    jacobian, beta = problem(name)
    full = np.block([[jacobian, np.ones((6, neutral))], [np.zeros((neutral, 6)), np.eye(neutral)]])
    assembled = np.linalg.eigvals(cptheory.companion_matrix(full, name, beta))
    eigenvalues = np.linalg.eigvals(jacobian)
    spectrum = cptheory.companion_spectrum(eigenvalues, name, beta, neutral=neutral)
    assert mismatch(assembled, np.append(spectrum, np.ones(neutral))) < 1e-10
    radius = cptheory.spectral_radius(eigenvalues, name, beta, neutral=neutral)
    assert radius == pytest.approx(np.abs(spectrum).max(), abs=1e-12)


def test_the_other_roots_of_a_neutral_direction_count():
    assert cptheory.spectral_radius([0.0], "saa1", 0.7) == 0
    assert cptheory.spectral_radius([0.0], "saa1", 0.7, neutral=1) == pytest.approx(0.7)


@pytest.mark.parametrize("m", [1, 2, 3, 4])
@pytest.mark.parametrize("root", [0.3, 0.9, -0.2])
def test_radius_is_accurate_at_a_multiple_root(m, root):
    mu = 1 - (1 - root) ** (m + 1)
    beta = np.poly([root] * (m + 1))[2:] / mu
    with mpmath.workdps(80):
        exact = [mpmath.mpf(b) for b in beta]
        coefficients = [1, -(1 + sum(exact)) * mu, *(b * mu for b in exact)]
        expected = max(map(abs, mpmath.polyroots(coefficients, maxsteps=500, extraprec=300)))
    assert cptheory.spectral_radius([mu], Scheme("saa", m), beta) == pytest.approx(float(expected), abs=1e-14)


def test_radius_is_accurate_at_a_double_root_of_a_neutral_direction():
    assert cptheory.spectral_radius([0.0], "saa2", [1.25, -0.25], neutral=1) == pytest.approx(0.5, abs=1e-15)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Scheme.parse("aa1"), "unknown scheme"),
        (lambda: Scheme.parse("saa0"), "at least 1"),
        (lambda: Scheme("other", 1), "unknown family"),
        (lambda: cptheory.spectral_radius([0.5], "saa2", [0.1]), "length 2"),
        (lambda: cptheory.spectral_radius([0.5], "saa1", [1j]), "real"),
        (lambda: cptheory.spectral_radius([], "saa1", 0.1), "nonempty"),
        (lambda: cptheory.spectral_radius([np.nan], "saa1", 0.1), "finite"),
        (lambda: cptheory.spectral_radius([1e200], "saa1", 0.1), "modulus"),
        (lambda: cptheory.spectral_radius(np.eye(2), "saa1", 0.1), "vector"),
        (lambda: cptheory.companion_spectrum([0.5], "saa1", 0.1, neutral=-1), "neutral"),
        (lambda: cptheory.companion_matrix(np.ones((2, 3)), "saa1", 0.1), "square"),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
