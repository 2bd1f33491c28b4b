"""Every base map's derivative against its step, and the iterations of other libraries against those libraries."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
import pyttb
from scipy.sparse import coo_array
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition import non_negative_parafac, non_negative_parafac_hals, parafac

import cpanalysis as cpa
import reference
from cpsolvers import Als, Hals, Relaxed
from cpsolvers.base.sweeps import Sweep
from cpsolvers.engine import BASES
from reference import PROBLEMS, SPARSE_LOADINGS, surveyed, tensorly_tensor, with_holes

COUNTS = np.maximum(SPARSE_LOADINGS, 0)
KINDS = {name: (*problem, {}) for name, problem in PROBLEMS.items()} | {
    "nonnegative": (COUNTS, 2, {"nonnegative": True}),
    "nonnegative, missing": (with_holes(COUNTS), 2, {"nonnegative": True}),
    "nonnegative, sparse": (coo_array(COUNTS), 2, {"nonnegative": True}),
    "weights": (PROBLEMS["real"][0], 2, {"weights": np.linspace(0.1, 2, 210).reshape(6, 7, 5)}),
    "weights, nonnegative": (COUNTS, 2, {"weights": 1 / (1 + COUNTS), "nonnegative": True}),
    "counts": (np.round(2 * COUNTS), 2, {"loss": "poisson"}),
    "counts, missing": (with_holes(np.round(2 * COUNTS)), 2, {"loss": "poisson"}),
    "one nonnegative mode": (SPARSE_LOADINGS, 2, {"nonnegative": (1,)}),
    "ridge, missing": (with_holes(SPARSE_LOADINGS), 2, {"ridge": 1e-2}),
    "nonnegative, ridge": (COUNTS, 2, {"nonnegative": True, "ridge": 1e-2}),
}


@cache
def minimum(kind):
    tensor, rank, constraints = KINDS[kind]
    return cpa.multistart(tensor, rank, 3, **constraints).best


@cache
def analysis(kind, base="als"):
    tensor, _, constraints = KINDS[kind]
    return cpa.analyze(tensor, minimum(kind), base=base, **constraints)


def derivative_error(a, method, **options):
    """How far q' v is from a one-sided difference of the step. Only such a difference stays inside the bounds."""
    h, errors = 1e-6 * np.abs(a.x).max(), []
    for v in np.random.default_rng(0).standard_normal((3, len(a.x))):
        v = np.where(a.x == 0, np.abs(v), v)
        one, two, three = (a.step(a.x + k * h * v, method, **options) for k in (1, 2, 3))
        errors.append(np.abs(a.jacobian_of(method, **options) @ v - (8 * two - 5 * one - 3 * three) / (2 * h)).max())
    return max(errors)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("base", BASES)
def test_every_base_map_has_the_derivative_of_its_step_or_is_refused_as_fit_refuses_it(base, kind):
    tensor, options = KINDS[kind][0], {"alpha": 1e-3} if base == "sd" else {}
    a = analysis(kind)
    try:
        cpa.fit(tensor, None, base, minimum(kind), max_iter=1, **options, **KINDS[kind][2])
    except ValueError as refusal:
        assert a.rate(base, **options).rho is None
        with pytest.raises(ValueError, match=str(refusal).removeprefix(f"method '{base}' ")[:20]):
            a.forecast(f"aa5-{base}", **options)
        return
    a = analysis(kind, base) if BASES[base].is_interior else a
    assert derivative_error(a, base, **options) < 1e-6


@dataclass(frozen=True)
class Cautious(Als):
    """Each entry moves less, the larger it is. That is no linear rule."""

    def update(self, mode, equations, block):
        return block + (equations.minimizer(block) - block) / (1 + 9 * block**2)


@dataclass(frozen=True)
class Mistaken(Sweep):
    update, derivative = Hals.update, Als.derivative
    cycles = 1


def test_a_wrong_derivative_is_caught():
    assert derivative_error(cpa.analyze(PROBLEMS["real"][0], minimum("real")), Mistaken()) > 1e-2


