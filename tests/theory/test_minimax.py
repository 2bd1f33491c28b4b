"""Optimal coefficients: attained, global, nested, and exact where a closed form is known."""

from functools import cache
from itertools import pairwise, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

import cptheory
from cptheory import Scheme, grid_search, optimize, spectral_radius

SIX = ["saa1", "saa2", "sngmres0", "sngmres1", "sngmresr1", "sngmresr2"]
CLOUD = np.array([0.9, 0.6, 0.0, 0.3 + 0.2j, 0.3 - 0.2j, -0.1 + 0.15j, -0.1 - 0.15j])


@st.composite
def jacobians(draw):
    """Real block-diagonal matrices, so with spectra closed under conjugation."""
    reals = draw(st.lists(st.floats(-1.2, 0.999), min_size=1, max_size=3))
    pairs = draw(st.lists(st.complex_numbers(min_magnitude=0.01, max_magnitude=0.99), max_size=3))
    return block_diag(*reals, *([[z.real, z.imag], [-z.imag, z.real]] for z in pairs))


@given(jacobians(), st.sampled_from(SIX), st.integers(0, 1))
def test_optimum_is_attained_and_not_beaten_by_a_fine_grid(jacobian, name, neutral):
    eigenvalues = np.linalg.eigvals(jacobian)
    best = optimize(eigenvalues, name, neutral=neutral)
    companion = cptheory.companion_matrix(block_diag(jacobian, np.eye(neutral)), name, best.beta)
    found = np.linalg.eigvals(companion)
    found = found[np.abs(found - 1).argsort()[neutral:]]
    # Assembling T and solving it each round, and a root of multiplicity m + 1 moves by that root of it.
    blur = (100 * np.finfo(float).eps * (1 + np.linalg.norm(companion))) ** (1 / (best.scheme.m + 1))
    assert np.abs(found).max() == pytest.approx(best.rho, abs=blur)
    assert best.rho == pytest.approx(spectral_radius(eigenvalues, name, best.beta, neutral=neutral), abs=1e-12)
    grid = np.linspace(-2, 3, 20001 if best.scheme.size == 1 else 201)
    assert best.rho <= grid_search(eigenvalues, name, neutral=neutral, grid=grid).rho + 1e-9


@pytest.mark.parametrize("name", ["saa1", "saa2", "sngmres1"])
def test_grid_search_is_the_plain_minimum_over_the_grid(name):
    grid = np.linspace(-1, 1, 11)
    points = product(grid, repeat=Scheme.parse(name).size)
    radii = [np.abs(cptheory.companion_spectrum(CLOUD, name, beta, neutral=1)).max() for beta in points]
    assert grid_search(CLOUD, name, neutral=1, grid=grid).rho == pytest.approx(min(radii), abs=1e-12)


def test_default_grid_is_that_of_the_paper():
    best = grid_search([0.0, 0.6879293], "saa1")
    assert best.beta == (0.3,)
    assert best.rho == pytest.approx(0.4543, abs=5e-5)


def test_a_larger_scheme_is_never_worse():
    @cache
    def rho(name):
        return optimize(CLOUD, name, neutral=1).rho

    for family in ("saa", "sngmresr", "sngmres"):
        rates = [0.9, *(rho(f"{family}{m}") for m in (1, 2, 3))]
        assert all(later <= earlier for earlier, later in pairwise(rates))
        assert rates[3] < rates[1]
    assert all(rho(f"sngmres{m}") <= rho(f"sngmresr{m}") for m in (1, 2, 3))
    assert rho("sngmres1") <= rho("sngmres0")


