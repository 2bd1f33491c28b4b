"""`match` against brute force on the full tensors of the components."""

import json
import pickle
from itertools import permutations

import numpy as np
import pytest

import cpanalysis as cpa
from cpanalysis.tensor.matching import aligned_point, congruence_in_place, pairing
from cpanalysis.tensor.posing import pose, start_point

SHAPE = (6, 5, 4)


def drawn(seed, rank, shape=SHAPE, kind=float):
    rng = np.random.default_rng(seed)
    factors = [rng.standard_normal((size, rank)) for size in shape]
    return [factor + 1j * rng.standard_normal(factor.shape) for factor in factors] if kind is complex else factors


def disguised(factors, order, seed):
    """The same tensor, with its components in this order and with other scales, signs and phases."""
    kind = complex if np.iscomplexobj(factors[0]) else float
    scales = drawn(seed, len(order), (1,) * (len(factors) - 1), kind)
    scales.append(1 / np.prod(scales, axis=0))
    return [factor[:, order] * scale for factor, scale in zip(factors, scales)]


def cosine(first, second):
    return abs(np.vdot(first, second)) / np.linalg.norm(first) / np.linalg.norm(second)


def term(factors, columns):
    return cpa.Model([factor[:, columns] for factor in factors]).full()


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("shape", [(6, 5), SHAPE, (4, 3, 5, 3)])
def test_a_disguised_model_is_recognised_and_its_signs_are_restored(shape, kind):
    first = drawn(0, 4, shape, kind)
    second = disguised(first, [2, 0, 3, 1], 1)
    found = cpa.match(first, second)
    assert found.order == [1, 3, 0, 2]
    assert found.congruence == pytest.approx(1)
    assert found.aligned.full() == pytest.approx(cpa.Model(second).full())
    for ours, theirs in zip(first, found.aligned.factors):
        ratios = theirs / ours
        assert ratios == pytest.approx(np.broadcast_to(abs(ratios[0]), ratios.shape))


@pytest.mark.parametrize("seed", range(5))
def test_the_pairs_are_the_best_of_all(seed):
    first, second = ([abs(factor) for factor in drawn(2 * seed + n, 4)] for n in (0, 1))
    cosines = np.array([[cosine(term(first, [r]), term(second, [s])) for s in range(4)] for r in range(4)])
    best = max(permutations(range(4)), key=lambda order: cosines[range(4), order].sum())
    found = cpa.match(first, second)
    assert found.order == list(best)
    assert found.congruence == pytest.approx(cosines[range(4), best])


def test_diverging_components_are_told_apart_by_their_signs():
    base, change = drawn(0, 1), drawn(1, 1)
    first = [np.hstack([one + 0.01 * other, one]) for one, other in zip(base, change)]
    second = [factor[:, ::-1].copy() for factor in first]
    for factors in (first, second):
        factors[0][:, 1] *= -1
    assert cpa.match(first, second).order == [0, 1]


def test_an_opposite_component_is_found_and_stays_opposite():
    first = drawn(0, 3)
    second = [-first[0], *first[1:]]
    found = cpa.match(first, second)
    assert found.order == [0, 1, 2] and found.congruence == pytest.approx(1)
    assert found.aligned.full() == pytest.approx(-cpa.Model(first).full())


def test_unequal_ranks():
    large = drawn(0, 4)
    small = [factor[:, [3, 1]] for factor in large]
    found = cpa.match(large, small)
    assert found.order == [None, 1, None, 0] and found.congruence == pytest.approx([0, 1, 0, 1])
    assert found.aligned.factors[1] == pytest.approx(large[1] * [0, 1, 0, 1])
    found = cpa.match(small, large)
    assert found.order == [3, 1]
    assert found.aligned.factors[1] == pytest.approx(large[1][:, [3, 1, 0, 2]])


def test_zero_components_and_extreme_scales():
    first = drawn(0, 3)
    first[1][:, 1] = 0
    assert cpa.match(first, [1e200 * factor for factor in first]).congruence == pytest.approx(1)
    assert cpa.match(first, [1e-200 * factor for factor in drawn(0, 3)]).congruence == pytest.approx([1, 0, 1])


def block_terms(seed, sizes):
    factors = drawn(seed, sum(sizes))
    factors[2] = np.repeat(factors[2][:, : len(sizes)], sizes, axis=1)
    return cpa.Model(factors, sizes, (2,))


