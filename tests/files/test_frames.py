"""Data frames, Parquet and Feather."""

import numpy as np
import pandas as pd
import pyarrow
import pytest
from numpy.testing import assert_array_equal

import cpanalysis as cpa
from cpanalysis.files import load

FORMS = {
    "long": lambda series: series.reset_index(),
    "indexed": lambda series: series.to_frame(),
    "shuffled": lambda series: series.reset_index().sample(frac=1, random_state=0).sort_values("sample"),
    "categories": lambda series: series.reset_index().astype({"sample": pd.CategoricalDtype(list("xabc")), "em": "f4"}),
    "values first": lambda series: series.reset_index()[["signal", "sample", "em", "ex"]],
    "wide": lambda series: series.unstack().rename(columns=str),
    "wide without index": lambda series: series.unstack().rename(columns=str).reset_index(),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_same_tensor(tmp_path, eems, form):
    frame = FORMS[form](eems.to_series())
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_feather(tmp_path / "t.feather")
    for thing in (frame, *tmp_path.iterdir()):
        assert_array_equal(tensor := load(thing), eems)
        assert tensor.source.labels == tuple(tuple(eems[name].values) for name in eems.dims)
        assert tensor.source.mode_names[:2] == ("sample", "em")


def test_fit_takes_a_long_frame_for_the_tensor_that_it_is(eems):
    numbered = eems.assign_coords(sample=[1, 2, 3]).to_series()
    for thing in (numbered, numbered.reset_index(), pyarrow.table(numbered.reset_index())):
        assert cpa.fit(thing, 1).model.shape == eems.shape


def test_a_frame_that_is_a_matrix_stays_one(eems):
    counts = np.random.default_rng(0).integers(0, 3, (30, 4))
    for frame in (eems[0].to_pandas(), pd.DataFrame(counts), pd.DataFrame(eems[0].values, columns=list("vwxyz"))):
        assert_array_equal(load(frame), frame)
    assert load(eems[0].to_pandas()).source.mode_names == ("em", "ex")


def test_missing_and_complex_values(eems):
    frame = eems.to_dataframe().astype("Float64")
    frame.iloc[0] = pd.NA
    assert load(frame).source.missing == 1
    assert_array_equal(load((eems * 1j + 1).to_series()), eems * 1j + 1)


def test_refusals(eems):
    long = eems.to_dataframe().reset_index()
    for frame, message in [
        (pd.concat([long, long[:1]], ignore_index=True), "row 1 and row 61"),
        (long.assign(em=long.em.where(long.index != 4)), "row 5 has no label in 'em'"),
        (long[:0], "empty"),
        (eems.to_series().unstack([1, 2]), "several levels"),
    ]:
        with pytest.raises(ValueError, match=message):
            load(frame)
