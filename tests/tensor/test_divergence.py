"""Limit models and the law of diverging components, against reference values and real runs."""

import json
import pickle

import dask.array
import numpy as np
import pytest
from scipy.sparse import coo_array

import cpanalysis as cpa
import reference
from cpanalysis import plots
from cpanalysis.tensor import point, search
from cpanalysis.tensor.posing import pose
from cpanalysis.tensor.search import Search
from cpsolvers.engine import LimitStructure, Structure, coefficients, spread_out
from reference import normal_start, surveyed, tensorly_tensor, unit
from sampling import seeds


def border(size, order=3):
    """The limit of so many diverging components. For two, it is the W tensor."""
    return 1.0 * (np.indices((size,) * order).sum(axis=0) == size - 1)


def planted(shape, sizes, noise, seed):
    rng, tensor = np.random.default_rng(seed), 0
    for size in sizes:
        term = border(size, len(shape))
        for length in shape:
            term = np.tensordot(term, rng.standard_normal((length, size)), (0, 1))
        tensor = tensor + term
    return unit(unit(tensor) + noise * unit(rng.standard_normal(shape)))


def swept(tensor, start, sweeps, method="als", **settings):
    return cpa.fit(tensor, None, method, start, tol=0, max_iter=sweeps, check_every=sweeps, **settings)


PAIR = planted((6, 5, 4), (2, 1, 1), 0.1, 4)


@pytest.fixture
def short_runs(monkeypatch):
    """For tests of the limit alone, which need not wait for a long trajectory."""
    monkeypatch.setattr(search, "BUDGET", 0.1)


@pytest.fixture(scope="module")
def pair():
    return cpa.analyze(PAIR, 4, starts=2)


@pytest.mark.parametrize("seed", seeds(6))
def test_the_limit_model_is_the_limit_of_its_cp_models_and_has_its_symmetries(seed):
    rng = np.random.default_rng(seed)
    size, shape = 2 + seed % 3, (5, 4, 6, 5)[: 3 + seed % 2]
    groups, blocks = (tuple(range(1, size + 1)),), [rng.standard_normal((size + 1, length)) for length in shape]

    def tensor(blocks, *spreads):
        structure = LimitStructure.near(Structure.of(shape, size + 1, False), groups, spreads)
        return reference.full([factor.T for factor in structure.expand_all(blocks)])

    factors = spread_out(blocks, groups, [1e-4], 0)
    near = reference.full([factor.T for factor in factors])
    assert np.linalg.norm(near - tensor(blocks, 1e-4)) < 1e-2 * np.linalg.norm(near - tensor(blocks))
    assert np.linalg.norm(tensor(coefficients(factors, groups, 0)) - near) < 1e-2 * np.linalg.norm(near)
    for move in LimitStructure.near(Structure.of(shape, size + 1, False), groups).symmetries(blocks):
        moved = [block + 1e-7 * part for block, part in zip(blocks, move)]
        np.testing.assert_allclose(tensor(moved), tensor(blocks), atol=1e-10)