def test_block_terms_are_compared_whole():
    first = block_terms(0, (2, 1))
    mixing = np.array([[0, 1.0, 2], [0, 3, -1], [1, 0, 0]])
    a, b, c = first.factors
    second = cpa.Model([-a @ mixing, b @ np.linalg.inv(mixing).T, -c[:, [2, 0, 1]]], (1, 2), (2,))
    found = cpa.match(first, second)
    assert found.order == [1, 0] and found.congruence == pytest.approx(1)
    assert found.aligned.block_sizes == (2, 1) and found.aligned.factors[2] == pytest.approx(c)
    assert found.aligned.full() == pytest.approx(first.full())

    other = block_terms(1, (3,))
    cosines = [cosine(term(first.factors, columns), other.full()) for columns in ([0, 1], [2])]
    assert cpa.match(other, first).congruence == pytest.approx([max(cosines)])


def test_labels_decide_the_order_of_modes_and_slices():
    factors = drawn(0, 2, (3, 3, 2))
    first = cpa.Model(factors, mode_names=("who", "what", "when"), labels=(tuple("abc"), tuple("xyz"), None))
    moved = [factors[1], factors[0][::-1], factors[2]]
    second = cpa.Model(moved, mode_names=("what", "who", "when"), labels=(tuple("xyz"), tuple("cba"), None))
    found = cpa.match(first, second)
    assert found.congruence == pytest.approx(1) and len(found.notes) == 2
    assert (found.aligned.mode_names, found.aligned.labels) == (first.mode_names, first.labels)
    assert found.aligned.full() == pytest.approx(first.full())

    others = cpa.Model(factors, mode_names=first.mode_names, labels=(tuple("abd"), tuple("xyz"), None))
    with pytest.raises(ValueError, match="second model has nothing for who = c"):
        cpa.match(first, others)
    assert cpa.match(first, others, modes=[1, 2]).aligned.labels[0] == tuple("abd")


def test_models_of_different_samples_are_compared_in_the_other_modes():
    first = drawn(0, 3)
    second = [drawn(1, 3, (9,))[0], -first[1][:, ::-1], first[2][:, ::-1]]
    with pytest.raises(ValueError, match=r"size of mode 0.*`modes`"):
        cpa.match(first, second)
    found = cpa.match(first, second, modes=(1, 2))
    assert found.order == [2, 1, 0] and found.congruence == pytest.approx(1)
    assert found.aligned.factors[1] == pytest.approx(first[1])
    assert found.aligned.full() == pytest.approx(cpa.Model(second).full())


def test_a_nonnegative_model_stays_nonnegative():
    run = cpa.fit(cpa.gallery.random_cp(SHAPE, 2, entries="positive"), 2, nonnegative=True)
    found = cpa.match([-run.factors[0], -run.factors[1], run.factors[2]], run)
    assert min(factor.min() for factor in found.aligned.factors) >= 0


def test_every_form_of_model_is_taken(tmp_path):
    model = cpa.Model(drawn(0, 2))
    model.save(tmp_path / "model.npz")
    for form in (model.factors, ([2.0, -3.0], model.factors), tmp_path / "model.npz"):
        assert cpa.match(form, model).congruence == pytest.approx(1)
    found = pickle.loads(pickle.dumps(cpa.match(model, model)))
    assert json.loads(json.dumps(found.to_dict()))["order"] == [0, 1]


@pytest.mark.parametrize(
    ("second", "modes", "message"),
    [
        (drawn(0, 2, (6, 5)), None, "the second has 2"),
        (drawn(0, 2), [], "at least one mode"),
        (drawn(0, 2), 3, "modes must be"),
        (block_terms(0, (2,)), [1, 2], "must include mode 0"),
        (3, None, "is not a model"),
    ],
)
def test_bad_input(second, modes, message):
    with pytest.raises(ValueError, match=message):
        cpa.match(drawn(0, 2), second, modes)


@pytest.mark.parametrize("sizes", [None, (2, 1, 2)])
def test_points_are_matched_as_models_are(sizes):
    models = [block_terms(seed, sizes) if sizes else cpa.Model(drawn(seed, 4)) for seed in (0, 1)]
    problem = pose(models[0].full(), None, models[0]).problem
    first, second = (start_point(problem, model, 0) for model in models)
    found = cpa.match(*models)
    assert pairing(first, second).order == found.order
    aligned = aligned_point(first, second)
    assert aligned.f == pytest.approx(second.f)
    if sizes is None:
        assert congruence_in_place(first, aligned) == pytest.approx(found.congruence)