@dataclass(frozen=True)
class Twice(Als):
    """Its step is not given by its rule for one block, so it cannot be over-relaxed."""

    def __call__(self, point):
        return Als()(Als()(point))


@pytest.mark.parametrize("sweep", [Hals(cycles=2), Relaxed(omega=1.1), Twice(), surveyed(Cautious())], ids=str)
def test_a_sweep_object_gets_the_whole_analysis(sweep):
    a = analysis("order 4", sweep)
    assert a.rho == a.rates[a.base].rho == analysis("order 4").rate(sweep).rho
    assert (a.key("sor") in a.rates) != isinstance(sweep, Twice)
    for name in a.rates:
        assert a.runs[name].measured == pytest.approx(a.rates[name].rho, abs=0.02), name
    assert a.forecast(a.key("aa5"), starts=3).median <= 6 * a.rates[a.base].iterations_per_digit + 1
    assert a.to_dict()["settings"]["base"] == str(sweep)


def test_a_sweep_object_gets_a_report(tmp_path):
    page = analysis("order 4", reference.Reordered((0, 2, 1, 3))).write_report(tmp_path, runs=False)
    assert "saa1-Reordered" in page.read_text()


def test_a_sweep_without_a_derivative_gets_its_best_weight():
    a = cpa.analyze(cpa.gallery.random_cp((3, 3, 2), 1, noise=0.5), 1, starts=1, base=Cautious())
    best = a.rates[a.key("sor")]
    others = [a.rate(Relaxed(Cautious(), omega)).rho for omega in (1, 1.5, 0.98 * best.options["omega"])]
    assert best.rho < min(others)


def test_another_order_of_the_modes_has_its_own_relaxed_rate():
    """The reference is plain ALS on the tensor with its modes in that order."""
    order = (0, 2, 1, 3)
    tensor = cpa.gallery.random_cp((4, 3, 5, 3), 2, noise=0.3, entries="positive")
    plain = cpa.analyze(tensor, 2, starts=1)
    own = cpa.analyze(tensor, plain.run, base=reference.Reordered(order))
    turned = cpa.analyze(tensor.transpose(order), [plain.factors[mode] for mode in order], nonnegative=False)
    best, expected = own.rates[own.key("sor")], turned.rates["sor-als"]
    assert (best.rho, best.options["omega"]) == pytest.approx((expected.rho, expected.options["omega"]), abs=1e-4)
    assert abs(best.rho - plain.rates["sor-als"].rho) > 1e-3


def test_a_new_sweep_gets_the_rate_of_its_own_step():
    a = cpa.analyze(PROBLEMS["real"][0], minimum("real"))
    rate = a.rate(Cautious())
    assert derivative_error(a, Cautious()) < 1e-6
    assert rate.rho > a.rho + 0.01 and rate.error < 1e-4
    assert a.measure(Cautious()).measured == pytest.approx(rate.rho, abs=5e-3)


@pytest.mark.parametrize(
    ("name", "rank", "base", "als", "other"),
    [
        ("il2", 2, "emals", 0.9370703, 0.9408776),
        surveyed("dorrit", 3, "emals", 0.9243642, 0.9764500),
        surveyed("sugar", 2, "emals", 0.9933806, 0.9961211),
        ("brod", 2, "mu", 0.9273461, 0.9943834),
        surveyed("brod", 3, "mu", 0.9239648, 0.9990356),
    ],
)
def test_reference_rates_of_other_libraries_iterations(request, name, rank, base, als, other):
    tensor = tensorly_tensor(name) if name == "il2" else request.getfixturevalue("samples") / f"{name}.mat"
    a = cpa.analyze(tensor, rank, nonnegative=base == "mu", starts=2)
    assert (a.rho, a.rates[base].rho) == pytest.approx((als, other), abs=1e-6)
    assert "TensorLy" in a.verdict and f"({base})" in a.verdict


