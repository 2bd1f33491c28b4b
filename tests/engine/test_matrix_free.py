"""The matrix-free route against the dense one."""

import numpy as np
import pytest

import cpanalysis as cpa
import reference
from cpanalysis.engine.spectra import spectrum as spectra
from cpanalysis.engine.spectra.operator import from_matrix
from cpanalysis.engine.spectra.spectrum import OperatorSpectrum
from cptheory import Scheme, optimize, spectral_radius
from sampling import seeds

make = cpa.gallery
CASES = {
    "collinear": (make.collinear((20, 22, 24), 3, 0.7), 3),
    "rho above 0.9999": (make.collinear((20, 18, 16), 3, 0.992, noise=(0, 0)), 3),
    "complex leading pair": (np.pad(make.counterexample(), (0, 17)) + 0.01 * make.random_cp((20,) * 3, 9), 1),
    "order 4, complex": (make.random_cp((6, 7, 8, 5), 2, entries="complex", noise=0.3), 2),
    "missing": (reference.with_holes(make.collinear((15, 14, 13), 2, 0.8)), 2),
    "blocks": (make.block_terms((12, 11, 10), (2, 2), noise=0.1), cpa.BlockTerms((2, 2))),
}


@pytest.mark.parametrize("case", CASES)
def test_the_routes_agree(case):
    tensor, rank = CASES[case]
    run = cpa.multistart(tensor, rank, 3, tol=1e-13).best
    dense, free = (cpa.analyze(tensor, run, route=route) for route in ("dense", "matrix-free"))
    assert (dense.rho > 0.9999) == (case == "rho above 0.9999")
    assert dense.conjectures.real_leading_eigenvalue == (case != "complex leading pair")
    assert free.rho == pytest.approx(dense.rho, abs=1e-8)
    assert free.condition_number == pytest.approx(dense.condition_number, rel=1e-8)
    for name in ("als", "saa1-als", "sngmres0-als", "sngmresr1-als", "hals", "gn-cg-const"):
        assert free.rates[name].rho == pytest.approx(dense.rates[name].rho, abs=1e-8), name
        assert (dense.rates[name].route, free.rates[name].route) == ("dense", "matrix-free")
        assert free.rates[name].residual < 1e-8
    for name, field in dense.field_of_values.items():
        assert free.field_of_values[name].box == pytest.approx(field.box, abs=1e-8)
        assert free.field_of_values[name].rho_box == pytest.approx(field.rho_box, abs=1e-8)
    assert free.field_of_values["euclidean"].rho == pytest.approx(dense.field_of_values["euclidean"].rho, abs=1e-8)


def test_an_eigenvalue_of_small_modulus_that_spoils_the_optimum_is_found():
    values = np.r_[np.linspace(0.99, 0.9, 10), -0.6, np.linspace(-0.1, 0.3, 89)]
    spectrum = OperatorSpectrum(from_matrix(np.diag(values)), np.empty((100, 0)), "matrix-free")
    expected = optimize(values, "saa1").rho
    assert expected > 0.95  # without -0.6 it would be 0.9
    assert spectrum.accelerated(Scheme.parse("saa1")).rho == pytest.approx(expected, abs=1e-8)


def test_an_eigensolver_that_does_not_converge_gives_no_number(monkeypatch):
    monkeypatch.setattr(spectra, "_MAX_PRODUCTS", 60)
    cycle = 0.9 * np.roll(np.eye(800), 1, axis=0)  # all its eigenvalues have one modulus
    with pytest.raises(cpa.ConvergenceError, match=r"did not converge.*rho is below"):
        _ = OperatorSpectrum(from_matrix(cycle), np.empty((800, 0)), "matrix-free").rho


def test_a_spectrum_of_zeros():
    a = cpa.analyze(make.random_cp((90, 80, 70), 1), 1, route="matrix-free")
    assert a.rho == pytest.approx(0, abs=1e-8)
    assert a.rates["saa1-als"].rho == pytest.approx(0, abs=1e-8)


def noisy(seed, size=15, rank=6, route="auto"):
    rng = np.random.default_rng(seed)
    factors = [rng.standard_normal((size, rank)) + 1 for _ in range(3)]
    tensor = np.einsum("ir,jr,kr->ijk", *factors)
    return cpa.analyze(tensor + 0.1 * tensor.std() * rng.standard_normal(tensor.shape), rank, init=factors, route=route)


def test_over_relaxation_whose_eigenvalues_crowd_on_a_circle():
    a = noisy(34)
    assert a.rate("sor-als", omega=1.8).rho == pytest.approx(0.8281681, abs=1e-7)
    free = OperatorSpectrum(a.jacobian_of("sor-als", omega=1.8), a.null_space, "matrix-free")
    assert (free.rho, free.leading.route) == (pytest.approx(0.8281681, abs=1e-7), "matrix-free")


@pytest.mark.parametrize("route", ["auto", "matrix-free"])
def test_every_rate_of_a_tensor_is_within_its_error_of_the_dense_one(route):
    for seed in seeds(1):
        rng = np.random.default_rng(seed)
        a = noisy(seed, rng.integers(17, 24), rng.integers(4, 6), route)
        values = spectrum_of(a, "als")
        for name, rate in [*a.rates.items(), ("sor-als", a.rate("sor-als", omega=rng.uniform(1.6, 1.95)))]:
            scheme, _, base = rate.method.rpartition("-")
            if scheme.startswith(("saa", "sngmres")):
                own = values if base == "als" else spectrum_of(a, "sd", alpha=rate.options["alpha"])
                expected = spectral_radius(own, scheme, rate.beta, neutral=a.neutral)
            else:
                expected = np.abs(spectrum_of(a, rate.method, **rate.options)).max()
            assert abs(rate.rho - expected) <= rate.error < 1e-2, (seed, name)


def spectrum_of(a, method, **options):
    """By LAPACK on the whole Jacobian, without the eigenvalues nearest to 1."""
    values = np.linalg.eigvals(a.jacobian_of(method, **options).toarray())
    return values[np.argsort(np.abs(values - 1))[a.neutral :]]
