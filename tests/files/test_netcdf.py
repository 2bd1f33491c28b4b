"""netCDF and its conventions."""

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cpanalysis.files import load
from cpanalysis.interop import as_array


def save(path, values, dtype, format="NETCDF4", skip_first=False, **attributes):
    with netCDF4.Dataset(path, "w", format=format) as file:
        variable = file.createVariable("X", dtype, [file.createDimension(*d) for d in zip("ijk", values.shape)])
        variable[int(skip_first) :] = values[int(skip_first) :]
        variable.setncatts(attributes)
    return path


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_entries_that_were_never_written_are_missing(tmp_path, cube, format):
    path = save(tmp_path / "t.nc", cube, "f8", format, skip_first=True)
    cube[0] = np.nan
    assert_array_equal(load(path), cube)
    assert_array_equal(load(path, lazy=True).compute(), cube)
    with netCDF4.Dataset(path) as file:
        array, source = as_array(file["X"])
    assert_array_equal(array, cube)
    assert (source.missing, source.mode_names) == (12, ("i", "j", "k"))


@pytest.mark.parametrize(
    ("dtype", "stored", "attributes", "expected"),
    [
        ("f8", -999, {"valid_range": [0.0, 10.0]}, np.nan),
        ("f4", 11, {"valid_max": np.float32(10)}, np.nan),
        ("i1", -56, {"_Unsigned": "true"}, 200),
        ("u1", 255, {}, 255),
        ("i2", 3, {"scale_factor": 0.5, "add_offset": 1.0}, 2.5),
    ],
)
def test_conventions_hold_in_netcdf_and_in_plain_hdf5(tmp_path, dtype, stored, attributes, expected):
    values = np.full((2, 2, 2), stored, dtype)
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file.create_dataset("X", data=values).attrs.update(attributes)
    for path in (save(tmp_path / "t.nc", values, dtype, **attributes), tmp_path / "t.h5"):
        assert_array_equal(load(path), np.full((2, 2, 2), expected))


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_64BIT"])
def test_files_written_by_xarray(tmp_path, eems, format):
    eems.assign_coords(em=pd.date_range("2024-01-31", periods=4, freq="12h")).to_netcdf(
        tmp_path / "t.nc", format=format
    )
    assert_array_equal(tensor := load(tmp_path / "t.nc"), eems)
    dates = ("2024-01-31", "2024-01-31T12:00", "2024-02-01", "2024-02-01T12:00")
    assert (tensor.source.mode_names, tensor.source.labels[:2]) == (eems.dims, (("a", "b", "c"), dates))


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_cut_off_files_are_refused(tmp_path, write, cube, format):
    data = save(tmp_path / "t.nc", cube, "f8", format).read_bytes()
    most = cube.nbytes if format == "NETCDF3_64BIT_DATA" else len(data)  # whose header has no known size
    for length in np.linspace(40, most - 8, 9).astype(int):
        with pytest.raises(ValueError, match=r"cut off|no array"):
            load(write("cut.nc", data[:length]))
