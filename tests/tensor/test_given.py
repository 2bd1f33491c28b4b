"""A model that the user gave: its order holds, x* is the end of its own run, and a better minimum is handed over."""

import pickle

import numpy as np
import pytest

import cpanalysis as cpa
import reference
from cpanalysis.tensor import search as searching
from cpanalysis.tensor.posing import pose, start_point
from cpanalysis.tensor.search import Search
from cpsolvers.engine import regrown
from reference import tensorly_tensor

SHAPE = (6, 5, 4)
PLANTED = cpa.gallery.random_cp(SHAPE, 3, noise=0.05, seed=1)


def congruences(first, second):
    """The cosines between the columns of the same number, with a row for each mode."""
    norms = [np.linalg.norm(one, axis=0) * np.linalg.norm(other, axis=0) for one, other in zip(first, second)]
    return np.array([np.vecdot(one, other, axis=0) for one, other in zip(first, second)]).real / norms


def shuffled(factors, order, signs=1):
    """The same model, with its columns in another order and turned over in the last two modes."""
    return [factor[:, order] * (signs if mode else 1) for mode, factor in enumerate(factors)]


def fitted_by_tensorly(tensor, rank, *, nonnegative=False, **options):
    from tensorly import decomposition

    if np.isnan(tensor).any():
        options["mask"] = 1.0 * ~np.isnan(tensor)
    method = decomposition.non_negative_parafac if nonnegative else decomposition.parafac
    return tensor, method(np.nan_to_num(tensor), rank, random_state=0, **options)


# The order.


@pytest.mark.parametrize(
    ("tensor", "options"),
    [
        (PLANTED, {}),
        (PLANTED, {"ridge": 1e-3}),
        (PLANTED + 1j * np.roll(PLANTED, 1, axis=0), {}),
        (np.abs(PLANTED), {"nonnegative": True}),
    ],
)
@pytest.mark.parametrize("seed", range(2))
def test_permuting_the_given_columns_permutes_every_result(tmp_path, tensor, options, seed):
    rng = np.random.default_rng(seed)
    given = cpa.fit(tensor, 3, "als", seed=seed, max_iter=30, **options).factors
    order = np.roll(np.arange(3), 1 + seed)
    signs = 1 if "nonnegative" in options else rng.choice([-1, 1], 3)

    def results(factors):
        options.setdefault("nonnegative", False)
        kept = []
        run = cpa.fit(
            tensor, None, "als", factors, max_iter=3, checkpoint=kept.append, checkpoint_every=1e-9, **options
        )
        a = cpa.analyze(tensor, factors, starts=1, **options)
        a.model.save(tmp_path / "model.npz")
        return run, kept[-1], a, a.trajectory.model_after(2), cpa.load_model(tmp_path / "model.npz")

    for plain, permuted in zip(results(given), results(shuffled(given, order, signs))):
        for expected, found in zip(shuffled(plain.factors, order, signs), permuted.factors):
            np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("rank", [3, cpa.BlockTerms((2, 2))])
@pytest.mark.parametrize("entry", [cpa.analyze, lambda tensor, model: cpa.fit(tensor, init=model)])
def test_a_converged_model_comes_back_as_it_was_given(rank, entry):
    run = cpa.fit(cpa.gallery.block_terms((6, 6, 3), (2, 2), noise=0.01) if rank != 3 else PLANTED, rank, tol=1e-13)
    tensor = run.model.full()
    factors = shuffled(run.factors, np.arange(run.model.rank)[::-1], -1)
    given = cpa.Model(factors, run.model.block_sizes, run.model.shared_modes)
    for found, expected in zip(entry(tensor, given).factors, factors):
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("place", range(3))
def test_the_groups_of_a_limit_are_the_given_columns(monkeypatch, place):
    monkeypatch.setattr(searching, "BUDGET", 0.01)
    tensor = np.zeros((3, 3, 3))
    tensor[0, 0, 1] = tensor[0, 1, 0] = tensor[1, 0, 0] = tensor[2, 2, 2] = 1
    near = np.array([[1.0, 1.0, 0.0], [0.2, -0.2, 0.0], [0.0, 0.0, 1.0]])
    given = shuffled([near * [2.5, -2.5, 1], near, near], np.roll(np.arange(3), place + 1))
    law = cpa.analyze(tensor, given, starts=1, nonnegative=False).law
    assert law.groups == (tuple(sorted({0, 1, 2} - {place})),)


