"""The sweeps that stand for other libraries' functions have those functions' iterates and rates."""

from dataclasses import replace

import numpy as np
import pytest
import pyttb
from tensorly.decomposition import non_negative_parafac, non_negative_parafac_hals, parafac

import cpanalysis as cpa
from cpsolvers import Als, CpApr, EmAls, Hals, Multiplicative, TensorLyHals
from cpsolvers.engine import Constraints, Problem, Structure, as_data, follow, loss_named

SHAPE = (6, 5, 4)
RNG = np.random.default_rng(0)
TRUTH = [RNG.random((size, 2)) * (RNG.random((size, 2)) < 0.8) for size in SHAPE]
SIGNED = 10 * np.einsum("ir,jr,kr->ijk", *TRUTH) + 0.3 * RNG.standard_normal(SHAPE)
SIGNED[1] = -np.abs(SIGNED[1])  # Every numerator of this slice is clipped.
SIGNED[RNG.random(SHAPE) < 0.1] = 0
SEEN = RNG.random(SHAPE) < 0.85
COUNTS = RNG.poisson(5 * np.einsum("ir,jr,kr->ijk", *TRUTH) + 0.1).astype(float)
COUNTS[2] = 0
START = [scale * RNG.random((size, 2)) for size, scale in zip(SHAPE, (5.0, 0.3, 1.0))]
ALL = (0, 1, 2)
TENSORLY_MU = Multiplicative(floor=np.finfo(float).eps)


def dense(factors):
    return np.einsum("ir,jr,kr->ijk", *factors)


def point_of(tensor, factors, loss=None, **constraints):
    data = as_data(tensor)
    if loss:
        data = loss_named(loss).objective(data, lambda *_: None)
    problem = Problem(data, Structure.of(data.shape, factors[0].shape[1], False), Constraints(**constraints))
    return problem.point([np.ascontiguousarray(factor.T) / problem.factor_unit for factor in factors])


def factors_of(point):
    return [block.T * point.problem.factor_unit for block in point.blocks]


def after(sweep, point, count):
    for _ in range(count):
        point = sweep(point)
    return factors_of(point)


def by_tensorly(function, start, count, masked=False, tensor=SIGNED, **keywords):
    if masked:
        tensor = np.where(SEEN, tensor, dense(start))
        keywords["mask"] = 1.0 * SEEN
    rank = start[0].shape[1]
    return function(tensor, rank, count, init=(np.ones(rank), start), tol=0, **keywords).factors


def by_cp_apr(tensor, start, count, **keywords):
    model = pyttb.ktensor([np.asfortranarray(factor) for factor in start])
    rank = model.ncomponents
    return pyttb.cp_apr(pyttb.tensor(tensor), rank, "mu", maxiters=count, init=model, printitn=0, **keywords)


def observed(masked):
    return np.where(SEEN, SIGNED, np.nan) if masked else SIGNED


def ridge_of(l2_reg, tensor):
    return l2_reg / np.nansum(tensor**2) ** (2 / 3)


def assert_same(ours, theirs, atol=1e-11):
    for own, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-8, atol=atol)


def tail_rate(run, start, settling, span):
    """The factor by which the steps of a library's own run shrink."""

    def step_from(factors):
        return np.linalg.norm(np.concatenate(run(factors, 1)) - np.concatenate(factors))

    early = run(start, settling)
    return (step_from(run(early, span)) / step_from(early)) ** (1 / span)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("fixed", [(), (1,)])
def test_unbalanced_als_has_the_iterates_of_parafac_with_l2_reg(masked, fixed):
    tensor = observed(masked)
    start = point_of(tensor, START, ridge=ridge_of(0.3, tensor), fixed=fixed)
    ours = after((EmAls if masked else Als)(balance=False), start, 12)
    assert_same(ours, by_tensorly(parafac, START, 12, masked, l2_reg=0.3, fixed_modes=fixed))


@pytest.mark.parametrize("masked", [False, True])
def test_unbalanced_als_has_the_rate_of_parafac_with_l2_reg(masked):
    tensor = observed(masked)
    sweep = (EmAls if masked else Als)(balance=False)
    a = cpa.analyze(tensor, 2, ridge=ridge_of(0.5, tensor), base=sweep, starts=2)
    start = [scale * factor for factor, scale in zip(a.factors, (1.001, 1, 1 / 1.001))]
    rate = tail_rate(lambda factors, count: by_tensorly(parafac, factors, count, masked, l2_reg=0.5), start, 500, 50)
    assert 1 - a.rho == pytest.approx(1 - rate, rel=0.02)
    assert 1 - a.rate("als").rho > 3 * (1 - a.rho)


