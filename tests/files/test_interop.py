"""Arrays and models from the real TensorLy, pyttb, xarray, Dask, Zarr and h5py."""

from types import SimpleNamespace

import dask.array
import h5py
import numpy as np
import pytest
import pyttb
import tensorly
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from tensorly.decomposition import parafac

from cpanalysis.files import load
from cpanalysis.interop import as_array, as_model
from cpanalysis.model import Model


def test_weights_are_absorbed_and_inputs_unchanged(model):
    weights, before = np.array([2.0, -3.0]), [factor.copy() for factor in model.factors]
    expected = np.einsum("r,ir,jr,kr->ijk", weights, *before)
    for foreign in (
        (weights, model.factors),
        ([2, -3], [factor.tolist() for factor in model.factors]),
        tensorly.cp_tensor.CPTensor((weights, model.factors)),
        pyttb.ktensor(model.factors, weights),
    ):
        for _ in range(2):
            assert_allclose(as_model(foreign).full(), expected)
    assert all(map(np.array_equal, model.factors, before))


def test_other_forms_of_a_model(tmp_path, model):
    model.save(tmp_path / "m.npz")
    assert as_model(model) is model and as_model(SimpleNamespace(model=model)) is model
    for form in (model.factors, tuple(model.factors), (None, model.factors), tmp_path / "m.npz"):
        assert_array_equal(as_model(form).full(), model.full())
    assert as_model([[[1, 2]], [[3, 4], [5, 6]]]).shape == (1, 2)


def test_the_whole_result_of_another_solver(model):
    results = (
        pyttb.cp_als(pyttb.tensor(model.full()), 2, init=model.to_pyttb(), maxiters=2, printitn=0),
        parafac(model.full(), 2, 2, model.to_tensorly(), return_errors=True),
    )
    for result in results:
        assert_allclose(as_model(result).full(), model.full(), atol=1e-10)


def test_masked_chunks_that_dask_does_not_declare(cube):
    lazy = dask.array.from_array(cube, chunks=2).map_blocks(lambda c: np.ma.masked_greater(c, 2), meta=cube)
    assert_array_equal(as_array(lazy)[0].compute(), np.where(cube > 2, np.nan, cube))


def test_models_are_given_back(model):
    assert_allclose(tensorly.cp_to_tensor(model.to_tensorly()), model.full())
    assert_allclose(model.to_pyttb().full().data, model.full())
    turned = Model([1j * model.factors[0], *model.factors[1:]])
    assert_allclose(tensorly.cp_to_tensor(turned.to_tensorly()), 1j * model.full())
    with pytest.raises(ValueError, match="complex"):
        turned.to_pyttb()


def test_labels_travel_through_xarray(cube):
    days = np.array(["2024-01-01", "2024-01-02"], "datetime64[ns]")
    labelled = xarray.DataArray(cube, dims=("day", "nm", "component"), coords={"day": days, "nm": [1, 2, 4]})
    array, source = as_array(labelled)
    assert np.shares_memory(array, cube)
    assert source.labels == (("2024-01-01", "2024-01-02"), (1.0, 2.0, 4.0), None)
    model = Model([np.ones((size, 2)) for size in cube.shape], (2,), (0,), {"method": "als"})
    dataset = model.to_xarray(source)
    assert dataset["factor_1"].sel(nm=4).shape == (2,)
    back = as_model(dataset.transpose("component", ...))
    assert (back.shape, back.block_sizes, back.shared_modes, back.metadata) == (cube.shape, (2,), (0,), model.metadata)
    with pytest.raises(ValueError, match="source has shape"):
        Model(model.factors[:2]).to_xarray(source)


def test_things_that_are_not_cp_models(model):
    tucker = tensorly.tucker_tensor.TuckerTensor((np.ones((2, 2, 2)), model.factors))
    for thing, message in ((tucker, "Tucker"), (3, "type int"), (([1, 2, 3], model.factors), "weights")):
        with pytest.raises(ValueError, match=message):
            as_model(thing)


def test_double_arrays_are_neither_copied_nor_scanned(tmp_path, cube):
    endless = np.broadcast_to(np.inf, (10**5,) * 3)
    for array in (cube, cube.T[::2], cube + 1j, endless):
        assert as_array(array)[0] is array
    np.save(tmp_path / "t.npy", cube)
    tensor = load(tmp_path / "t.npy")
    array, source = as_array(tensor)
    assert type(array) is np.ndarray and np.shares_memory(array, tensor)
    assert source is tensor.source and as_array(tmp_path / "t.npy")[1] == source


def test_conversions(tmp_path, cube):
    dense = pyttb.tensor(cube)
    with h5py.File(tmp_path / "t.h5", "w") as file:
        stored = file.create_dataset("X", data=cube, dtype="f4")
        for form in (
            cube.tolist(),
            cube.astype("f4"),
            cube.astype(object),
            dense,
            dense.to_sptensor(),
            zarr.array(cube),
            stored,
        ):
            assert_array_equal(as_array(form)[0], cube, strict=True)
    assert as_array(np.full((2, 2), 200, np.uint8))[0].sum() == 800
    assert not as_array(pyttb.sptensor(shape=(2, 2, 2)))[0].any()


@pytest.mark.parametrize("hidden", [np.inf, 7, 1j, None])
def test_values_under_a_mask_change_nothing(cube, hidden):
    data = np.where(cube > 2, hidden, cube)
    masked = np.ma.array(data.copy(), mask=cube > 2)
    for form in (masked, list(masked)):
        assert_array_equal(as_array(form)[0], np.where(cube > 2, np.nan, cube))
    assert_array_equal(masked.data, data)


def test_dask_stays_lazy(cube):
    lazy = dask.array.from_array(cube, chunks=2)
    unread = lazy.map_blocks(lambda chunk: pytest.fail("a chunk was computed"), meta=cube)
    assert as_array(unread)[0].chunks == as_array(xarray.DataArray(unread))[0].chunks == lazy.chunks
    assert_array_equal(as_array(lazy.astype("f4"))[0].compute(), cube, strict=True)
    assert np.isnan(as_array(dask.array.ma.masked_greater(lazy, 2))[0].compute()).sum() == 8


@pytest.mark.parametrize(
    ("thing", "message"),
    [
        ([[1, 2], [3, "four"]], r"index \(1, 1\) is text"),
        ([[1, None], [3, 4]], r"index \(0, 1\) is None"),
        ([[1, 2], [3]], "same length"),
        ([[10**400, 1]], "does not fit"),
        ([], "empty"),
        ({"X": 1}, "type dict"),
        (Model([np.eye(2)] * 3), "is a model"),
        (xarray.Dataset({"X": ("i", [1])}), "pass one of"),
    ],
)
def test_things_that_are_not_tensors(thing, message):
    with pytest.raises(ValueError, match=message):
        as_array(thing)
