"""Writing results so that nothing is lost: whole files or none, strict JSON, and harmless CSV."""

import csv
import io
import math
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from enum import Enum
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from cpanalysis.file_errors import InputError, PathLike, WriteError, as_path
from cpanalysis.strict_json import to_json

_FORMULA = re.compile(r"[\t\r]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")  # with the full-width forms
_SIGNED_NUMBER = re.compile(r"[-+](\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only once it is complete and on disk.

    After an error or Ctrl-C, an earlier file is as it was and no temporary file is left.

    Args:
        path: The file to write or to replace.

    Returns:
        A context manager that gives the open file.

    Example:
        >>> with atomic_write("note.txt") as file:
        ...     _ = file.write(b"complete")
    """
    with writing(path):
        target = _file_target(path)
        temporary = _unused_name(target.parent)
        try:
            with temporary.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, temporary)
                yield file
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)


def check_writable(path: PathLike, *, folder: bool) -> None:
    """Refuse an output path that cannot be written, and leave nothing behind.

    Args:
        path: A file in a folder that exists, or a folder that exists or could be made.
        folder: Whether `path` is meant as a folder.

    Example:
        >>> check_writable("results/first", folder=True)
    """
    with writing(path, InputError):
        if folder:
            target = as_path(path).absolute()
            place = next(level for level in (target, *target.parents) if level.exists() or level.is_symlink())
            if not place.is_dir():
                raise InputError(f"cannot write to the folder {path}: {place} is a file, not a folder")
        else:
            place = _file_target(path).parent
        probe = _unused_name(place)
        probe.touch(exist_ok=False)
        probe.unlink()


@contextmanager
def scratch_folder(parent: Path, prefix: str, *, is_private: bool = False) -> Iterator[Path]:
    """A new folder that is removed afterwards. Unless it is private, what is made in it has the parent's access."""
    folder = _unused_name(parent, prefix)
    folder.mkdir(0o700 if is_private else 0o777)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _unused_name(folder: Path, prefix: str = ".") -> Path:
    """One that is random enough to need no second try.

    The module `tempfile` does not serve on Windows. Where writing is denied it tries name after name without end,
    and its folders admit only their owner, as do the files that are moved out of them.
    """
    return folder / f"{prefix}{uuid.uuid4().hex}.tmp"


def make_folder(path: PathLike) -> None:
    """Create an output folder, with its parents, or refuse one that cannot be written to.

    Args:
        path: The folder, which may exist already.

    Example:
        >>> make_folder("results/first")
    """
    check_writable(path, folder=True)
    with writing(path, InputError):
        as_path(path).mkdir(parents=True, exist_ok=True)


def write_json(path: PathLike, value: Any) -> None:
    """Write strict JSON atomically.

    Args:
        path: The file.
        value: Whatever `to_json` takes.

    Example:
        >>> write_json("rate.json", {"rho": np.float64(0.5)})
    """
    text = to_json(value) + "\n"
    with atomic_write(path) as file:
        file.write(text.encode())


def write_csv(path: PathLike, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a table atomically, with empty cells for None and NaN.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. A file that is not plain
    ASCII gets a byte-order mark, without which Excel garbles it.

    Args:
        path: The file.
        header: The names of the columns.
        rows: The cells of each row.

    Example:
        >>> write_csv("rates.csv", ["method", "rho"], [["als", 0.5]])
    """
    buffer = io.StringIO()
    csv.writer(buffer).writerows(map(_csv_cell, row) for row in (header, *rows))
    text = buffer.getvalue()
    with atomic_write(path) as file:
        file.write(text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace"))


def is_among(path: Path, others: Iterable[Path]) -> bool:
    """Whether a file is one of the others, under any name or link."""
    for other in others:
        with suppress(OSError):
            if path.samefile(other):
                return True
    return False


@contextmanager
def writing(what: object, kind: type[InputError] = WriteError) -> Iterator[None]:
    """Turn the system's error into one that says what could not be written, by the name that the user knows."""
    try:
        yield
    except (OSError, WriteError) as error:
        cause = error.__cause__ if isinstance(error, WriteError) else error
        raise kind(f"cannot write {what}: {getattr(cause, 'strerror', None) or cause}") from cause


def _file_target(path: PathLike) -> Path:
    """The file to replace: that to which `path` points, if it is a link."""
    target = Path(os.path.realpath(as_path(path)))
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {as_path(path).parent}")
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is a {'folder' if target.is_dir() else 'device or a pipe'}")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"cannot write {path}: the file is read-only")
    return target


def _csv_cell(value: Any) -> str:
    if isinstance(value, Enum):
        value = value.value
    if value is None or (isinstance(value, float | np.floating) and math.isnan(value)):
        return ""
    text = str(value)
    if isinstance(value, int | float | complex | np.number) or _SIGNED_NUMBER.fullmatch(text):
        return text
    return f"'{text}" if _FORMULA.match(text) else text