def test_the_path_of_unbalanced_als_follows_its_scalings():
    start = point_of(SIGNED, START, ridge=ridge_of(0.003, SIGNED))
    sweep = Als(balance=False)
    path = follow(sweep, start, 4000, 5, eagerness=50)
    assert path.steps
    assert path.horizon == 4000
    assert_same(factors_of(path.end(start.problem)), after(sweep, start, 4000), atol=5e-3)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("scale", [1.0, 1e-16])
def test_mu_with_a_floor_has_the_iterates_of_non_negative_parafac(masked, scale):
    start = [factor.copy() for factor in START]
    start[1][0, 0] = 0
    start[0] *= scale
    ours = after(TENSORLY_MU, point_of(scale * observed(masked), start, nonnegative=ALL), 40)
    assert_same(ours, by_tensorly(non_negative_parafac, start, 40, masked, scale * SIGNED), atol=1e-250)


@pytest.mark.parametrize("masked", [False, True])
def test_mu_has_the_rate_of_non_negative_parafac_on_negative_entries(masked):
    a = cpa.analyze(observed(masked), 2, nonnegative=True, base="mu", starts=2)
    start = [factor + 1e-3 for factor in a.factors]
    span = round(-2 / np.log10(a.rho))
    rate = tail_rate(
        lambda factors, count: by_tensorly(non_negative_parafac, factors, count, masked), start, 2 * span, span
    )
    assert 1 - a.rho == pytest.approx(1 - rate, rel=0.02)
    assert a.rate(TENSORLY_MU).rho == pytest.approx(a.rho)


def test_data_as_small_as_the_floor_leave_mu_without_a_rate():
    a = cpa.analyze(1e-12 * SIGNED, 2, nonnegative=True, starts=1)
    assert "floor" in a.rate(TENSORLY_MU).note


@pytest.mark.parametrize("nonnegative", [ALL, (0, 2), (1,)])
@pytest.mark.parametrize("scale", [1.0, 1e6])
def test_the_iterates_of_non_negative_parafac_hals(nonnegative, scale):
    start = [scale * START[0], *START[1:]]  # A start that is far too large ends the first cycles early.
    ours = after(TensorLyHals(), point_of(SIGNED, start, nonnegative=nonnegative), 6)
    theirs = by_tensorly(non_negative_parafac_hals, start, 6, nn_modes=set(nonnegative))
    np.testing.assert_allclose(dense(ours), dense(theirs), atol=1e-7)


def test_the_rate_of_non_negative_parafac_hals_with_a_free_mode():
    a = cpa.analyze(SIGNED, 2, nonnegative=(0, 2), base=TensorLyHals(), starts=2)
    start = [factor + 1e-3 for factor in a.factors]
    span = round(-2 / np.log10(a.rho))
    rate = tail_rate(
        lambda factors, count: by_tensorly(non_negative_parafac_hals, factors, count, nn_modes={0, 2}),
        start,
        2 * span,
        span,
    )
    assert a.rho == pytest.approx(rate, abs=5e-3)


def test_accelerated_hals_has_a_title_of_its_own():
    assert len({Hals().title, Hals(cycles=5).title, TensorLyHals().title}) == 3


@pytest.mark.parametrize(("order", "fixed"), [((2, 0, 1), ()), ((1, 2, 0), (2,))])
def test_als_in_another_order_has_the_iterates_of_cp_als(order, fixed):
    model = pyttb.ktensor([np.asfortranarray(factor) for factor in START])
    moving = [mode for mode in ALL if mode not in fixed]
    keywords = {"stoptol": 0, "maxiters": 5, "dimorder": list(order), "optdims": moving, "printitn": 0}
    theirs = pyttb.cp_als(pyttb.tensor(SIGNED), 2, init=model, **keywords)[0]
    ours = after(Als(order=order), point_of(SIGNED, START, fixed=fixed), 5)
    np.testing.assert_allclose(dense(ours), theirs.full().data, atol=1e-10)


@pytest.mark.parametrize("order", [(0, 1), (0, 1, 1), (0, 1, 3), "012", 2, (0.5, 1, 2)])
def test_an_order_must_take_each_mode_once(order):
    with pytest.raises(ValueError, match="modes"):
        cpa.fit(SIGNED, 2, "als", order=order)


