"""The model type and its files."""

import json

import numpy as np
import pytest
import pyttb
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from cpanalysis.files import check_model_path, load_model
from cpanalysis.model import Model

ONES = np.ones((3, 2))
WEIGHTS = np.array([2.0, -3.0])


def weighted(model):
    return np.einsum("r,ir,jr,kr->ijk", WEIGHTS, *model.factors)


def cell(matrices):
    return np.fromiter(matrices, object, len(matrices))


def assert_same(first, second):
    for one, other in zip(first.factors, second.factors, strict=True):
        assert_array_equal(one, other, strict=True)
    assert (first.block_sizes, first.shared_modes) == (second.block_sizes, second.shared_modes)


def test_full_and_own_copies(model):
    assert (model.shape, model.rank) == ((4, 5, 6), 2)
    assert_allclose(model.full(), np.einsum("ir,jr,kr->ijk", *model.factors))
    assert not np.shares_memory(Model([ONES, ONES]).factors[0], ONES)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([ONES],), "at least two"),
        (([ONES, np.ones((3, 1))],), "mode 1 has 1 columns"),
        (([ONES, ONES, np.ones(3)],), r"mode 2 has shape \(3,\)"),
        (([ONES, [[1, 2], [3, np.nan]]],), r"mode 1 .* index \(1, 1\)"),
        (([ONES, [["a", "b"]]],), "mode 1 holds text"),
        (([ONES, ONES], (1, 2)), "add up"),
        (([ONES, ONES], (1.5, 0.5)), "integers"),
        (([ONES, ONES], (2,), (2,)), "modes from 0 to 1"),
        (([ONES, np.eye(2)], (2,), (1,)), "mode 1 is shared"),
        (([ONES, ONES], None, (1,)), "without block_sizes"),
    ],
)
def test_invalid_models(arguments, message):
    with pytest.raises(ValueError, match=message):
        Model(*arguments)


@pytest.mark.parametrize("name", ["m.npz", "m.MAT"])
def test_round_trip_keeps_everything(tmp_path, model, name):
    blocks = Model([model.factors[0] * 1j, np.ones((1, 2)), ONES], (2,), (2,), {"by": "Zoë", "error": np.nan})
    for original in (model, Model([np.ones((1, 1))] * 3), blocks):
        original.save(tmp_path / name)
        assert_same(load_model(tmp_path / name), original)
    assert load_model(tmp_path / name).metadata == {"by": "Zoë", "error": None}


@given(st.integers(1, 3), st.lists(st.integers(1, 3), min_size=2, max_size=4), st.data())
def test_text_is_exact_and_a_lost_word_is_refused(write, rank, shape, data):
    finite = st.floats(allow_nan=False, allow_infinity=False)
    model = Model([data.draw(arrays(float, (size, rank), elements=finite)) for size in shape])
    path = write("m.ktensor", "")
    model.save(path)
    assert_same(load_model(path), model)
    words = path.read_text().split()
    with pytest.raises(ValueError, match=r"cut off"):
        load_model(write("m.ktensor", " ".join(words[: data.draw(st.integers(1, len(words) - 1))])))


def test_text_refuses_what_it_cannot_hold(tmp_path):
    for model, kind in ((Model([ONES, 1j * ONES]), "complex"), (Model([ONES, ONES], (2,), (1,)), "block term")):
        with pytest.raises(ValueError, match=f"cannot hold a {kind} model"):
            model.save(tmp_path / "m.tns")
    assert not list(tmp_path.iterdir())


def test_text_travels_to_and_from_pyttb(tmp_path, model):
    model.save(tmp_path / "m.tns")
    assert_allclose(pyttb.import_data(str(tmp_path / "m.tns")).full().data, model.full())
    pyttb.export_data(pyttb.ktensor(model.factors, WEIGHTS), str(tmp_path / "m.tns"))
    assert_allclose(load_model(tmp_path / "m.tns").full(), weighted(model))