@pytest.mark.parametrize(
    ("tensor", "rank", "sizes", "least", "constant"),
    [
        (border(2), 2, [2], 0, 1 / 48),
        ((1 + 2j) * border(2), 2, [2], 0, 1 / 48),
        (border(3), 3, [3], 0, 5 / 96),
        (np.random.default_rng(5).standard_normal((2, 2, 2)), 2, [2], 0.018393995806, 0.0600492),
        (PAIR, 4, [2], 0.002522830863, 0.0195350),
        surveyed(planted((5, 4, 4), (3,), 0.1, 2), 3, [3], 0.003396682480, 0.0746534),
        ("il2", 3, [2], 0.027919429321, 0.0128221),
        ("bus", 2, [2], 0.005343312010, 0.0137499),
        surveyed("elind", 3, [2], 0.083136011691, 0.0219154),
        surveyed("girls", 3, [2], 0.000482588093, 0.00186987),
        surveyed("ploeg_cs", 3, [3], 0.377501539484, 0.0550102),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_reference_limits_and_constants(request, tensor, rank, sizes, least, constant):
    if isinstance(tensor, str):
        is_shipped = tensor == "il2"
        tensor = tensorly_tensor("il2") if is_shipped else request.getfixturevalue("samples") / f"multiway/{tensor}.npy"
    a = cpa.analyze(tensor, rank, starts=4)
    assert (a.law.kind, a.law.exponent, list(map(len, a.law.groups)), a.rho) == ("power", 1, sizes, None)
    assert a.law.relative_error**2 / 2 == pytest.approx(least, abs=1e-11)
    assert a.law.constant == pytest.approx(constant, rel=1e-5)
    assert a.law_run.ratio == pytest.approx(1, abs=0.15)


def test_covid_diverges_from_one_start_and_only_seems_to_from_another():
    tensor = tensorly_tensor("covid")
    alarm, real = (cpa.analyze(tensor, swept(tensor, normal_start(tensor.shape, 3, seed), 1000)) for seed in (0, 1))
    assert (alarm.point, alarm.limit, alarm.relative_error) == ("minimum", None, pytest.approx(0.47144620, abs=1e-8))
    assert real.law.relative_error**2 / 2 == pytest.approx(0.110302716091, abs=1e-11)
    assert real.law.constant == pytest.approx(0.0132712, rel=1e-5)


def test_a_negative_multiplier_leads_on_to_a_minimum_that_looks_like_divergence(short_runs):
    rng = np.random.default_rng(0)
    blocks = [np.linalg.qr(rng.standard_normal((5, 2)))[0].T for _ in range(3)]
    distant, further = ([f.T for f in spread_out(blocks, ((0, 1),), [spread], 0)] for spread in (1e-3, 1e-7))
    tensor = reference.full(distant) + 1e-5 * rng.standard_normal((5, 5, 5))
    a = cpa.analyze(tensor, further)
    assert a.point == "minimum" and not a.diagnosis.diverging
    assert a.relative_error == pytest.approx(cpa.analyze(tensor, distant).relative_error, rel=1e-8)


@pytest.mark.parametrize(
    ("tensor", "rank", "base"),
    [
        (planted((7, 6, 5), (2, 2), 0.05, 3), 4, "als"),
        (planted((4, 5, 3, 4), (2, 1), 0.05, 3), 3, "als"),
        (reference.with_holes(PAIR, 0.1), 4, "als"),
        (reference.with_holes(border(2, 4), 0.1, 1), 2, "emals"),
    ],
)
def test_the_forecast_is_that_of_a_real_run(tensor, rank, base):
    a = cpa.analyze(tensor, rank, starts=2, base=base)
    assert a.law.kind == "power" and a.law_run.ratio == pytest.approx(1, abs=0.05)


def test_a_users_model_gets_a_forecast_of_its_excess_and_its_growth():
    early = swept(PAIR, cpa.fit(PAIR, 4, max_iter=6), 1000)
    a = cpa.analyze(PAIR, early)
    stage = a.limit.milestones[0]
    later = swept(PAIR, early, round(stage.sweeps))
    assert a.limit.on_course and a.limit.excess == pytest.approx(early.objective - a.law.relative_error**2 / 2)
    assert later.objective - a.law.relative_error**2 / 2 == pytest.approx(stage.excess, rel=0.1)
    norms = np.prod([np.linalg.norm(factor, axis=0) for factor in later.factors], axis=0)
    assert norms.max() == pytest.approx(stage.largest_norm, rel=0.1)
    rough = [factor + 0.01 * noise for factor, noise in zip(early.factors, normal_start(PAIR.shape, 4, 0))]
    limit = cpa.analyze(PAIR, rough).limit
    stage = limit.milestones[0]
    later = swept(PAIR, rough, round(stage.sweeps))
    assert not limit.on_course  # the law alone says nothing of it, but its own run does
    assert later.objective - limit.relative_error**2 / 2 == pytest.approx(stage.excess, rel=0.1)


def test_the_limit_model_is_kept_as_ordinary_models(pair, tmp_path):
    limit = pair.limit
    assert np.linalg.norm(PAIR - limit.model.full()) == pytest.approx(limit.relative_error, rel=1e-10)
    assert limit.relative_error < pair.relative_error and min(limit.multipliers) > 0
    ordinary = cpa.Model([factor[:, limit.components] for factor in pair.factors])
    np.testing.assert_allclose(limit.converging.full(), ordinary.full(), atol=1e-3)
    assert len(plots.plot_loadings(limit.converging).lines) == 2
    for runs in (False, True):  # the second report replaces the first
        pair.write_report(tmp_path, runs=runs)
    np.testing.assert_allclose(cpa.load_model(tmp_path / "limit-model.npz").full(), limit.model.full())
    assert json.loads((tmp_path / "analysis.json").read_text())["law"]["groups"] == [[0, 1]]
    assert plots.plot_runs(pair).get_xscale() == "log"
    assert pickle.loads(pickle.dumps(pair)).law.constant == pytest.approx(pair.law.constant)
    assert "ridge" in pair.next_step.command


@pytest.mark.parametrize("stored", [coo_array, lambda tensor: dask.array.from_array(tensor, (3, 5, 4))])
def test_the_law_does_not_depend_on_how_the_tensor_is_stored(pair, stored):
    assert cpa.analyze(stored(PAIR), pair.run, polish=False).law.constant == pytest.approx(pair.law.constant)


def test_where_no_law_is_derived_none_is_given(pair, short_runs):
    other = cpa.analyze(PAIR, pair.run, base="hals")
    assert (other.law.kind, other.law.relative_error) == ("unknown", pytest.approx(pair.law.relative_error))
    corner = np.zeros((4, 4, 4))
    corner[1:, 0, 0] = corner[0, 1:, 0] = corner[0, 0, 1:] = 1
    corner[1:, 1:, 1:], corner[0, 0, 0] = 0.1 * np.random.default_rng(0).standard_normal((3, 3, 3)), np.nan
    a = cpa.analyze(corner, 1, init="uniform", starts=1)
    assert a.law.kind == "unknown" and "missing entries" in a.verdict
    with pytest.raises(cpa.HypothesisError, match="power law"):
        a.law.iterations_to(1e-9, 1e-3)


def test_a_limit_strictly_within_the_constraints_has_the_same_law():
    tensor = np.tensordot(np.array([[1, 0.3], [1, -0.4], [2, 0.1]]), border(2), 1)
    free, held = (cpa.analyze(tensor, 2, nonnegative=modes, starts=2) for modes in (False, (0,)))
    assert held.law.constant == pytest.approx(free.law.constant) and held.law_run.ratio == pytest.approx(1, abs=0.05)


def test_a_limit_outside_the_constraints_gives_no_law(short_runs):
    tensor = np.tensordot(np.array([[1, 0.3], [1, -0.4], [-0.3, 0.1]]), border(2), 1)
    a = cpa.analyze(tensor, 2, nonnegative=(0,), starts=2)
    assert (a.law.kind, a.limit) == ("unknown", None)
    assert "strictly within the constraints" in a.verdict


@pytest.mark.parametrize("way", ["search", "one start", "given model"])
def test_the_limit_that_was_found_on_the_way_is_not_fitted_again(monkeypatch, way):
    if way == "given model":
        a = cpa.analyze(PAIR, swept(PAIR, cpa.fit(PAIR, 3, max_iter=6), 100))
    else:
        a = cpa.analyze(PAIR, 3, starts=2 if way == "search" else 1)
    monkeypatch.setattr(point, "limit_of", None)
    (group,) = a.law.groups
    cosines = np.prod([np.corrcoef(factor[:, list(group)].T)[0, 1] for factor in a.factors])
    assert cosines < -0.99


def test_the_law_of_als_is_not_given_for_another_order_of_the_modes(pair):
    law = cpa.analyze(PAIR, pair.run, base=reference.Reordered((0, 2, 1)), polish=False).law
    assert (law.kind, law.groups) == ("unknown", pair.law.groups)


def test_the_models_of_a_limit_remember_the_problem():
    weights = np.linspace(1, 1.2, PAIR.size).reshape(PAIR.shape)
    limit = cpa.analyze(PAIR, 3, weights=weights, starts=1).limit
    assert limit.model.metadata["weighted"] and limit.converging.metadata["weighted"]


def test_a_model_below_the_limit_is_not_on_course_for_it():
    posed = pose(PAIR, 4)
    local = Search(posed, 2).locate().local
    lower = cpa.fit(PAIR, 5)  # the simplest way below the limit is one more component
    assert lower.relative_error < 0.99 * local.limit.relative_error
    limit = local.regime.limit_model(posed, cpa.trajectory(PAIR, lower, sweeps=50))
    assert local.regime.law.constant > 0 and not limit.on_course and not limit.milestones
