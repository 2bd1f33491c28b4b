"""Where the results of a command go, so that they replace no file that it reads and the model is never lost."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import cpanalysis as cpa
from cpanalysis.cli.signals import shielded
from cpanalysis.cli.terminal import progress, show, tell, typed_command, wrote
from cpanalysis.files import atomic_write, check_model_path, check_writable, make_folder
from cpanalysis.files.folders import names_several
from cpanalysis.files.output import is_among
from cpanalysis.report import analyses, fits, ranks, replacement
from cpanalysis.report.replacement import MODEL, ResultSet, check_replaceable, earlier_results


def prepare_folder(out: Path | None, kind: Any, reads: Sequence[Path] = ()) -> Path | None:
    """Find out now, not after the work, that results cannot be written or would replace a file that `reads` lists."""
    if out is None:
        return None
    check_writable(out := out.expanduser(), folder=True)
    if not isinstance(kind, ResultSet):
        sets = {cpa.Run: replacement.FIT, cpa.Race: replacement.RACE, cpa.RankScan: replacement.RANKS}
        sets |= {cpa.Analysis: replacement.ANALYSIS, cpa.SpectralAnalysis: replacement.MAP_ANALYSIS}
        kind = sets[kind]
    at_risk = kind.found_in(out)
    for path in at_risk:
        if is_among(path, reads):
            raise ValueError(f"the results would replace {path}, which this command reads; choose another --out")
    check_replaceable(at_risk, earlier_results(out))
    make_folder(out)
    return out


def deliver(
    result: Any,
    out: Path | None,
    as_json: bool,
    full: bool,
    *,
    keep: Sequence[Path] = (),
    with_model: bool = True,
    **choices: Any,
) -> None:
    """Print a result and write its folder."""
    if isinstance(result, cpa.Run | cpa.Multistart | cpa.Race | cpa.RankScan):
        fields = result.to_dict() | ({"model": str(choices["model"])} if "model" in choices else {})
        if out is not None:
            from cpanalysis.report import folder

            given = (out, typed_command(), choices.get("invocation"))
            if isinstance(result, cpa.Race):
                wrote(folder.write_race(result, *given, keep=keep))
            elif isinstance(result, cpa.RankScan):
                wrote(folder.write_ranks(result, *given, keep=keep))
            else:
                run = result if isinstance(result, cpa.Run) else result.best
                wrote(folder.write_fit(run, fields, *given, keep=keep, with_model=with_model))
        accounts = {cpa.Run: fits.fit_sections, cpa.Multistart: fits.multistart_sections, cpa.Race: fits.race_sections}
        show(fields, as_json, accounts.get(type(result), ranks.rank_sections)(fields), full=full)
        return
    with progress() as result._progress:
        headline = result._headline()
    if not as_json and not show(headline, False, analyses.leading_sections(headline), full=full) and out is None:
        return
    with progress() as result._progress:
        fields = result.to_dict(**choices)
        if out is not None:
            from cpanalysis.report.folder import write_analysis

            page = write_analysis(result, fields, out, typed_command(), keep=keep, with_model=True)
    if (rest := analyses.later_sections(fields)) or as_json:
        show(fields, as_json, rest, full=full, gap=True)
    if out is not None:
        wrote(page)


def unused_path(stem: Path, suffix: str = ".npz") -> Path:
    """The first of the names stem.npz, stem-2.npz and so on that no file has."""
    names = (stem.with_name(f"{stem.name}{f'-{k}' if k > 1 else ''}{suffix}") for k in count(1))
    return next(name for name in names if not (name.exists() or name.is_symlink()))


class ModelFile:
    """Where a command's model goes while the work is under way, and where it stays if the work fails.

    Args:
        tensor_file: The file, folder or pattern after which a new model file is named.
        out: The result folder. Earlier results in it stay whole until the new ones are complete.
        save: The file that the user chose.
        start: The file of the model that the command starts from.
    """

    def __init__(
        self, tensor_file: Path, out: Path | None, save: Path | None = None, start: Path | None = None
    ) -> None:
        self._tensor_file, self._start = tensor_file, start
        self.in_folder = out is not None and (save is None or save.resolve() == (out / MODEL).resolve())
        self.path = out / MODEL if out and self.in_folder else save
        self._interim = (
            unused_path(out / "model-unfinished") if out and self.in_folder and earlier_results(out) else None
        )

    def check(self, reads: Sequence[Path]) -> None:
        """Refuse a file that cannot be written, or that `reads` lists."""
        if self.path is None:
            check_writable(Path(), folder=True)
        elif is_among(self.path, reads):
            raise ValueError(f"the model would replace the tensor in {self.path}; choose another --save")
        else:
            check_model_path(self.path)

    def write(self, run: cpa.Run) -> Path:
        """Without a chosen file, the first write finds a new name that then stays."""
        self.path = self.path or self._new_name(run)
        self._keep_the_start()
        run.save(path := self._interim or self.path)
        return path

    def write_at_last(self, run: cpa.Run) -> Path:
        """If the file cannot take the model after all, keep it under another name rather than lose it."""
        try:
            return self.write(run)
        except ValueError as error:
            with suppress(ValueError):
                run.save(spare := self._new_name(run))
                error.args = (f"{error}. The model was written to {spare} instead",)
            raise

    @contextmanager
    def safeguarding(self, run: cpa.Run) -> Iterator[None]:
        """Have the model on disk while the other results are made. If that fails, say where it is."""
        with shielded():
            path = self.write_at_last(run)
        try:
            yield
        except BaseException:
            with shielded():
                wrote(self._moved_out(run) if self._interim else path)
            raise
        if self._interim:
            self._interim.unlink(missing_ok=True)

    @contextmanager
    def saving_if_interrupted(self, run: cpa.Run) -> Iterator[None]:
        """For a command that was not asked to write its model."""
        try:
            yield
        except KeyboardInterrupt:
            with shielded():
                wrote(self.write(run))
            raise

    def _moved_out(self, run: cpa.Run) -> Path:
        """The model's place after a failure: away from the earlier results, if the current folder can take it."""
        assert self._interim is not None
        try:
            return Path(shutil.move(self._interim, self._new_name(run)))
        except OSError:
            return self._interim

    def _keep_the_start(self) -> None:
        """To resume in place is allowed, but the model that was read is first kept under a name of its own."""
        if self.path and self._start and is_among(self.path, [self._start]):
            kept = unused_path(self.path.with_name(f"{self.path.stem}-start"), self.path.suffix)
            with atomic_write(kept) as file:
                file.write(self._start.read_bytes())
            tell(f"kept the starting model as {kept}")
            self._start = None

    def _new_name(self, run: cpa.Run) -> Path:
        named = self._tensor_file
        if names_several(named):
            named = next(path for path in (named.resolve(), *named.resolve().parents) if path.exists())
        return unused_path(Path(f"{named.name.partition('.')[0]}-rank{run.model.rank}"))