@pytest.mark.parametrize("top", [1e-9, 0.1, 0.6879293, 0.9914762, 0.9999, 0.999999])
def test_closed_forms_come_out_to_full_accuracy(top):
    spectrum = np.linspace(0, top, 50)
    root = np.sqrt(1 - top)
    expected = {
        "saa1": 1 - root,
        "sngmresr1": top / (1 + np.sqrt((1 - top) * (1 + top))),
        "sngmres0": top / (2 - top),
        "sngmres1": (1 - root) / (1 + root),
    }
    for name, rho in expected.items():
        best = optimize(spectrum, name, neutral=3)
        assert best.rho == pytest.approx(rho, abs=1e-13)
        assert spectral_radius(spectrum, name, best.beta, neutral=3) == pytest.approx(rho, abs=1e-13)


@pytest.mark.parametrize(
    ("mu", "m"), [(0.5, 2), (0.999999, 2), (-0.7, 2), pytest.param(0.99, 3, marks=pytest.mark.survey)]
)
def test_search_reaches_a_root_of_high_multiplicity(mu, m):
    """p(1) = 1 - mu for any beta, so (z - r)^(m + 1) is optimal. Floats resolve r to eps^(1/(m + 1))."""
    bound = abs(1 - (1 - mu) ** (1 / (m + 1)))
    assert 0 <= optimize([mu], Scheme("saa", m)).rho - bound < np.finfo(float).eps ** (1 / (m + 1))


def test_one_complex_pair_gets_the_segment_between_its_eigenvalues():
    """For 1 - d +- ic, the best two-step factor is c / (d + sqrt(d^2 + c^2)) (Manteuffel, 1977)."""
    assert optimize([0.6 + 0.3j], "sngmres1").rho == pytest.approx(0.3 / (0.4 + 0.5), abs=1e-6)


def test_slow_iteration_with_complex_eigenvalues():
    spectrum = [0.999999, 0.0, 0.4 + 0.2j]
    first, second = (optimize(spectrum, name, neutral=1).rho for name in ("saa1", "saa2"))
    assert first == pytest.approx(0.999, abs=1e-12)
    assert 0.99 < second < 0.9989


def test_divergent_spectra():
    assert optimize([-2.0], "saa1").rho == pytest.approx(np.sqrt(3) - 1)
    assert optimize([4.0, 0.5], "saa1").rho == pytest.approx(2)
    assert optimize([2.0, 3.0], "sngmres0").rho == pytest.approx(1 / 3)
    assert all(optimize([1.5, 0.5, 0.2 + 0.1j], name).rho >= 1 for name in SIX)


@pytest.mark.parametrize("name", [*SIX, "saa3"])
def test_zero_spectrum_needs_no_acceleration(name):
    best = optimize(np.zeros(4), name, neutral=2)
    assert best.rho == 0
    assert best.beta == (0.0,) * best.scheme.size


@pytest.mark.parametrize("name", ["saa1", "saa2"])
def test_a_vanishing_eigenvalue_is_as_good_as_zero(name):
    assert optimize([1e-300, 0.5j], name).rho == pytest.approx(optimize([0, 0.5j], name).rho, abs=1e-7)


def test_result_does_not_depend_on_order_repeats_or_conjugates():
    assert optimize(CLOUD, "saa2") == optimize(np.tile(CLOUD[CLOUD.imag <= 0][::-1], 2), "saa2")


def test_eigenvalues_inside_a_large_spectrum_are_accounted_for():
    rng = np.random.default_rng(0)
    spectrum = 0.3 + 0.4 * np.sqrt(rng.random(2000)) * np.exp(2j * np.pi * rng.random(2000))
    best = optimize(spectrum, "sngmresr2")
    assert np.abs(cptheory.companion_spectrum(spectrum, "sngmresr2", best.beta)).max() == pytest.approx(best.rho)
    assert best.rho <= grid_search(spectrum, "sngmresr2", grid=np.linspace(-0.3, 0.3, 301)).rho


def test_bad_grids():
    with pytest.raises(ValueError, match="too large"):
        grid_search(CLOUD, "saa6")
    with pytest.raises(ValueError, match="nonempty"):
        grid_search(CLOUD, "saa1", grid=[])
