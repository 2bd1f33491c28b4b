"""Shift-and-invert, and the wedge on which its error rests, against all the eigenvalues of the dense Jacobian."""

from math import inf

import numpy as np
import pytest
from scipy.linalg import eigvals, null_space

import cpanalysis as cpa
import reference
from cpanalysis.engine.spectra import Descent, OperatorSpectrum, extremes, from_matrix
from cpanalysis.engine.spectra.near_one import near_one
from cpanalysis.tensor import linearization
from cpanalysis.tensor.curvature import curvature_of
from sampling import seeds

make = cpa.gallery


def sparse_positive(seed):
    """Its nonnegative fit has loadings that are held at zero."""
    rng = np.random.default_rng(seed)
    factors = [np.maximum(rng.standard_normal((size, 3)) + 0.5, 0) for size in (9, 8, 7)]
    return np.einsum("ir,jr,kr->ijk", *factors) + 0.1 * rng.random((9, 8, 7))


KINDS = {
    "plain": (lambda seed: make.collinear((9, 8, 7), 3, 0.9, seed=seed), 3, {}, ("als", "hals", "ahals", "bgd")),
    "missing": (lambda seed: reference.with_holes(make.collinear((9, 8, 7), 2, 0.8, seed=seed)), 2, {}, ("emals",)),
    "ridge": (lambda seed: make.collinear((6, 5, 4, 4), 2, 0.9, seed=seed), 2, {"ridge": 1e-3}, ("als", "hals")),
    "nonnegative": (sparse_positive, 3, {"nonnegative": True}, ("als", "mu")),
    "poisson": (lambda seed: np.round(9 * sparse_positive(seed)), 2, {"loss": "poisson"}, ("mu",)),
    "complex": (lambda seed: make.random_cp((6, 5, 4), 2, entries="complex", noise=0.3, seed=seed), 2, {}, ("hals",)),
}


def all_eigenvalues(iteration):
    across = null_space(iteration.neutral.T) if iteration.neutral.size else np.eye(len(iteration.neutral))
    return eigvals(across.T @ iteration.jacobian.toarray() @ across)


@pytest.mark.parametrize("kind", KINDS)
def test_the_head_of_a_sweeps_spectrum_is_that_of_its_matrix(kind):
    tensor_of, rank, options, bases = KINDS[kind]
    for seed in seeds(1):
        a = cpa.analyze(tensor_of(seed), rank, starts=1, **options)
        if seed and a.point != "minimum":
            continue
        for base in bases:
            iteration = a._regime.iteration_of(a._fixed_point.method(base))
            values = all_eigenvalues(iteration)
            rho = np.abs(values).max()
            descent = iteration.spectrum.descent
            assert descent.wedge < inf
            assert (np.abs(1 - values) <= descent.wedge * (1 - np.abs(values) ** 2) + 1e-9).all(), base

            head = near_one(descent, iteration.neutral, 1e-12, 0.1)
            assert np.abs(head.enclosure.values).max() == pytest.approx(rho, abs=1e-6 * (1 - rho)), base
            assert rho <= head.ceiling < rho + 1e-3 * (1 - rho), base


def test_the_wedge_of_als_depends_on_the_order_alone():
    a = cpa.analyze(make.collinear((5, 4, 4, 3), 2, 0.5), 2, starts=1)
    assert a._spectrum.descent.wedge == pytest.approx((4 + 1) / 2)


class Known(Descent):
    """A matrix with its exact resolvents."""

    resolvent_error = inf
    wedge = 3.0

    def __init__(self, matrix):
        self.matrix = matrix

    def resolvent(self, c):
        identity = np.eye(len(self.matrix))
        return from_matrix(np.linalg.inv(identity + c * (identity - self.matrix)))


def crowd_with_a_pair(gap):
    """Real eigenvalues from 1 - gap downwards, and a complex pair that is larger but further from 1 than dozens."""
    matrix = np.diag(1 - np.geomspace(gap, 1, 400))
    real, imaginary = 1 - 0.8 * gap, 4 * gap
    matrix[-2:, -2:] = [[real, imaginary], [-imaginary, real]]
    return matrix, abs(complex(real, imaginary))


