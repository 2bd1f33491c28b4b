"""The kind of fixed point, and its regime."""

import numpy as np
import pytest

import cpanalysis as cpa
import known_maps as known
from cpanalysis.engine.regimes import MeasuredOnly, NoLaw, Smooth


@pytest.mark.parametrize(
    ("analyze", "point", "regime"),
    [
        (lambda: cpa.analyze_map(np.cos, [1.0]), "attracting", Smooth),
        (lambda: cpa.analyze_map(lambda x: 2 * x + 1, [1.0]), "repelling", Smooth),
        (lambda: cpa.analyze_map(lambda x: x - x**3, [0.5]), "degenerate", MeasuredOnly),
        (lambda: cpa.analyze_map(lambda x: np.abs(x) / 2, [1.0]), "undetermined", MeasuredOnly),
        (lambda: cpa.analyze_spectrum([0.5]), "attracting", Smooth),
        (lambda: cpa.analyze_spectrum([-1.0]), "degenerate", NoLaw),
    ],
)
def test_each_kind_of_point_has_its_regime(analyze, point, regime):
    a = analyze()
    assert a.point == point and isinstance(a._regime, regime)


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


def test_a_repelling_fixed_point_is_reported_as_one():
    a = cpa.analyze_map(lambda x: 2 * x + 1, [1.0])
    assert (a.point, a.rho) == ("repelling", pytest.approx(2))
    assert a.runs["plain"].measured is None


@pytest.mark.parametrize("q", [pytest.param(np.sin, marks=pytest.mark.survey), lambda x: x - (x - 1) ** 3])
def test_sublinear_convergence_gets_no_rate(q):
    assert cpa.analyze_map(q, [0.5]).rho is None


def test_a_kink_at_the_fixed_point_leaves_x_and_a_measured_rate():
    a = cpa.analyze_map(lambda x: np.abs(x - 1) / 2 + 1, [0.5])
    assert (a.x, a.point, a.rho, dict(a.rates)) == (
        pytest.approx([1]),
        "undetermined",
        pytest.approx(0.5, abs=1e-4),
        {},
    )
    assert "not smooth" in str(a)


def test_convection_in_a_rotated_basis_gets_no_number():
    case, basis = known.tridiagonal(100, 0.9, 0.0, 0.1), np.linalg.qr(np.random.default_rng(0).random((100, 100)))[0]
    a = cpa.analyze_map(lambda x: basis @ case.q(basis.T @ x), case.x0)
    assert (a.point, a.rho) == ("undetermined", None)
    assert "ill-conditioned" in a.verdict and "12 digits take" in a.verdict
