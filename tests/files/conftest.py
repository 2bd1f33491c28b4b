"""Small tensors, models and files for the tests of the file layer."""

import warnings

import h5py
import numpy as np
import pytest
import xarray

from cpanalysis.files import ReadingWarning
from cpanalysis.model import Model


@pytest.fixture(autouse=True)
def _quiet():
    """Many files here are odd on purpose. The tests that are about the warning ask for it."""
    warnings.simplefilter("ignore", ReadingWarning)


@pytest.fixture
def cube():
    """A tensor whose sizes and entries all differ, so that any mix-up of axes shows."""
    return np.arange(1.0, 25.0).reshape(2, 3, 4) / 8


@pytest.fixture
def eems():
    """Three samples by four emission and five excitation wavelengths, of rank 2 with a little noise."""
    rng = np.random.default_rng(1)
    values = np.einsum("ir,jr,kr->ijk", *(rng.random((size, 2)) for size in (3, 4, 5))) + 0.01 * rng.random((3, 4, 5))
    coords = {"sample": ["a", "b", "c"], "em": [300, 310, 320, 330], "ex": [250, 255, 260, 265, 270]}
    return xarray.DataArray(values.round(4), coords, tuple(coords), "signal")


@pytest.fixture
def model():
    rng = np.random.default_rng(0)
    return Model([rng.standard_normal((size, 2)) for size in (4, 5, 6)], metadata={"method": "als"})


@pytest.fixture(scope="session")
def write(tmp_path_factory):
    """Write text or bytes under a name in a scratch folder. Session-wide, so that Hypothesis may use it."""
    folder = tmp_path_factory.mktemp("written")

    def write(name, content):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return write


@pytest.fixture
def save_v73(tmp_path):
    """Write MATLAB v7.3 as MATLAB does: HDF5 behind a 512-byte header, with the axes reversed."""

    def store(group, name, value):
        if isinstance(value, dict):
            node = group.create_group(name)
            for key, child in value.items():
                store(node, key, child)
        elif isinstance(value, str):
            node = group.create_dataset(name, data=np.array([[ord(c)] for c in value], np.uint16))
            node.attrs["MATLAB_class"] = np.bytes_("char")
        elif isinstance(value, list):  # a cell array, as a list of its rows
            refs = group.file.require_group("#refs#")
            cells = [[store(refs, str(len(refs)), cell).ref for cell in row] for row in value]
            node = group.create_dataset(name, data=np.array(cells, h5py.ref_dtype).T)
        else:
            data = np.atleast_2d(value).T.copy()
            if np.iscomplexobj(data):
                data = data.view([("real", float), ("imag", float)])
            node = group.create_dataset(name, data=data)
        return node

    def save(variables):
        path = tmp_path / "v73.mat"
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in variables.items():
                store(file, name, value)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
        return path

    return save