def test_a_larger_eigenvalue_that_is_not_the_nearest_to_one_is_found():
    matrix, rho = crowd_with_a_pair(1e-7)
    spectrum = OperatorSpectrum(from_matrix(matrix), np.empty((400, 0)), "matrix-free")
    spectrum.descent = Known(matrix)
    assert spectrum.leading.value.imag != 0
    assert abs(spectrum.rho - rho) <= spectrum.error < 1e-11
    assert abs(spectrum.eigenvalues[0]) == spectrum.rho


def test_a_search_that_is_cut_short_still_encloses_what_it_has_missed(monkeypatch):
    matrix, rho = crowd_with_a_pair(1e-7)
    matrix[0, 0] = 1 - 0.9e-7
    matrix[1:12, 1:12] *= np.eye(11) * (1 - 2e-6)  # The first eigenvalue now stands apart, and converges early.
    monkeypatch.setattr("cpanalysis.engine.spectra.near_one._MOST_STEPS", 15)
    head = near_one(Known(matrix), np.empty((400, 0)), 0.0, 1e-7)
    assert np.abs(head.enclosure.values).max() < rho - 5e-9
    assert rho <= head.ceiling < 1


def test_a_flat_valley_has_the_same_rate_by_either_route():
    tensor = make.collinear((12, 11, 10), 3, 0.999, noise=(0, 0))
    run = cpa.multistart(tensor, 3, 3, tol=1e-13).best
    dense, free = (
        cpa.analyze(tensor, run, route=route, polish=False, base="hals") for route in ("dense", "matrix-free")
    )
    assert 1 - dense.rho < 1e-5
    assert abs(free.rho - dense.rho) <= free.rates["hals"].error + dense.rates["hals"].error
    assert 1 - free.rho == pytest.approx(1 - dense.rho, rel=1e-3)


def test_als_with_one_long_mode_has_all_its_eigenvalues_from_a_small_matrix():
    """The other modes are short, so the rate is that of the tensor compressed to their span."""
    tensor = make.collinear((3000, 4, 3), 2, 0.97)
    core = np.linalg.qr(tensor.reshape(3000, -1), mode="r").reshape(-1, 4, 3)
    long, short = (cpa.analyze(each, 2, starts=3) for each in (tensor, core))
    assert long.rho == pytest.approx(short.rho, abs=1e-10)
    assert long.rates["saa1-als"].rho == pytest.approx(short.rates["saa1-als"].rho, abs=1e-6)
    assert len(long.eigenvalues) + long.neutral == long.x.size


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"ridge": 1e-3}])
def test_each_preconditioner_leads_to_the_hessians_smallest_eigenvalue(options, monkeypatch):
    linear = cpa.analyze(sparse_positive(0), 3, starts=1, **options)._fixed_point.linear
    expected = curvature_of(linear, "dense").smallest
    monkeypatch.setattr(linearization, "_MOST_DIRECT_FLOPS", 0)
    ladder = linear.preconditioners
    assert len(ladder) == 4
    for last in ladder[1:]:
        found = extremes.by_products(linear.hessian, linear.null, [ladder[0]._replace(steps=2), last])
        assert found.smallest == pytest.approx(expected, rel=1e-8)


@pytest.mark.survey
def test_digits_at_rank_ten_has_a_rate():
    """Under a faint ridge, TensorLy's model leads to a very flat minimum of 18,130 unknowns."""
    datasets = pytest.importorskip("sklearn.datasets")
    decomposition = pytest.importorskip("tensorly.decomposition")
    tensor = datasets.load_digits().images
    model = decomposition.parafac(tensor, 10, init="random", random_state=0)
    fit = cpa.fit(tensor, 10, "newton", init=model, tol=1e-11, ridge=1e-6)
    a = cpa.analyze(tensor, fit, ridge=1e-6, polish=False)
    assert a.point == "minimum"
    iteration = a._regime.iteration
    inverted = near_one(iteration.spectrum.descent, iteration.neutral, 1e-9, 1e-4)
    assert 1 - a.rho == pytest.approx(1 - np.abs(inverted.enclosure.values).max(), rel=1e-4)
    for name in ("als", "hals"):
        assert 0 < 100 * a.rates[name].error < 1 - a.rates[name].rho < 1e-4
