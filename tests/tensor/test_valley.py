"""Minima with a singular Hessian: continua and quartic valleys."""

import numpy as np
import pytest

import cpanalysis as cpa
from reference import normal_start, unit


@pytest.mark.parametrize(("seed", "rho", "route"), [(102, 0.969393, "dense"), (103, 0.942724, "matrix-free")])
def test_matrix_multiplication_has_a_rate_on_its_continuum(seed, rho, route):
    tensor = np.zeros((4, 4, 4))
    for i, j, k in np.ndindex(2, 2, 2):
        tensor[2 * i + j, 2 * j + k, 2 * i + k] = 1
    run = cpa.fit(unit(tensor), 7, "als", normal_start(tensor.shape, 7, seed), tol=1e-13)
    a = cpa.analyze(unit(tensor), run, route=route)
    assert (a.point, a.law.kind, a.law.dimension, a.rho) == ("degenerate", "linear", 9, pytest.approx(rho, abs=1e-6))
    assert a.runs["saa1-als"].measured == pytest.approx(a.rates["saa1-als"].rho, abs=0.02)
    assert not a.diagnosis.rank_too_high and "varies" in a.verdict and "multistart" in a._fresh_advice()


def test_a_ridge_leaves_the_continuum_of_a_symmetric_tensor():
    turned = np.array([[[1, 0], [0, 1]], [[0, 1], [-1, 0.0]]])  # the product of complex numbers
    a = cpa.analyze(turned, 3, ridge=1e-2, starts=2)
    assert a.law.dimension and a.runs["als"].measured == pytest.approx(a.rho, abs=0.01)


def quartic(coupling=0.5):
    tensor = np.zeros((2, 2, 2))
    tensor[0, 0, 0] = 1
    tensor[0, 1, 1] = tensor[1, 0, 1] = tensor[1, 1, 0] = coupling
    return tensor


NEAR_QUARTIC = [np.array([[1], [0.05]])] * 3


def test_a_quartic_minimum_has_its_constant():
    a = cpa.analyze(quartic(), NEAR_QUARTIC)
    assert (a.point, a.rho, a.law.kind, a.law.exponent) == ("degenerate", None, "power", 2)
    assert a.law.constant == pytest.approx(3 / 56, rel=1e-5) and a.law_run.ratio == pytest.approx(1, abs=0.01)


def test_the_quartic_law_of_als_is_not_given_for_another_sweep():
    a = cpa.analyze(quartic(), NEAR_QUARTIC, base="bgd")
    assert (a.law.kind, a.law.constant, a.law_run) == ("unknown", None, None)
    assert "derived for ALS alone" in a.verdict


def test_a_quartic_minimum_with_two_null_vectors():
    tensor = np.zeros((3, 3, 3))
    tensor[:2, :2, :2] = tensor[::2, ::2, ::2] = quartic()
    a = cpa.analyze(tensor, [np.array([[1], [0.05], [0.02]])] * 3)
    assert a.law.exponent == 2 and a.law_run.ratio == pytest.approx(1, abs=0.01)


def test_a_flat_valley_and_an_inflection_are_neither_quartic_nor_a_continuum():
    flat = cpa.analyze(quartic(0.5 - 1e-7), NEAR_QUARTIC)
    assert flat.point == "minimum" and 0 < 1 - flat.rho < 1e-5
    tensor = quartic()
    tensor[1, 1, 1] = -0.3
    assert cpa.analyze(tensor, NEAR_QUARTIC).law.kind == "unknown"
