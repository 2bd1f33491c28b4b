"""The true rate lies within the reported error, on both routes."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import cpanalysis as cpa
import cptheory
from cpanalysis.engine.rates import Rate, scheme_rate
from cpanalysis.engine.spectra.extremes import extreme_eigenpairs
from cpanalysis.engine.spectra.operator import from_matrix
from cpanalysis.engine.spectra.spectrum import OperatorSpectrum, Spectrum
from cpanalysis.maps.methods import make_map_method
from cpanalysis.wording import supported
from reference import tensorly_tensor, unflatten
from sampling import seeds


def rotations(values):
    return block_diag(*([[z.real, z.imag], [-z.imag, z.real]] for z in values))


def orthogonal(rng, size):
    return np.linalg.qr(rng.standard_normal((size, size)))[0]


def arc(rng, size):
    values = rng.uniform(0.985, 0.99, size // 2) * np.exp(1j * rng.uniform(0.1, 1.5, size // 2))
    return rotations(values), values


def circle_and_one_beyond(rng, size):
    values = np.r_[0.8 * 1.01, np.full(size // 2 - 1, 0.8)] * np.exp(1j * rng.uniform(0, np.pi, size // 2))
    return rotations(values), values


def cluster(rng, size):
    values = 0.9 - 10.0 ** rng.uniform(-7, 0, size)
    return np.diag(values), values


def oblique(rng, size):
    values = rng.uniform(0, 0.95, size // 2) * np.exp(1j * rng.uniform(0, np.pi, size // 2))
    basis = orthogonal(rng, size) * np.geomspace(1, 10 ** rng.uniform(0, 2), size) @ orthogonal(rng, size)
    return basis @ rotations(values) @ np.linalg.inv(basis), values


def defective_leader(rng, size):
    values = np.r_[0.9, 0.9, rng.uniform(-0.5, 0.7, size - 2)]
    return np.diag(values) + np.diag(np.arange(size - 1) == 0, 1), values


def defective_inside(rng, size):
    values = np.r_[np.zeros(6), 0.9, rng.uniform(-0.5, 0.8, size - 7)]
    return np.diag(values) + np.diag(np.arange(size - 1) < 5, 1), values


def long_chain(rng, size):
    return 0.5 * (np.eye(size) + np.eye(size, k=1)), np.array([0.5])


def drift(rng, size):
    up = rng.uniform(0.5, 0.95)
    values = 2 * np.sqrt(up * (1 - up)) * np.cos(np.pi * np.arange(1, size + 1) / (size + 1))
    return up * np.eye(size, k=1) + (1 - up) * np.eye(size, k=-1), values


ORDINARY = [arc, circle_and_one_beyond, cluster, oblique, defective_leader, defective_inside]


def blurred(family, seed, route):
    """A family's matrix in a random orthonormal basis, with an error of a known size, and its true eigenvalues."""
    rng = np.random.default_rng(seed)
    size, error = 2 * rng.integers(16, 60), 10 ** rng.uniform(-16, -9)
    matrix, values = family(rng, size)
    basis = orthogonal(rng, size)
    operator = from_matrix(basis @ matrix @ basis.T + error * orthogonal(rng, size))
    return OperatorSpectrum(operator, np.empty((size, 0)), route, error=error), values


@pytest.mark.parametrize("route", ["dense", "matrix-free"])
@pytest.mark.parametrize("family", ORDINARY)
def test_rates_lie_within_their_errors(family, route):
    for seed in seeds(2):
        spectrum, values = blurred(family, seed, route)
        assert abs(spectrum.rho - np.abs(values).max()) <= spectrum.error < 1e-3, seed
        for name in ("saa1", "sngmresr1"):
            rate = scheme_rate(name, spectrum, make_map_method(name), {})
            if rate.rho is not None:
                assert abs(rate.rho - cptheory.spectral_radius(values, name, rate.beta)) <= rate.error, (seed, name)
            else:
                assert family in (defective_leader, defective_inside), (seed, name)