def _tensorly(function, **options):
    def step(tensor, factors):
        mask = {"mask": ~np.isnan(tensor)} if np.isnan(tensor).any() else {}
        filled = np.where(np.isnan(tensor), reference.full(factors), tensor)
        start = CPTensor((np.ones(factors[0].shape[1]), [factor.copy() for factor in factors]))
        weights, found = function(filled, len(start.weights), n_iter_max=1, init=start, tol=0, **mask, **options)
        return [found[0] * weights, *found[1:]]

    return step


def _pyttb(tensor, factors):
    start = pyttb.ktensor([np.asfortranarray(factor) for factor in factors])
    found = pyttb.cp_als(pyttb.tensor(tensor), start.ncomponents, init=start, maxiters=1, printitn=0)[0]
    return [found.factor_matrices[0] * found.weights, *found.factor_matrices[1:]]


@pytest.mark.parametrize(
    ("step", "kind", "method"),
    [
        (_tensorly(parafac), "real", "als"),
        (_tensorly(parafac), "missing", "emals"),
        (_tensorly(non_negative_parafac), "nonnegative", "mu"),
        surveyed(_tensorly(non_negative_parafac), "nonnegative, missing", "mu"),
        (_tensorly(non_negative_parafac_hals), "nonnegative", "ahals"),
        (_pyttb, "real", "als"),
    ],
)
def test_a_run_of_the_library_itself_has_our_rate(step, kind, method):
    tensor = KINDS[kind][0]
    a, rng = cpa.analyze(tensor, minimum(kind), base=method), np.random.default_rng(0)
    factors, errors = [factor + 1e-3 * rng.random(factor.shape) for factor in a.factors], []
    while not errors or errors[-1] > 1e-10:
        factors = step(tensor, factors)
        errors.append(np.linalg.norm(reference.full(factors) - a.model.full()))
        assert len(errors) < 5000
    span = len(errors) // 4
    assert np.log(errors[-1] / errors[-1 - span]) / span == pytest.approx(np.log(a.rho), rel=0.05)


@pytest.mark.parametrize(("kind", "base"), [("missing", "emals"), ("nonnegative", "mu"), ("real", "hals")])
def test_another_base_map_gets_the_whole_analysis(kind, base):
    a = cpa.analyze(KINDS[kind][0], minimum(kind), base=base)
    assert a.rho == a.rates[base].rho == cpa.analyze(KINDS[kind][0], minimum(kind)).rate(base).rho
    for name in (base, f"saa1-{base}"):
        assert a.runs[name].measured == pytest.approx(a.rates[name].rho, abs=0.02)
    assert a.rates[f"saa1-{base}"].rho < a.rho
    assert a.forecast(f"aa5-{base}", starts=5).median < 6 * a.rates[base].iterations_per_digit


@pytest.mark.parametrize(("method", "most"), [("SOR-ALS", 0.6425), ("sor-hals", 0.812), ("sher-als", 0.643)])
def test_relaxed_sweeps_get_their_optimal_coefficient(method, most):
    assert cpa.analyze(cpa.gallery.collinear((8, 7, 6), 3, c=0.7), 3, starts=1).rate(method).rho <= most


def test_a_forecast_takes_what_fit_takes():
    a = cpa.analyze(PROBLEMS["real"][0], minimum("real"))
    assert a.forecast("aa5-qrals", starts=3).median == a.forecast("aa5-als", starts=3).median


@pytest.mark.parametrize("kind", ["tensor", "map"])
def test_tensors_and_maps_have_the_same_parts_whatever_is_read_first(kind):
    def made():
        if kind == "tensor":
            return cpa.analyze(PROBLEMS["real"][0], minimum("real"))
        return cpa.analyze_map(lambda x: np.cos(x * [1, 0.8, 0.5]), np.ones(3))

    first, second = made(), made()
    assert second.runs[second.base].measured == pytest.approx(second.rho, abs=0.01)
    assert second.measure(second.key("saa1")).measured == pytest.approx(second.rate(second.key("saa1")).rho, abs=0.03)
    assert (second.gmres(steps=2) <= second.gmres_bound(2)).all()
    assert (first.verdict, first.transient, first.law) == (second.verdict, second.transient, second.law)
