"""A result folder holds the files of one run. They are replaced as a set, and no other file is touched.

The JSON file of a run tells what kind of run it was, and so which of the files beside it are its own.
"""

import json
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from cpanalysis.files import check_writable, load_model
from cpanalysis.files.errors import InputError
from cpanalysis.files.output import is_among, writing

MODEL = "model.npz"


class ResultSet(NamedTuple):
    """The files of one kind of run.

    Attributes:
        record: The name of its JSON file.
        keys: Keys by which to tell that file from a user's own of the same name.
        others: A regular expression for the names of its other files.
    """

    record: str
    keys: set[str]
    others: str

    def found_in(self, folder: Path) -> list[Path]:
        """The files in a folder that have these names, whoever wrote them."""
        paths = sorted(folder.iterdir()) if folder.is_dir() else []
        return [path for path in paths if path.name == self.record or re.fullmatch(self.others, path.name)]


_REPORT = r"report\.html|tables\.tex|(runs|windows|spectrum|companion|rho-beta|gmres|field-(euclidean|energy))\.png"
_FITTED = r"model\.npz|loadings(-normalized)?\.csv|history\.png"

FIT = ResultSet("fit.json", {"model", "source"}, rf"{_FITTED}|fit\.html")
RACE = ResultSet("race.json", {"methods", "runs"}, r"race\.(csv|html)|(convergence|profile)-(seconds|passes)\.png")
RANKS = ResultSet("ranks.json", {"ranks", "source"}, r"ranks\.(csv|png|html)|model-rank\d+\.npz")
MAP_ANALYSIS = ResultSet("analysis.json", {"verdict", "rates"}, _REPORT)
ANALYSIS = ResultSet(
    "analysis.json",
    {"verdict", "rates", "fit"},
    rf"{_REPORT}|{_FITTED}|loadings-\d+\.png|(limit|converging)-model\.npz",
)


def earlier_results(folder: Path) -> list[Path]:
    """The files that earlier runs wrote into a folder."""
    found: list[Path] = []
    for kind in (FIT, RACE, RANKS, MAP_ANALYSIS, ANALYSIS):
        fields, errors = _read_record(folder / kind.record)
        if isinstance(fields, dict) and kind.keys <= fields.keys():
            files = filter(Path.is_file, kind.found_in(folder))
            found += [path for path in files if path.suffix != ".npz" or _recorded_error(path) in errors]
    return list(dict.fromkeys(found))


def _read_record(path: Path) -> tuple[Any, list[float]]:
    """The content of a JSON file, and the relative errors in it, by which the models of its run are known."""
    errors: list[float] = []

    def collect(fields: dict[str, Any]) -> dict[str, Any]:
        if fields.get("relative_error") is not None:
            errors.append(fields["relative_error"])
        return fields

    with suppress(OSError, ValueError, RecursionError):
        if path.is_file():
            return json.loads(path.read_bytes(), object_hook=collect), errors
    return None, []


def _recorded_error(path: Path) -> float | None:
    """The relative error that a model file records, or None if no fit wrote the file."""
    try:
        return load_model(path).metadata.get("relative_error")
    except ValueError:
        return None


def check_replaceable(paths: Sequence[Path], earlier: Sequence[Path]) -> None:
    """Refuse to replace a file that is neither among the `earlier` results nor the model of an unfinished run."""
    for path in paths:
        check_writable(path, folder=False)
        if path.exists() and path not in earlier and (path.suffix != ".npz" or _recorded_error(path) is None):
            raise InputError(
                f"the results would replace {path}, which is not part of an earlier result; "
                "move it, or choose another folder"
            )


@contextmanager
def replacing(folder: Path, keep: Sequence[Path] = ()) -> Iterator[Path]:
    """An empty folder to write into. Its files then take the place of the earlier results in `folder`.

    After an error or Ctrl-C, `folder` is as it was. Earlier results that are among `keep` are not removed.
    """
    with writing(f"the results to {folder}"), TemporaryDirectory(dir=folder, prefix=".unfinished-") as scratch:
        new, old = Path(scratch, "new"), Path(scratch, "old")
        new.mkdir()
        old.mkdir()
        yield new
        targets, earlier = [folder / path.name for path in new.iterdir()], earlier_results(folder)
        check_replaceable(targets, earlier)
        for target in filter(Path.exists, targets):
            shutil.copymode(target, new / target.name)
        leaving = {path for path in earlier if not is_among(path, keep)} | set(filter(Path.exists, targets))
        # The record leaves last and arrives first, so that even after a kill every result file has its record.
        moves = [(path, old / path.name) for path in sorted(leaving, key=lambda path: path.suffix == ".json")]
        moves += [(new / path.name, path) for path in sorted(targets, key=lambda path: path.suffix != ".json")]
        _move_all(moves)


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Make every move or none."""
    begun = []
    try:
        for origin, destination in moves:
            begun.append((origin, destination))
            origin.replace(destination)
    except BaseException:
        for origin, destination in reversed(begun):
            with suppress(FileNotFoundError):  # the move that failed
                destination.replace(origin)
        raise