@pytest.mark.parametrize("extension", ["npz", "mat"])
def test_version_1_layout(tmp_path, extension):
    """Files in this layout exist, so this test may gain cases but never change."""
    factors = [np.array([[1.0, 2.0]]), np.array([[3.0, 3.0], [4.0, 4.0]])]
    layout = {"cpanalysis_model_version": 1, "block_sizes": [2], "shared_modes": [1], "metadata": '{"n": 7}'}
    layout |= {"factors": cell(factors)} if extension == "mat" else {"factor_0": factors[0], "factor_1": factors[1]}
    path = tmp_path / f"m.{extension}"
    save = scipy.io.savemat if extension == "mat" else lambda path, contents: np.savez(path, **contents)

    save(path, layout)
    model = load_model(path)
    assert_same(model, Model(factors, (2,), (1,)))
    assert model.metadata == {"n": 7}

    model.save(path)
    written = scipy.io.loadmat(path) if extension == "mat" else dict(np.load(path))
    assert {name for name in written if not name.startswith("__")} == set(layout)
    assert (written["cpanalysis_model_version"], json.loads(written["metadata"].item())) == (1, {"n": 7})

    save(path, layout | {"cpanalysis_model_version": 4})
    with pytest.raises(ValueError, match=r"version 4, which is newer.*upgrade"):
        load_model(path)


@pytest.mark.parametrize("name", ["m.npz", "m.mat"])
def test_cut_off_model_files(tmp_path, write, model, name):
    model.save(tmp_path / name)
    data = (tmp_path / name).read_bytes()
    for length in range(1, len(data), 23):
        with pytest.raises(ValueError, match=r"cut off|no array"):
            load_model(write(name, data[:length]))


def test_npz_files_that_users_saved(tmp_path, model):
    a, b, c = model.factors
    path = tmp_path / "m.npz"
    for arguments, keywords in [
        ((WEIGHTS, a, b, c), {}),
        ((), {"C": c, "A": a, "B": b, "weights": WEIGHTS, "rank": 2, "X": model.full()}),
        ((), {"time": a * WEIGHTS, "neuron": b, "trial": c}),
    ]:
        np.savez(path, *arguments, **keywords)
        assert_allclose(load_model(path).full(), weighted(model))
    np.savez(path, **{f"U{n}": np.ones((n, 2)) for n in sorted(range(1, 12), key=str)})
    assert load_model(path).shape == tuple(range(1, 12))
    np.savez(path, factors=[ONES] * 4)
    assert load_model(path).shape == (3, 3, 3, 3)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({"A": ONES, "B": ONES, "s": WEIGHTS}, "whether s should scale"),
        ({"A": ONES, "B": ONES, "weights": np.ones(3)}, "2 finite numbers"),
        ({"U1": ONES, "U2": ONES, "U4": ONES}, "gap"),
        ({"A": ONES, "B": ONES, "core": np.ones((2, 2))}, "Tucker"),
        ({"factors": cell([ONES, np.eye(2)])}, "pickled"),
        ({"X": np.ones((2, 2, 2))}, r"found X \(2 x 2 x 2\)"),
    ],
)
def test_doubtful_npz_files(tmp_path, contents, message):
    np.savez(tmp_path / "m.npz", **contents)
    with pytest.raises(ValueError, match=message):
        load_model(tmp_path / "m.npz")


def test_what_matlab_users_have(tmp_path, model, save_v73):
    fields = {"lambda": WEIGHTS[:, None], "u": cell(model.factors)}
    record = np.array([[tuple(fields.values())]], dtype=[(name, object) for name in fields])
    absorbed = cell([model.factors[0] * WEIGHTS, *model.factors[1:]])
    for contents in (
        {"M": scipy.io.matlab.MatlabObject(record, "ktensor"), "X": model.full()},
        {"M": fields},
        fields,
        {"Factors": absorbed, "it": 12},
        dict(zip("ABC", absorbed)),
    ):
        scipy.io.savemat(tmp_path / "m.mat", contents)
        assert_allclose(load_model(tmp_path / "m.mat").full(), weighted(model))
    assert_allclose(load_model(save_v73({"M": fields | {"u": [model.factors]}})).full(), weighted(model))

    scipy.io.savemat(tmp_path / "m.mat", {"M": fields, "U0": cell(model.factors)})
    with pytest.raises(ValueError, match="several models: M, U0"):
        load_model(tmp_path / "m.mat")
    assert_same(load_model(tmp_path / "m.mat", variable="U0"), model)


def test_check_model_path(tmp_path):
    check_model_path(tmp_path / "m.npz")
    for name, message in (("m.pkl", r"\.npz, \.mat"), ("absent/m.npz", "no folder")):
        with pytest.raises(ValueError, match=message):
            check_model_path(tmp_path / name)
    assert not list(tmp_path.iterdir())
