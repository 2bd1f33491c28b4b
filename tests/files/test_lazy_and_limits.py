"""Reading in chunks, and refusing what would not fit."""

import gzip
import pickle
import sys

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import zarr
from numpy.testing import assert_array_equal

from cpanalysis import limits
from cpanalysis.files import Tensor, load, read
from cpanalysis.files.arrays import lazy
from cpanalysis.limits import LimitError, memory_limit, require_memory

DATA = np.arange(20 * 30 * 40, dtype=np.float32).reshape(20, 30, 40)


@pytest.fixture
def stored(tmp_path, save_v73, monkeypatch):
    monkeypatch.setattr(lazy, "CHUNK_BYTES", 8 * 6000)
    np.save(tmp_path / "c.npy", DATA)
    np.save(tmp_path / "f.npy", np.asfortranarray(DATA))
    with h5py.File(tmp_path / "tiled.h5", "w") as file:
        file.create_dataset("X", data=DATA, chunks=(10, 7, 8))
    zarr.open_array(tmp_path / "t.zarr", mode="w", shape=DATA.shape, chunks=(2, 30, 40), dtype="f4")[:] = DATA
    save_v73({"X": DATA})
    return tmp_path


@pytest.mark.parametrize(
    ("name", "chunk"),
    [
        ("c.npy", (5, 30, 40)),
        ("f.npy", (20, 30, 10)),
        ("v73.mat", (20, 30, 10)),
        ("tiled.h5", (10, 14, 40)),
        ("t.zarr", (4, 30, 40)),
    ],
)
def test_chunks_follow_the_file_and_the_graph_holds_no_data(stored, monkeypatch, name, chunk):
    monkeypatch.chdir(stored)
    array, source = read(name, lazy=True)
    monkeypatch.chdir(stored.parent)
    assert (array.chunksize, array.dtype, source.shape, source.missing) == (chunk, float, DATA.shape, None)
    message = pickle.dumps(array)
    assert len(message) < DATA.nbytes / 10
    assert_array_equal(pickle.loads(message).compute(), DATA, strict=False)
    assert_array_equal(array[3, 5:20, ::-7].compute(), DATA[3, 5:20, ::-7])


def test_nothing_is_read_until_computed(stored):
    array = load(stored / "c.npy", lazy=True)
    (stored / "c.npy").unlink()
    with pytest.raises(ValueError, match="no such file"):
        array.compute()


def test_lazy_by_default_only_when_too_large(stored, monkeypatch):
    assert isinstance(load(stored / "c.npy"), Tensor)
    monkeypatch.setenv("CPANALYSIS_MAX_MEMORY", "100kB")
    assert load(stored / "c.npy").max().compute() == DATA.max()
    with pytest.raises(LimitError, match=r"needs 288 kB.*limit is 100 kB"):
        load(stored / "c.npy", lazy=False)
    monkeypatch.setitem(sys.modules, "dask.array", None)
    with pytest.raises(LimitError, match=r"288 kB.*cpanalysis\[dask\]"):
        load(stored / "c.npy")


def test_lazy_is_refused_where_it_cannot_work(tmp_path):
    np.savez(tmp_path / "t.npz", DATA)
    with pytest.raises(ValueError, match=r"--lazy\) needs a plain array"):
        load(tmp_path / "t.npz", lazy=True)


def test_three_lines_that_imply_terabytes(write):
    with pytest.raises(LimitError, match=r"20000 x 20000 x 20000 tensor needs 64 TB.*limit is"):
        load(write("t.tns", "1 1 1 1\n2 2 2 2\n20000 20000 20000 3\n"))


@pytest.mark.parametrize(("side", "limit"), [(10**5, "1,000,000,000,000 entries"), (9000, "10,000 times its file")])
@pytest.mark.parametrize("lazy", [None, True])
def test_a_small_file_that_declares_an_absurd_size(tmp_path, side, limit, lazy):
    shape, chunks = (side,) * 3, (10, 10, 10)
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file.create_dataset("X", shape, float, chunks=chunks)
    with netCDF4.Dataset(tmp_path / "t.nc", "w") as file:
        file.createVariable("X", float, [file.createDimension(name, side) for name in "ijk"], chunksizes=chunks)
    zarr.open_array(tmp_path / "t.zarr", mode="w", shape=shape, chunks=chunks, dtype="f8")
    for path in tmp_path.iterdir():
        with pytest.raises(LimitError, match=f"limit.* {limit}"):
            load(path, lazy=lazy)


def test_a_npy_header_that_declares_an_absurd_size(tmp_path):
    with (tmp_path / "t.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**5,) * 3})
    with pytest.raises(LimitError, match="limit of 1,000,000,000,000 entries"):
        load(tmp_path / "t.npy")


def test_decompressed_sizes_are_checked_first(tmp_path, monkeypatch):
    zeros = np.zeros((100, 100, 30))
    np.savez_compressed(tmp_path / "t.npz", zeros)
    scipy.io.savemat(tmp_path / "t.mat", {"X": zeros}, do_compression=True)
    scipy.io.savemat(tmp_path / "struct.mat", {"s": {"X": zeros}}, do_compression=True)
    (tmp_path / "t.tns.gz").write_bytes(gzip.compress(b"1 1 1 1\n" * 300_000))
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file.create_dataset("X", shape=(10**5,) * 3, dtype=float, chunks=(10, 10, 10))
    monkeypatch.setenv("CPANALYSIS_MAX_MEMORY", "1MB")
    for path in tmp_path.iterdir():
        with pytest.raises(LimitError, match="limit is 1 MB"):
            load(path, lazy=False)


@pytest.mark.parametrize(("setting", "size"), [("8GB", 8 * 10**9), ("1.5 gib", 3 * 2**29), ("2e3", 2000)])
def test_override(monkeypatch, setting, size):
    monkeypatch.setenv("CPANALYSIS_MAX_MEMORY", setting)
    require_memory(size, "this")
    with pytest.raises(LimitError, match=r"^this needs .*CPANALYSIS_MAX_MEMORY"):
        require_memory(size + 1, "this")


def test_bad_override_and_astronomical_size(monkeypatch):
    with pytest.raises(LimitError, match="more than 1000 EB"):
        require_memory(10**400, "this")
    monkeypatch.setenv("CPANALYSIS_MAX_MEMORY", "plenty")
    with pytest.raises(ValueError, match="not a size"):
        require_memory(1, "this")


@pytest.mark.parametrize(
    ("membership", "folder", "limit", "usage", "prefix"),
    [
        ("0::/job/step", "job", "memory.max", "memory.current", ""),
        ("4:memory:/job/step", "memory/job", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ],
)
def test_limit_of_an_enclosing_cgroup(tmp_path, monkeypatch, membership, folder, limit, usage, prefix):
    (tmp_path / folder).mkdir(parents=True)
    for name, text in {limit: "9000", usage: "5000", "memory.stat": f"{prefix}inactive_file 500"}.items():
        (tmp_path / folder / name).write_text(text)
    (tmp_path / "own").write_text(membership)
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "_CGROUP_ROOT", tmp_path)
    assert memory_limit() == 4500
