"""The files that a folder, a pattern or a list stands for, and the sample names that they give."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path

from cpanalysis.file_errors import InputError
from cpanalysis.files.arrays.labels import natural_key
from cpanalysis.files.arrays.stacking import is_excluded
from cpanalysis.files.detect import is_zarr
from cpanalysis.files.options import ReadOptions
from cpanalysis.files.text.decoding import uncompressed
from cpanalysis.source import Caveat
from cpanalysis.wording import listing

_CLUTTER = (".", "~$", "thumbs.db", "desktop.ini", "__macosx", "icon\r")  # what systems and editors leave behind


def names_several(path: Path) -> bool:
    """Whether this is a folder of samples or a pattern, rather than one file or Zarr store."""
    return not is_zarr(path) if path.is_dir() else not os.path.lexists(path) and glob.has_magic(str(path))


def files_in(place: Path) -> tuple[list[Path], list[str]]:
    """The files in a folder or matching a pattern, in natural order, and a note of any folders among them."""
    found = place.iterdir() if place.is_dir() else _matches(place)
    paths = in_natural_order([path for path in found if not path.name.lower().startswith(_CLUTTER)])
    files = [path for path in paths if not path.is_dir() or is_zarr(path)]
    folders = [path.name for path in paths if path.is_dir() and not is_zarr(path)]
    if not files:
        advice = f"; name one of its folders ({listing(folders, 3)}), or a pattern such as '*/*.csv'" * bool(folders)
        raise InputError(
            f"this folder holds no files{advice}" if place.is_dir() else "no such file, and none matches it"
        )
    return files, [Caveat(f"left out the folders {listing(folders, 3)}")] if folders else []


def _matches(pattern: Path) -> list[Path]:
    """Brackets in the name of a folder that exists are no pattern."""
    base = next(parent for parent in pattern.parents if parent.is_dir())
    return list(base.glob(str(pattern.relative_to(base))))


def in_natural_order(paths: Sequence[Path]) -> list[Path]:
    return sorted(paths, key=lambda path: (natural_key(str(_bare(path))), str(path)))


def common_folder(paths: Sequence[Path]) -> Path:
    mixed = len({path.is_absolute() for path in paths}) > 1
    return Path(os.path.commonpath([(path.absolute() if mixed else path).parent for path in paths]))


def named_files(paths: Sequence[Path], options: ReadOptions) -> tuple[dict[str, Path], tuple[str, ...]]:
    """The files that are not excluded, by their paths from their common folder; and the names of their samples."""
    base = common_folder(paths)
    names = [Path(os.path.relpath(path, base)).as_posix() for path in paths]
    if len(set(names)) < len(names):
        raise InputError(f"{next(name for name in names if names.count(name) > 1)} is listed twice")
    files = {
        name: path
        for name, path in zip(names, paths)
        if not any(is_excluded(form, options) for form in (name, path.name, _bare(path).name))
    }
    if not files:
        raise InputError("every file is excluded")
    choices = [_bare(Path(name)).name for name in files], [_bare(Path(name)).as_posix() for name in files], list(files)
    return files, next(tuple(choice) for choice in choices if len(set(choice)) == len(choice))


def _bare(path: Path) -> Path:
    """Without its extension, and that of its compression. The 5 of 0.5 is none."""
    path = uncompressed(path)
    return path.with_suffix("") if path.suffix[1:2].isalpha() else path
