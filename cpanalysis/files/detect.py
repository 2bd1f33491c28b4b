"""Telling formats apart by content, so that a wrong or upper-case extension does no harm."""

import re
import zipfile
from pathlib import Path
from typing import BinaryIO

from cpanalysis.file_errors import InputError, Pickled
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.binary.hdf5 import hdf5_variables, is_netcdf
from cpanalysis.files.binary.matlab import mat_variables
from cpanalysis.files.binary.netcdf import netcdf_variables
from cpanalysis.files.binary.numpy_files import npy_variables, npz_variables
from cpanalysis.files.binary.zarr_stores import zarr_variables
from cpanalysis.files.options import ReadOptions
from cpanalysis.files.text.decoding import decompressor

TABLE_KINDS = ("workbook", "parquet", "feather")

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MAT_VERSIONS = (b"\x00\x01IM", b"\x01\x00MI", b"\x00\x02IM", b"\x02\x00MI")
_BINARY_EXTENSIONS = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".nc", ".xlsx", ".ods", ".parquet")
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_SIGNATURES = {
    rb"\x93NUMPY": "npy",
    rb"PK(\x03\x04|\x05\x06)": "npz",
    rb"\xd0\xcf\x11\xe0": "workbook",
    rb"CDF[\x01\x02\x05]": "netcdf",
    rb"PAR1[\x00-\x08\x0e-\x1f]": "parquet",
    rb"ARROW1\0": "feather",
}
_PICKLE = rb"\x80[\x02-\x05]"
_UNSUPPORTED = {
    rb"(RD[XAB][23]\n)?([XB]\n\0|B\n[\x02\x03]\0|A\n[23]\n\d{6}\n)": (
        "R's own format (.rds or .RData); in R, export the array x as a long table with "
        'write.csv(as.data.frame.table(x), "x.csv", row.names = FALSE)'
    ),
    rb"# Created by Octave": "Octave's own text format; save the array with `save -v7`",
    rb"version https://git-lfs": "a Git LFS pointer, not the data; run `git lfs pull`",
    rb"%PDF|\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*": "a picture or a PDF document, not a file of numbers",
}


def is_zarr(folder: Path) -> bool:
    return any((folder / marker).is_file() for marker in ("zarr.json", ".zarray", ".zgroup"))


def detect(path: Path) -> str:
    """One of npy, npz, mat, hdf5, netcdf, zarr, workbook, parquet, feather and text."""
    if path.is_dir():
        if is_zarr(path):
            return "zarr"
        raise InputError("this is a folder, and not a Zarr store; name a file in it")
    if path.exists() and not path.is_file():
        raise InputError("this is a pipe or a device; save the data to a file first")
    head = _head(path.open("rb"))
    if not head:
        raise InputError("the file is empty")
    if packing := decompressor(head):
        head = _head(packing.open(path))
    if re.match(_PICKLE, head):
        raise Pickled("this is a Python pickle, which is never loaded because it can run code")
    for signature, what in _UNSUPPORTED.items():
        if re.match(signature, head):
            raise InputError(f"this is {what}")
    kind = _by_signature(head)
    if packing and (kind or head[257:263] == b"ustar\0"):
        raise InputError("this is a compressed binary file or archive; unpack it first")
    if kind == "npz":
        with zipfile.ZipFile(path) as archive:
            return "workbook" if _WORKBOOK_PARTS.intersection(archive.namelist()) else kind
    return "netcdf" if kind == "hdf5" and is_netcdf(path) else kind or _by_extension(path.suffix.lower(), head)


def list_variables(path: Path, kind: str, options: ReadOptions) -> list[Variable]:
    """The arrays in a binary file of the given kind."""
    accepted = {"lazy", "shape", "order"} | ({"variable"} if kind != "npy" else set())
    if kind == "mat":
        options.allow_only(accepted | {"included"}, "a MATLAB file")
        return mat_variables(path, options.variable, bool(options.included))
    options.allow_only(accepted, f"the {kind} format")
    if kind == "hdf5":
        return hdf5_variables(path, options.variable)
    return {"npy": npy_variables, "npz": npz_variables, "netcdf": netcdf_variables, "zarr": zarr_variables}[kind](path)


def _head(file: BinaryIO) -> bytes:
    with file:
        return file.read(4096 + len(_HDF5))


def _by_signature(head: bytes) -> str | None:
    if kind := next((kind for signature, kind in _SIGNATURES.items() if re.match(signature, head)), None):
        return kind
    if head[124:128] in _MAT_VERSIONS and head[:4].isascii() and 0 not in head[:4]:
        return "mat"
    return "hdf5" if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096)) else None


def _by_extension(extension: str, head: bytes) -> str:
    if extension == ".mat" and 0 in head[:4]:  # version 4 has no signature, but begins with a small integer
        return "mat"
    if extension in _BINARY_EXTENSIONS:
        raise InputError(f"it does not begin as a {extension} file does; it is damaged, cut off or wrongly named")
    return "text"
