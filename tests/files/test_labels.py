"""Labels keep their spelling, travel with a model, and align it and a mask with a tensor."""

import csv
import pickle

import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cpanalysis as cpa
from cpanalysis.files import load, load_model, to_json
from cpanalysis.interop import as_model
from cpanalysis.report.accounts.fit import loading_files
from cpanalysis.tensor.posing import pose


def long_table(eems, **coords):
    return eems.assign_coords(coords).to_dataframe().to_csv()


@pytest.mark.parametrize(
    ("names", "in_json"),
    [
        (["001", "002", "010"], '["001","002","010"]'),
        (["1E1", "1E2", "2E1"], '["1E1","1E2","2E1"]'),
        (["1.1", "1.2", "1.10"], '["1.1","1.2","1.10"]'),
        (["1.9", "1.10", "1.11"], '["1.9","1.10","1.11"]'),
        (["1", "2", "10"], "[1,2,10]"),
        (["0.25", "0.50", "1.00"], "[0.25,0.5,1.0]"),
    ],
)
def test_spelling_is_kept(write, tmp_path, eems, names, in_json):
    assert_array_equal(tensor := load(write("t.csv", long_table(eems, sample=names))), eems)
    run = pickle.loads(pickle.dumps(cpa.fit(tensor, 1)))
    assert "".join(to_json(run.to_dict()["source"]["labels"][0]).split()) == in_json
    for name in ("m.npz", "m.mat"):
        run.save(tmp_path / name)
        model = load_model(tmp_path / name)
        assert (model.mode_names, model.labels) == (eems.dims, tensor.source.labels)
        assert list(map(str, model.labels[0])) == names


def test_spelling_in_the_loadings(write, tmp_path, eems):
    run = cpa.fit(write("t.csv", long_table(eems, sample=["001", "002", "010"])), 1)
    loading_files(run)["loadings.csv"](tmp_path / "loadings.csv")
    rows = csv.DictReader((tmp_path / "loadings.csv").read_text().splitlines())
    assert [row["label"] for row in rows][:4] == ["001", "002", "010", "300"]


def test_one_number_in_two_spellings_is_one_label(write, eems):
    text = long_table(eems, em=[300, 310.5, 320, 330]).replace("a,300.0", "a,300").replace("b,310.5", "b,310.50")
    assert_array_equal(load(write("t.csv", text)), eems)


def test_labels_that_nearly_coincide(write, eems):
    path = write("t.csv", long_table(eems).replace("b,300,", "b,300.03,").replace("c,300,", "c,299.99,"))
    assert "299.99 and 300, among others, nearly coincide" in load(path).source.describe()
    assert_array_equal(load(path, merge_within=0.033), eems)
    close = long_table(eems, em=[300, 300.03, 320, 330]).replace("a,330,250", "#,,")
    assert "coincide" not in load(write("t.csv", close)).source.describe()  # each sample has both
    assert load(write("t.csv", close), merge_within=0.033).shape == eems.shape


def test_an_empty_slice_is_named_and_an_option_drops_it(write, tmp_path, eems):
    eems[:, 1] = np.nan
    with pytest.raises(ValueError, match=r"em = 310: .*--drop-empty"):
        cpa.fit(path := write("t.csv", long_table(eems)), 1)
    with pytest.raises(ValueError, match=r"em = 310: .*dropna\('em'"):
        cpa.fit(eems, 1)
    assert_array_equal(tensor := load(path, drop_empty=True), eems.dropna("em"))
    assert tensor.source.labels[1] == (300, 320, 330) and "dropped the empty em = 310" in tensor.source.notes
    np.save(tmp_path / "t.npy", eems)
    assert load(tmp_path / "t.npy", drop_empty=True).source.labels == (None, (0, 2, 3), None)


def test_a_model_file_serves_a_table_in_another_order(write, tmp_path, eems):
    (run := cpa.fit(write("t.csv", long_table(eems)), 2)).save(tmp_path / "m.npz")
    again = cpa.fit(write("t.csv", long_table(eems[::-1])), init=tmp_path / "m.npz", max_iter=0)
    assert again.relative_error == pytest.approx(run.relative_error)
    assert "matched to the tensor by the labels of sample" in again.source.describe()


@given(st.permutations(range(3)), st.permutations(range(3)), st.permutations(range(3)), st.booleans())
def test_any_order_of_modes_and_slices(modes, rows, columns, named):
    rng = np.random.default_rng(0)
    labels = (("a", "b", "c"), (1, 2, 3), (7, 8, 9))
    model = cpa.Model(
        list(rng.random((3, 3, 2))), metadata={"nonnegative": [1]}, labels=labels, mode_names="ijk" * named
    )
    tensor = xarray.DataArray(model.full(), [(name, list(axis)) for name, axis in zip("ijk", labels)])
    mask = tensor.copy(data=np.arange(27).reshape(3, 3, 3) % 4 > 0)
    moved = tensor[rows, columns].transpose(*("ijk"[mode] for mode in modes))
    assert pose(moved, None, model).init.metadata == {"nonnegative": [modes.index(1)]}
    run = cpa.fit(moved.where(mask[rows, columns], 99), init=model, mask=mask, max_iter=0)
    assert run.relative_error < 1e-7
    assert_allclose(run.model.full(), moved)


def test_labels_that_do_not_match(eems):
    run = cpa.fit(eems, 1)
    assert cpa.fit(eems[1:], init=run).model.labels[0] == ("b", "c")
    assert "matched by position" in cpa.fit(eems.assign_coords(sample=list("xyz")), init=run).source.describe()
    with pytest.raises(ValueError, match=r"nothing for sample = d.*by position"):
        cpa.fit(eems.assign_coords(sample=list("bcd")), init=run)
    assert as_model(run.model.to_xarray()).labels == run.model.labels
    with pytest.raises(ValueError, match="mode 0 has 2 labels, but its factor has 3 rows"):
        cpa.Model(run.factors, labels=(("a", "b"), None, None))
