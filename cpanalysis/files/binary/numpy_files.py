"""NumPy's .npy and .npz. Headers are read first, so sizes are known and pickles are never opened."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from cpanalysis.file_errors import InputError, Pickled
from cpanalysis.files.arrays.lazy import Window
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.limits import require_entries
from cpanalysis.wording import by


def npy_variables(path: Path) -> list[Variable]:
    """The one array of a .npy file."""
    with path.open("rb") as stream:
        shape, fortran, dtype = _header(stream, path.stat().st_size)

    def fetch() -> np.ndarray:
        with path.open("rb") as stream:
            return _values(stream, dtype)

    if dtype.hasobject:
        fetch()
    window = Window(str(path), partial(_part, path.resolve()), fortran=fortran)
    return [Variable(None, shape, dtype, fetch, window)]


def npz_variables(path: Path) -> list[Variable]:
    """The arrays of a .npz file, in the order in which they were saved."""
    variables = []
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise _refusal_of_archive(archive.namelist())
        for member in members:
            with archive.open(member) as stream:
                shape, _, dtype = _header(stream, member.file_size)
            fetch = partial(_member, path, member.filename, dtype)
            variables.append(Variable(member.filename.removesuffix(".npy"), shape, dtype, fetch))
    return variables


def _header(stream: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = read_header(stream)
    require_entries(shape)
    declared, present = math.prod(shape) * dtype.itemsize, size - stream.tell()
    if declared != present and not dtype.hasobject:
        fault = "is cut off" if present < declared else "is damaged, or several arrays were appended to it"
        raise InputError(
            f"the file {fault}: a {by(shape)} array of {dtype} takes {declared} bytes, but it has {present}"
        )
    return shape, fortran, dtype


def _values(stream: IO[bytes], dtype: np.dtype) -> np.ndarray:
    if dtype.hasobject:
        raise Pickled("the array holds pickled Python objects, which are never loaded because they can run code")
    return npy.read_array(stream, allow_pickle=False)


def _member(path: Path, name: str, dtype: np.dtype) -> np.ndarray:
    with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
        return _values(stream, dtype)


def _part(path: Path, key: tuple[slice, ...]) -> np.ndarray:
    return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[key])


def _refusal_of_archive(names: list[str]) -> InputError:
    if any(name.endswith(".pkl") for name in names):
        return Pickled("this archive holds pickled objects, which are never loaded")
    return InputError("this zip archive holds no NumPy array; unpack it, and name the file or folder inside")
