"""Telling formats apart by content, so that a wrong or upper-case extension does no harm."""

from pathlib import Path

from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.binary.matlab import mat_variables
from cpanalysis.files.binary.numpy_files import npy_variables, npz_variables
from cpanalysis.files.binary.stores import hdf5_variables, zarr_variables
from cpanalysis.files.errors import InputError
from cpanalysis.files.options import ReadOptions

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MAT_VERSIONS = (b"\x00\x01IM", b"\x01\x00MI", b"\x00\x02IM", b"\x02\x00MI")
_BINARY_EXTENSIONS = (".npy", ".npz", ".mat", ".h5", ".hdf5")
_PICKLE = "this is a Python pickle, which is never loaded because it can run code; use numpy.save instead"
_UNSUPPORTED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): _PICKLE,
    (b"\xd0\xcf\x11\xe0",): "this is an Excel workbook; save the sheet as CSV, with one row per entry",
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): "this is classic netCDF; open it with xarray, or save it as netCDF-4",
    (b"# Created by Octave",): "this is Octave's own text format; save the array with `save -v7`",
    (b"version https://git-lfs",): "this is a Git LFS pointer, not the data; run `git lfs pull`",
}


def detect(path: Path) -> str:
    """One of npy, npz, mat, hdf5, zarr and text."""
    if path.is_dir():
        if any((path / marker).is_file() for marker in ("zarr.json", ".zarray", ".zgroup")):
            return "zarr"
        raise InputError("this is a folder, and not a Zarr store; name a file in it")
    if path.exists() and not path.is_file():
        raise InputError("this is a pipe or a device; save the data to a file first")
    with path.open("rb") as file:
        head = file.read(4096 + len(_HDF5))
    if not head:
        raise InputError("the file is empty")
    for signatures, reason in _UNSUPPORTED.items():
        if head.startswith(signatures):
            raise InputError(reason)
    return _by_signature(head) or _by_extension(path.suffix.lower(), head)


def list_variables(path: Path, kind: str, options: ReadOptions) -> list[Variable]:
    """The arrays in a binary file of the given kind."""
    if kind == "mat":
        options.allow_only({"variable", "lazy", "shape", "included"}, "a MATLAB file")
        return mat_variables(path, options.variable, bool(options.included))
    options.allow_only({"lazy"} if kind == "npy" else {"variable", "lazy"}, f"the {kind} format")
    readers = {"npy": npy_variables, "npz": npz_variables, "hdf5": hdf5_variables, "zarr": zarr_variables}
    return readers[kind](path)


def _by_signature(head: bytes) -> str | None:
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    if head[124:128] in _MAT_VERSIONS and head[:4].isascii() and 0 not in head[:4]:
        return "mat"
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096)):
        return "hdf5"
    return None


def _by_extension(extension: str, head: bytes) -> str:
    if extension == ".mat" and 0 in head[:4]:  # version 4 has no signature, but begins with a small integer
        return "mat"
    if extension in _BINARY_EXTENSIONS:
        raise InputError(f"it does not begin as a {extension} file does; it is damaged, cut off or wrongly named")
    return "text"