def test_a_fit_from_a_rank_is_sorted():
    for result in (cpa.fit(PLANTED, 3), cpa.analyze(PLANTED, 3, starts=2)):
        assert (np.diff(np.linalg.norm(result.factors[0], axis=0)) < 0).all()


def test_a_regrown_component_keeps_its_place():
    tensor = reference.full([np.diag([1.0, 0.7, 0.4]), np.eye(3), np.eye(3)])
    run = cpa.fit(tensor, 3)
    point = start_point(pose(tensor, 3).problem, run.model, 0)
    again = regrown(point, 1, np.random.default_rng(0))
    assert cpa.match(run, [factor.T for factor in again.factors]).order == [0, 1, 2]


def test_the_users_columns_of_covid_diverge_and_a_better_minimum_exists():
    tensor, model = fitted_by_tensorly(tensorly_tensor("covid"), 4)
    a = cpa.analyze(tensor, model)
    assert a.law.groups == a.limit.groups == ((0, 2),) and a.limit.components == (1, 3)
    assert a.diagnosis.diverging == (0, 2) and a.diagnosis.given.is_run_end
    assert congruences([f[:, [0]] for f in a.factors], [f[:, [2]] for f in a.factors]).prod() < -0.99
    assert a.better.relative_error < a.limit.relative_error and [minimum.run for minimum in a.minima] == [a.better]


# The end of the model's own run.


@pytest.mark.parametrize("seed", [2, 5, 9])
def test_x_star_is_where_als_goes_and_not_where_newton_steps_do(seed):
    tensor = np.random.default_rng(0).standard_normal((7, 7, 7))
    given = cpa.fit(tensor, 2, "als", seed=seed, max_iter=1)
    real = cpa.fit(tensor, None, "als", given, tol=1e-12)
    search = Search(pose(tensor, None, given)).locate()
    assert search.given.is_run_end and not search.given.converged
    np.testing.assert_allclose(congruences(search.run.factors, real.factors), 1, atol=1e-9)

    jumped = Search(pose(tensor, None, given), follows=False).locate().run
    assert abs(jumped.relative_error - real.relative_error) > 1e-3
    if jumped.relative_error < real.relative_error:
        assert search.better.relative_error <= jumped.relative_error + 1e-12


@pytest.fixture
def followed(monkeypatch):
    """The problems whose runs have been followed."""
    problems = []
    follow_run = searching.follow_run

    def counted(posed, *arguments, **options):
        problems.append(posed)
        return follow_run(posed, *arguments, **options)

    monkeypatch.setattr(searching, "follow_run", counted)
    return problems


def test_a_converged_model_is_not_followed(followed):
    search = Search(pose(PLANTED, None, cpa.fit(PLANTED, 3))).locate()
    assert search.given.converged and search.given.is_run_end and search.run.iterations <= 2
    assert not followed and search.spent < 0.02


@pytest.mark.parametrize("options", [{"polish": False}, {"max_iter": 0}])
def test_a_model_that_is_not_to_be_polished_stays_where_it_is(followed, options):
    given = cpa.fit(PLANTED, 3, "als", max_iter=2)
    a = cpa.analyze(PLANTED, given, **options)
    assert a.relative_error == pytest.approx(given.relative_error) and a.rho is None
    assert a.better is None and not followed and not a._search.given.is_run_end