@pytest.mark.parametrize("route", ["dense", "matrix-free"])
@pytest.mark.parametrize("family", [long_chain, drift])
def test_eigenvalues_made_by_rounding_are_not_believed(family, route):
    for seed in seeds(3):
        spectrum, values = blurred(family, seed, route)
        try:
            assert abs(spectrum.rho - np.abs(values).max()) <= spectrum.error, seed
        except cpa.ConvergenceError as error:
            assert "ill-conditioned" in str(error)


def test_an_arc_near_the_unit_circle():
    values = 0.999 * np.exp(1j * np.linspace(0.01, 0.5, 150))
    matrix = rotations(values)
    leading = OperatorSpectrum(from_matrix(matrix), np.empty((300, 0)), "matrix-free").leading
    assert abs(abs(leading.value) - 0.999) <= leading.error < 1e-6
    assert np.linalg.norm(leading.vector) == pytest.approx(1)


def test_arpack_vectors_of_no_length_prove_nothing(monkeypatch):
    monkeypatch.setattr(
        "cpanalysis.engine.spectra.extremes.eigs", lambda *_, **__: (np.array([50.0]), np.full((99, 1), 1e-16))
    )
    with pytest.raises(cpa.ConvergenceError):
        extreme_eigenpairs(lambda x: x / 2, np.ones(99), 1)


def test_the_error_at_a_double_root_goes_as_a_square_root():
    spectrum = Spectrum(np.array([0.96]), 0, 1e-10)
    best, plain = (scheme_rate("saa1", spectrum, make_map_method("saa1", beta=beta), {}) for beta in (None, [0.0]))
    moved = cptheory.spectral_radius([0.96 + 1e-10], "saa1", best.beta) - best.rho
    assert 1e-6 < moved <= best.error < 2 * moved
    assert plain.to_dict()["error"] == pytest.approx(1e-10, rel=0.1)


def test_a_rate_without_a_digit_has_no_number():
    rate = Rate("plain", 0.8712).within(0.3)
    assert (rate.rho, rate.error) == (None, None)
    assert "below 1.18" in rate.note


@pytest.mark.parametrize(
    ("rho", "error", "text"),
    [(0.96130041, 1e-12, "0.9613004"), (0.96130041, 3e-4, "0.961"), (0.96130041, 6e-4, "0.96"), (0.87, 0.3, "-"),
     (1e-16, 1e-7, "0.000000"), (1 - 1.234e-8, 1e-14, "0.9999999877"), (12345.678, 20, "1.23e+04"), (None, None, "-")],
)  # fmt: skip
def test_only_supported_digits_are_printed(rho, error, text):
    assert supported(rho, error) == text


@pytest.mark.parametrize("seed", [1, 3])
def test_a_flat_valley_keeps_its_digits_and_its_errors_hold(seed):
    """Points that are as good as x* for any solver give rates within each other's errors."""
    tensor = cpa.gallery.collinear((9, 8, 7), 3, 0.99, seed=seed)
    best = cpa.analyze(tensor, 3, starts=1)
    rng = np.random.default_rng(seed)
    off = np.linalg.pinv(best.hessian.toarray(), 1e-11, hermitian=True) @ rng.standard_normal(len(best.x))
    near = cpa.analyze(tensor, unflatten(best.x + 2e-14 * off, best.factors), polish=False)
    assert near._regime.perturbation.neighbours
    assert near.rates["als"].error < 1e-2 * (1 - near.rho)
    for name in ("als", "hals", "saa1-als", "saa2-als", "sor-als"):
        rate = near.rates[name]
        true = best.rate(name, **rate.options)
        assert abs(rate.rho - true.rho) <= rate.error + true.error, name


def test_the_distant_minimum_of_covid_has_seven_digits():
    verdict = cpa.analyze(tensorly_tensor("covid"), 3, starts=8).verdict
    assert "factor 0.9999712:" in verdict
