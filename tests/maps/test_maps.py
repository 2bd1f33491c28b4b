"""`analyze_spectrum` and `analyze_map`."""

import json

import numpy as np
import pytest
import scipy.sparse

import cpanalysis as cpa
import reference

MATRIX = np.array([[0.8, 0.3, 0.0], [0.0, 0.5, 0.2], [0.0, -0.2, 0.1]])


def curved(x):
    return MATRIX @ (x - 1) + 1 + 0.1 * (x - 1) ** 2


def test_a_spectrum_and_its_jacobian_give_the_same_rates():
    listed, whole = cpa.analyze_spectrum(np.linalg.eigvals(MATRIX)), cpa.analyze_spectrum(MATRIX)
    for a in (listed, whole, cpa.analyze_spectrum(scipy.sparse.csr_array(MATRIX))):
        assert a.rho == pytest.approx(0.8)
        assert a.rates["saa1"].rho == pytest.approx(1 - np.sqrt(0.2))
        assert {"saa1", "saa2", "sngmres1"} <= json.loads(json.dumps(a.to_dict(), allow_nan=False))["rates"].keys()
    assert listed.field_of_values["euclidean"].rho is None
    assert 0 < whole.field_of_values["euclidean"].rho < 1
    assert whole.rate("saa3").rho <= whole.rates["saa2"].rho <= whole.rates["saa1"].rho
    assert whole.rate("saa1", beta=0).rho == pytest.approx(0.8)


def test_eigenvalues_of_one_count_unless_declared():
    assert cpa.analyze_spectrum([1, 0.5]).rho is None
    assert "neutral" in cpa.analyze_spectrum([1, 0.5]).verdict
    assert cpa.analyze_spectrum([1, 0.999999999], neutral=1).rho == 0.999999999
    a = cpa.analyze_spectrum([[1, 5, 0], [0, 0.5, 0], [0, 0, 0.25]], neutral=1)
    assert a.field_of_values["euclidean"].box[:2] == pytest.approx((0.5, 0.75))


def test_a_divergent_spectrum_may_still_be_accelerated():
    a = cpa.analyze_spectrum([-2, 0.5])
    assert (a.point, a.conjectures, a.rates["plain"].iterations_per_digit) == ("repelling", None, None)
    assert "diverges" in a.verdict
    assert a.rates["sngmres0"].rho == pytest.approx(5 / 7)


@pytest.mark.parametrize(
    ("spectrum", "neutral", "message"),
    [([], 0, "non-empty"), ([0.5, np.nan], 0, "non-finite"), (np.ones((2, 3)), 0, "square"), (["a"], 0, "numbers"),
     ([0.9, 0.5], 1, "0 eigenvalue"), ([1], 1, "count from 0")],
)  # fmt: skip
def test_bad_spectra(spectrum, neutral, message):
    with pytest.raises(ValueError, match=message):
        cpa.analyze_spectrum(spectrum, neutral=neutral)


@pytest.mark.parametrize(
    "given",
    [{}, {"jacobian": MATRIX}, {"jacobian": lambda x: MATRIX + 0.2 * np.diag(x - 1)}, {"jvp": lambda x, v: MATRIX @ v}],
)
def test_a_map_with_and_without_its_derivative(given):
    a = cpa.analyze_map(curved, np.zeros(3), **given)
    np.testing.assert_allclose(a.x, 1, atol=1e-12)
    assert np.abs(a.jacobian.toarray() - MATRIX).max() <= 10 * (a.jacobian_error or 1e-13)
    assert a.runs["plain"].measured == pytest.approx(0.8, abs=0.005)
    assert a.runs["saa1"].measured == pytest.approx(1 - np.sqrt(0.2), abs=0.02)
    json.dumps(a.to_dict(), allow_nan=False)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("centre", [0, 1])
def test_the_units_of_x_do_not_matter(scale, centre):
    a = cpa.analyze_map(lambda x: scale * (curved(x / scale + 1 - centre) - 1 + centre), np.full(3, scale / 2))
    assert a.rho == pytest.approx(0.8, abs=1e-7)
    assert a.runs["plain"].measured == pytest.approx(0.8, abs=0.005)


def test_a_map_of_complex_matrices_that_is_not_complex_differentiable():
    a = cpa.analyze_map(lambda z: 0.5 * z + 0.3 * z.conj() + 1j, np.zeros((2, 2), complex))
    assert a.x.shape == (2, 2)
    assert np.unique(a.eigenvalues.real.round(8)) == pytest.approx([0.2, 0.8])


def test_als_as_a_users_map_with_its_scaling_directions_found_or_declared():
    tensor, rank = reference.PROBLEMS["real"]
    expected = cpa.analyze(tensor, rank)
    for neutral in (None, 4, expected.null_space, lambda x: list(expected.null_space.T)):
        assert cpa.analyze_map(expected.step, expected.x, neutral=neutral).rho == pytest.approx(expected.rho, abs=1e-8)
    assert cpa.analyze_map(expected.step, expected.x, neutral=0).rho is None
    with pytest.raises(ValueError, match="not neutral"):
        _ = cpa.analyze_map(expected.step, expected.x, neutral=np.ones(len(expected.x))).rho


def test_a_large_map_goes_matrix_free():
    factors = np.r_[0.95, 0.9, np.linspace(0, 0.5, 2998)]
    a = cpa.analyze_map(lambda x: factors * x + 1, np.zeros(3000))
    assert (a.rho, a.rates["saa1"].route) == (pytest.approx(0.95), "matrix-free")
    assert a.rates["saa1"].rho == pytest.approx(1 - np.sqrt(0.05))


def test_the_fixed_point_is_the_one_that_the_iteration_finds():
    a = cpa.analyze_map(lambda x: x + 0.02 * x * (1 - x * x), [1e-4])
    assert (a.x, a.rho) == (pytest.approx([1]), pytest.approx(0.96))


@pytest.mark.parametrize("q", [np.sin, lambda x: x - x**2, lambda x: x - x**5, lambda x: x - (x - 1) ** 3])
def test_sublinear_convergence_gets_no_rate(q):
    assert cpa.analyze_map(q, [0.5]).rho is None


def test_a_repelling_fixed_point_is_reported_as_one():
    a = cpa.analyze_map(lambda x: 2 * x + 1, [1.0])
    assert (a.point, a.rho) == ("repelling", pytest.approx(2))
    assert a.runs["plain"].measured is None


@pytest.mark.parametrize(
    ("q", "options", "message"),
    [
        (lambda x: x + 1, {"max_iter": 300}, "no fixed point"),
        (lambda x: x + 0.1, {"max_iter": 300}, "no fixed point"),
        (np.exp, {}, "diverges"),
        (lambda x: x * x + 1, {}, "diverges"),
        (lambda x: np.full_like(x, np.inf), {}, "non-finite"),
        (lambda x: np.r_[x, x], {}, "shape"),
        (np.cos, {"jvp": 3}, "function"),
        (np.cos, {"neutral": 1}, "count from 0"),
        (np.cos, {"neutral": np.ones((3, 3))}, "shape"),
        (np.cos, {"jacobian": np.eye(2)}, "shape"),
    ],
)
def test_maps_that_cannot_be_analyzed(q, options, message):
    with pytest.raises(ValueError, match=message):
        cpa.analyze_map(q, [0.5], **options)