@pytest.mark.parametrize(("floor", "is_bounded"), [(-0.4, True), (0.5, False)])
def test_a_model_that_looks_nonnegative_is_followed_once(followed, floor, is_bounded):
    rng = np.random.default_rng(0)
    factors = [floor + rng.random((size, 2)) for size in SHAPE]
    model = cpa.Model([np.maximum(factor, 0) + 0.02 * rng.random(factor.shape) for factor in factors])
    search = Search(pose(reference.full(factors), None, model, is_a_fit=True), 1).locate()
    assert [bool(posed.problem.constraints.nonnegative) for posed in followed] == [is_bounded]
    assert search.given.looks_nonnegative == bool(search.run.nonnegative) == is_bounded


def test_polishing_from_a_short_horizon_is_not_called_the_end_of_the_run(monkeypatch):
    monkeypatch.setattr(searching, "BUDGET", 1e-9)
    tensor = cpa.gallery.collinear((8, 7, 6), 3, c=0.9)
    search = Search(pose(tensor, None, cpa.fit(tensor, 3, "als", max_iter=1)), 1).locate()
    assert search.run.status == "converged" and not search.given.is_run_end and not search.leads_to_result


# A better minimum.


def two_entries():
    """A tensor with three minima at rank 2, and the worst of them with its weaker component first."""
    tensor = reference.full([np.diag([1.0, 0.9, 0.8]), np.eye(3), np.eye(3)])
    return tensor, [np.eye(3)[:, [2, 1]] + 0.01] * 3


def test_a_better_minimum_is_sought_once_and_handed_over_in_the_given_order():
    tensor, given = two_entries()
    search = Search(pose(tensor, None, given, {"nonnegative": False})).locate()
    assert "_alternative" not in vars(search)
    better = search.better
    assert better is search.better and better.gradient_norm <= 1e-13
    np.testing.assert_allclose(np.abs(better.factors[0]), np.eye(3)[:, [0, 1]] * [1, 0.9 ** (1 / 3)], atol=1e-9)
    assert search.better_match.order == [0, 1] and (search.better_match.congruence > 0.99).tolist() == [False, True]
    assert [minimum.run for minimum in search.minima] == [better, search.run]
    assert search.better_tally.agreed == search.minima[0].count and search.tally.starts == 1


def test_the_best_minimum_has_no_better():
    search = Search(pose(PLANTED, None, cpa.fit(PLANTED, 3))).locate()
    assert search.better is search.better_match is None and search.better_tally.agreed > 1
    assert [minimum.run for minimum in search.minima] == [search.run]


@pytest.mark.parametrize("is_known", [False, True])
def test_a_pickled_analysis_has_the_better_minimum_in_the_given_order(is_known):
    a = cpa.analyze(*two_entries(), nonnegative=False)
    if is_known:
        assert a.better is not None
    b = pickle.loads(pickle.dumps(a))
    assert ("_alternative" in vars(b._search)) == is_known
    np.testing.assert_allclose(b.better.factors, a.better.factors, atol=1e-9)


def test_nonnegative_il2_at_rank_5_has_both_minima():
    a = cpa.analyze(*fitted_by_tensorly(tensorly_tensor("il2"), 5, nonnegative=True, init="random"))
    assert [minimum.relative_error for minimum in a.minima] == pytest.approx([0.20298, 0.20624], abs=1e-5)
    assert a.better.nonnegative == (0, 1, 2, 3)


@pytest.mark.survey
@pytest.mark.filterwarnings("ignore:Trying to compute SVD")
def test_nonnegative_il2_at_rank_12_has_a_minimum_below_what_a_ridge_gives():
    a = cpa.analyze(*fitted_by_tensorly(tensorly_tensor("il2"), 12, nonnegative=True))
    assert a.better.status == "converged" and a.better.relative_error < 0.13121
    assert a.minima[0].run is a.better


def test_a_minimum_is_found_beside_a_run_that_has_no_known_end(monkeypatch):
    monkeypatch.setattr(searching, "BUDGET", 1e-9)
    tensor = cpa.gallery.collinear((8, 7, 6), 3, c=0.9)
    search = Search(pose(tensor, None, cpa.fit(tensor, 3, "als", max_iter=200)), max_iter=1).locate()
    assert search.run.status == "max_iter" and not search.is_cut_short
    assert search.better.status == "converged" and [minimum.run for minimum in search.minima] == [search.better]