@pytest.mark.parametrize(
    ("sweep", "keywords"),
    [
        (CpApr(), {}),
        (CpApr(stoptol=0), {"stoptol": 0}),
        (CpApr(kappa=0, stoptol=1e-2), {"kappa": 0, "stoptol": 1e-2}),
        (CpApr(3, kappa=0.1, kappatol=1e-3), {"maxinneriters": 3, "kappa": 0.1, "kappatol": 1e-3}),
        (CpApr(eps_div_zero=0.5), {"epsDivZero": 0.5}),
    ],
    ids=str,
)
def test_the_iterates_of_cp_apr(sweep, keywords):
    start = [factor.copy() for factor in START]
    start[1][0, 0] = 0
    theirs, _, output = by_cp_apr(COUNTS, start, 25, **keywords)
    assert output["nViolations"].any()
    count = len(output["nViolations"])
    point = point_of(COUNTS, start, "poisson", nonnegative=ALL)
    np.testing.assert_allclose(dense(after(sweep, point, count)), theirs.full().data, atol=1e-9)
    path = follow(sweep, point, count, 5)
    replayed = path.point(sweep, point.problem, count - 1)
    np.testing.assert_allclose(dense(factors_of(replayed)), dense(after(sweep, point, count - 1)), atol=1e-9)


@pytest.mark.survey
def test_cp_apr_stalls_at_the_zeros_of_brod_unless_kappa_is_zero(samples):
    tensor = np.asarray(cpa.load(samples / "brod.mat"), float)
    a = cpa.analyze(tensor, 2, loss="poisson", base=CpApr(), starts=2)
    assert a.rho is None
    assert "stalls" in a.verdict
    assert "kappa=0" in a.verdict

    def run(count, **keywords):
        return by_cp_apr(tensor, [factor + 1e-3 for factor in a.factors], count, stoptol=0, **keywords)[0]

    def error(model):
        return np.linalg.norm(model.full().data - a.model.full()) / np.linalg.norm(tensor)

    assert max(error(run(count)) for count in (60, 61, 62)) > 1e-4
    earlier, later = run(60, kappa=0), run(70, kappa=0)
    assert error(later) < 1e-10
    # The slowest error is a vanishing loading, which can be read long after the rest is lost in rounding.
    before, last = (np.concatenate(model.factor_matrices) for model in (earlier, later))
    is_vanishing = (before > 0) & (before < 1e-9)
    rate = (last[is_vanishing] / before[is_vanishing]).max() ** 0.1
    assert a.rate(replace(CpApr(), kappa=0)).rho == pytest.approx(rate, abs=1e-6)


def test_without_zeros_cp_apr_has_a_rate_and_from_a_wrong_zero_only_with_kappa():
    a = cpa.analyze(COUNTS + 2, 1, loss="poisson", starts=1)
    start = [factor.copy() for factor in a.factors]
    assert a.rate(CpApr()).rho is not None
    start[0][2] = 0
    assert CpApr(kappa=0).obstacle(*(point_of(COUNTS + 2, f, "poisson") for f in (a.factors, start)))
    assert not CpApr().obstacle(*(point_of(COUNTS + 2, f, "poisson") for f in (a.factors, start)))


def test_a_zero_that_ought_to_grow_leaves_non_negative_parafac_without_a_rate():
    best = cpa.fit(SIGNED, 2, nonnegative=True)
    start = [factor + 1e-3 for factor in best.factors]
    start[2][best.factors[2][:, 0].argmax(), 0] = 0
    theirs = by_tensorly(non_negative_parafac, start, 200)
    assert np.linalg.norm(dense(theirs) - SIGNED) > 1.01 * best.relative_error * np.linalg.norm(SIGNED)
    a = cpa.analyze(SIGNED, (np.ones(2), start), nonnegative=True, base=TENSORLY_MU, starts=1)
    assert a.rho is None
    assert "never leaves a zero" in a.verdict


@pytest.mark.parametrize("nonnegative", [ALL, (0, 2)])
def test_exact_hals_of_tensorly_is_nonnegative_als(nonnegative, monkeypatch):
    monkeypatch.setattr("tensorly.solvers.nnls.range", lambda count: range(min(count, 200)), raising=False)  # of 50,000
    ours = after(Als(balance=False), point_of(SIGNED, START, nonnegative=nonnegative), 2)
    assert_same(ours, by_tensorly(non_negative_parafac_hals, START, 2, nn_modes=set(nonnegative), exact=True))


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("route", ["dense", "matrix-free"])
def test_a_small_l2_reg_has_the_rate_of_the_differentiated_parafac(masked, route):
    tensor = observed(masked)
    sweep = (EmAls if masked else Als)(balance=False)
    a = cpa.analyze(tensor, 2, ridge=ridge_of(1e-3, tensor), base=sweep, starts=2, route=route)
    x = np.concatenate(a.factors)

    def image(y):
        return np.concatenate(by_tensorly(parafac, np.split(y, np.cumsum(SHAPE)[:-1]), 1, masked, l2_reg=1e-3)).ravel()

    steps = 1e-5 * np.eye(x.size).reshape(-1, *x.shape)
    jacobian = np.array([image(x + step) - image(x - step) for step in steps]) / 2e-5
    assert 1 - a.rho == pytest.approx(1 - np.abs(np.linalg.eigvals(jacobian)).max(), rel=1e-3)
