"""What `--out` writes for each kind of result. The files replace those of an earlier run as a set.

Each function leaves the files in `keep` where they are, and returns the path of its page. `command` is the command that
made the result, and `invocation` tells how the tensor was given. A new file needs its name in `replacement.py` too.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from numpy.typing import NDArray

from cpanalysis.engine.convergence import Convergence
from cpanalysis.files import atomic_write, write_csv, write_json
from cpanalysis.report.analyses import analysis_sections
from cpanalysis.report.analysis_page import analysis_page
from cpanalysis.report.fit_pages import fit_page, race_page, rank_page
from cpanalysis.report.html import render
from cpanalysis.report.loadings import write_loadings, write_normalized_loadings
from cpanalysis.report.page import Page, provenance
from cpanalysis.report.pictures import SCREEN, drawn
from cpanalysis.report.replacement import MODEL, earlier_results, replacing
from cpanalysis.report.tables import as_latex
from cpanalysis.results import Fields
from cpanalysis.tensor.analysis import Analysis
from cpanalysis.tensor.commands import Invocation
from cpanalysis.tensor.race import Race
from cpanalysis.tensor.ranks import RankScan
from cpanalysis.tensor.run import Run


def write_fit(
    run: Run,
    fields: Fields,
    folder: Path,
    command: str | None = None,
    invocation: Invocation | None = None,
    *,
    keep: Sequence[Path] = (),
    with_model: bool = False,
) -> Path:
    """fit.html, fit.json, history.png and the loadings, and if asked model.npz."""
    with replacing(folder, keep) as new:
        if with_model:
            run.save(new / MODEL)
        write_json(new / "fit.json", fields)
        _write_loadings(run, new)
        _write_page(new / "fit.html", fit_page(run, fields, invocation or Invocation()), command)
    return folder / "fit.html"


def write_race(
    race: Race,
    folder: Path,
    command: str | None = None,
    invocation: Invocation | None = None,
    *,
    keep: Sequence[Path] = (),
) -> Path:
    """race.html, race.json, race.csv, and plots of convergence and of performance profiles."""
    with replacing(folder, keep) as new:
        write_json(new / "race.json", fields := race.to_dict())
        write_csv(new / "race.csv", list(fields["runs"][0]), [list(row.values()) for row in fields["runs"]])
        _write_page(new / "race.html", race_page(race, fields, invocation), command)
    return folder / "race.html"


def write_ranks(
    scan: RankScan,
    folder: Path,
    command: str | None = None,
    invocation: Invocation | None = None,
    *,
    keep: Sequence[Path] = (),
) -> Path:
    """ranks.html, ranks.json, ranks.csv, ranks.png, and the model of each rank."""
    with replacing(folder, keep) as new:
        for row in scan.rows:
            row.analysis.run.save(new / f"model-rank{row.rank}.npz")
        write_json(new / "ranks.json", fields := scan.to_dict())
        rows = [row | {"objections": "; ".join(row["objections"])} for row in fields["ranks"]]
        write_csv(new / "ranks.csv", list(rows[0]), [list(row.values()) for row in rows])
        _write_page(new / "ranks.html", rank_page(scan, fields, invocation or Invocation()), command)
    return folder / "ranks.html"


def write_analysis(
    analysis: Convergence,
    fields: Fields,
    folder: Path,
    command: str | None = None,
    *,
    keep: Sequence[Path] = (),
    with_model: bool = False,
) -> Path:
    """report.html, analysis.json, tables.tex and the plots, and for a tensor its loadings.

    A tensor's model is written too if that is asked for, or if the earlier results have one.
    """
    folder = folder.expanduser()
    with replacing(folder, keep) as new:
        write_json(new / "analysis.json", fields)
        _write(new / "tables.tex", as_latex(analysis_sections(fields)).encode())
        if isinstance(analysis, Analysis):
            if with_model or folder / MODEL in earlier_results(folder):
                analysis.run.save(new / MODEL)
            _write_loadings(analysis.run, new, analysis.affordable_standard_errors)
            if limit := analysis.limit:
                limit.model.save(new / "limit-model.npz")
                if limit.converging:
                    limit.converging.save(new / "converging-model.npz")
        _write_page(new / "report.html", analysis_page(analysis, fields), command)
    return folder / "report.html"


def _write(path: Path, content: bytes) -> None:
    with atomic_write(path) as file:
        file.write(content)


def _write_loadings(run: Run, folder: Path, errors: Sequence[NDArray] | None = None) -> None:
    write_loadings(run, folder / "loadings.csv")
    write_normalized_loadings(run, folder / "loadings-normalized.csv", errors)


def _write_page(path: Path, page: Page, command: str | None) -> None:
    """The page, and beside it those of its pictures that are also files."""
    drawings = {
        each: drawn(each, wide=SCREEN if each is page.picture else None, png=bool(each.file)) for each in page.pictures
    }
    for picture, drawing in drawings.items():
        if picture.file:
            _write(path.with_name(picture.file), drawing.png)
    page = replace(page, parts=[*page.parts, provenance(page.result.get("settings", {}), command)])
    _write(path, render("page.html", page, drawings).encode(errors="replace"))
