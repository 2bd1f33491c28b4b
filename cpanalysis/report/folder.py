"""What `--out` writes for each kind of result. The files replace those of an earlier run as a set.

Each function leaves the files in `keep` where they are. A new file needs its name in `replacement.py` too.
"""

import platform
from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from importlib.metadata import version
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpanalysis import plots
from cpanalysis.analysis.invocation import Invocation
from cpanalysis.analysis.result import Convergence
from cpanalysis.analysis.tensor.analysis import Analysis
from cpanalysis.analysis.tensor.ranks import RankScan
from cpanalysis.display.analyses import analysis_sections
from cpanalysis.display.html import render
from cpanalysis.display.tables import Section, Table, as_latex, number, settings_text
from cpanalysis.files import atomic_write, write_csv, write_json
from cpanalysis.fitting.race import Race
from cpanalysis.fitting.run import Run
from cpanalysis.plots.style import fonts_for
from cpanalysis.report.replacement import MODEL, earlier_results, replacing
from cpsolvers.engine import kernels_in_use

Draw = Callable[[Axes], object]


def _write(path: Path, content: bytes) -> bytes:
    with atomic_write(path) as file:
        file.write(content)
    return content


def _plot(path: Path, draw: Draw, width: float = 4.6, texts: Iterable[object] = ()) -> bytes:
    with rc_context(plots.STYLE | fonts_for(texts)):
        figure, image = Figure(figsize=(width, 4.3), layout="constrained"), BytesIO()
        draw(ax := figure.subplots())
        if legend := ax.get_legend():  # below the axes it hides nothing
            legend.remove()
            figure.legend(loc="outside lower center", ncols=3, columnspacing=1)
        figure.savefig(image, format="png", dpi=150)
    return _write(path, image.getvalue())


def write_fit(
    run: Run,
    fields: dict[str, Any],
    folder: Path,
    command: str | None = None,
    invocation: Invocation | None = None,
    *,
    keep: Sequence[Path] = (),
    with_model: bool = False,
) -> Path:
    """fit.json, history.png and loadings.csv, and if asked model.npz."""
    with replacing(folder, keep) as new:
        if with_model:
            run.save(new / MODEL)
        write_json(new / "fit.json", fields)
        _write_loadings(run, new)
        _plot(new / "history.png", partial(plots.plot_histories, {run.method: run.history}))
    return folder / "fit.json"


def write_race(
    race: Race,
    folder: Path,
    command: str | None = None,
    invocation: Invocation | None = None,
    *,
    keep: Sequence[Path] = (),
) -> Path:
    """race.json, race.csv, and plots of convergence and of performance profiles."""
    fields = race.to_dict()
    first = {entry.method: entry.run.history for entry in race.entries if entry.start == 0}
    with replacing(folder, keep) as new:
        write_json(new / "race.json", fields)
        write_csv(new / "race.csv", list(fields["runs"][0]), [list(row.values()) for row in fields["runs"]])
        for cost in ("seconds", "passes"):
            _plot(new / f"convergence-{cost}.png", partial(plots.plot_histories, first, against=cost))
            _plot(new / f"profile-{cost}.png", partial(plots.plot_profile, race.costs(cost), cost=cost))
    return folder / "race.json"


def write_ranks(
    scan: RankScan,
    folder: Path,
    command: str | None = None,
    invocation: Invocation | None = None,
    *,
    keep: Sequence[Path] = (),
) -> Path:
    """ranks.json, ranks.csv, ranks.png, and the model of each rank."""
    with replacing(folder, keep) as new:
        for row in scan.rows:
            row.analysis.run.save(new / f"model-rank{row.rank}.npz")
        write_json(new / "ranks.json", fields := scan.to_dict())
        rows = [row | {"objections": "; ".join(row["objections"])} for row in fields["ranks"]]
        write_csv(new / "ranks.csv", list(rows[0]), [list(row.values()) for row in rows])
        _plot(new / "ranks.png", partial(plots.plot_ranks, scan), width=6.2)
    return folder / "ranks.png"


def write_analysis(
    analysis: Convergence,
    fields: dict[str, Any],
    folder: Path,
    command: str | None = None,
    *,
    keep: Sequence[Path] = (),
    with_model: bool = False,
) -> Path:
    """analysis.json, tables.tex, the plots, and report.html, whose path is returned.

    A tensor's model is written too if that is asked for, or if the earlier results have one.
    """
    folder = folder.expanduser()
    with replacing(folder, keep) as new:
        if isinstance(analysis, Analysis) and (with_model or folder / MODEL in earlier_results(folder)):
            analysis.run.save(new / MODEL)
        _write_report(analysis, fields, new, command)
    return folder / "report.html"


def _write_report(analysis: Convergence, fields: dict[str, Any], folder: Path, command: str | None) -> None:
    run = analysis.run if isinstance(analysis, Analysis) else None
    write_json(folder / "analysis.json", fields)
    sections = analysis_sections(fields)
    _write(folder / "tables.tex", as_latex(sections).encode())
    galleries = {
        "Spectra and runs": {text: _plot(folder / name, draw) for name, text, draw in _pictures(analysis, fields)}
    }
    if run is not None:
        _write_loadings(run, folder)
        galleries["Factor loadings"] = {
            f"Mode {mode}, balanced.": _plot(
                folder / f"loadings-{mode}.png", partial(plots.plot_loadings, run, mode=mode), texts=_texts(run, mode)
            )
            for mode in range(len(run.factors))
        }
    if isinstance(analysis, Analysis) and (limit := analysis.limit):
        limit.model.save(folder / "limit-model.npz")
        if limit.converging:
            limit.converging.save(folder / "converging-model.npz")
    name = Path(analysis.source.path).name if analysis.source and analysis.source.path else ""
    title = f"Convergence analysis of {name}" if name else "Convergence analysis"
    closing = [*_details(fields), _provenance(fields["settings"] | ({"command": command} if command else {}))]
    encoded = {
        key: {k: b64encode(v).decode() for k, v in images.items()} for key, images in galleries.items() if images
    }
    page = render("cpanalysis.report", "page.html", title=title, leading=sections, galleries=encoded, closing=closing)
    _write(folder / "report.html", page.encode(errors="replace"))


def _pictures(analysis: Convergence, fields: dict[str, Any]) -> Iterator[tuple[str, str, Draw]]:
    if fields["law_run"]:
        yield "runs.png", "A real run from close to the limit.", partial(plots.plot_runs, analysis)
    if isinstance(analysis, Analysis) and analysis.rho is None:
        history = {"fit": analysis.run.history}
        yield "history.png", "The fit that led to this point.", partial(plots.plot_histories, history)
    if analysis.rho is None:
        return
    if fields["runs"]:
        text = "Runs from near x*. Dotted lines have the predicted slopes, and bands are forecasts."
        yield "runs.png", text, partial(plots.plot_runs, analysis)
    if not fields["spectrum"]:
        return
    if any(fields["forecasts"].values()):
        text = "How many earlier steps an accelerator should keep: forecasts, with their 10% to 90% range."
        yield "windows.png", text, partial(plots.plot_windows, analysis)
    yield ("spectrum.png", "Eigenvalues of q'. The inner circle is its rate.", partial(plots.plot_spectrum, analysis))
    if fields["rates"][analysis.key("saa1")]["rho"] is not None:
        yield "companion.png", "Eigenvalues of T for optimal sAA(1).", partial(plots.plot_companion, analysis)
        yield "rho-beta.png", "The rate against the coefficient.", partial(plots.plot_rho_beta, analysis)
    for name, field in analysis.summary.field_of_values.items():
        if field.box is not None:
            draw = partial(plots.plot_field_of_values, analysis, inner_product=name)
            yield f"field-{name}.png", f"Field of values of I - q', {name} inner product.", draw
    if fields["gmres_bound"]:
        draw = partial(plots.plot_gmres, analysis, runs=bool(fields["runs"]))
        yield "gmres.png", "With unlimited memory: the bounds on GMRES, and real runs.", draw


def _texts(run: Run, mode: int) -> list[object]:
    """The user's own words on a plot of this mode."""
    return [run.source.mode_names[mode], *(run.source.labels[mode] or ())] if run.source else []


def _write_loadings(run: Run, folder: Path) -> None:
    rows = []
    for mode, factor in enumerate(run.factors):
        labels = (run.source and run.source.labels[mode]) or range(len(factor))
        name = run.source.mode_names[mode] if run.source else f"mode {mode}"
        rows += [[name, label, *row] for label, row in zip(labels, factor.view(np.float64).tolist())]
    parts = (" re", " im") if np.iscomplexobj(run.factors[0]) else ("",)
    header = [f"component {r}{part}" for r in range(run.model.rank) for part in parts]
    write_csv(folder / "loadings.csv", ["mode", "label", *header], rows)


def _details(fields: dict[str, Any]) -> Iterator[Section]:
    if diagnosis := fields.get("diagnosis"):
        cosines = np.array(diagnosis["congruence"])
        np.fill_diagonal(cosines, 0)
        rows = [
            [
                str(r),
                f"{norm:.4g}",
                f"{cosines[r, closest]:.4f} (with {closest})" if len(cosines) > 1 else "-",
                number(diagnosis["slowest"] and sum(diagnosis["slowest"][r]), ".0%"),
            ]
            for r, (norm, closest) in enumerate(zip(diagnosis["norms"], np.abs(cosines).argmax(axis=1)))
        ]
        header = ["component", "norm / |T|", "largest congruence", "share of slowest direction"]
        yield Section("Components", table=Table(header, rows))
    if advice := fields["advice"]:
        rows = [
            [
                e["method"],
                settings_text(e["options"]),
                f"{e['iterations']}{'*' * e['extrapolated']}",
                f"{e['seconds']:.3g}",
            ]
            for e in advice["ranking"]
        ]
        table = Table(["method", "options", "iterations", "seconds"], rows, 2)
        notes = ["* From the method's rate or forecast. Times are from the machine that made this report."]
        yield Section(f"Time to {advice['tol']:g} from near x*", table=table, notes=notes)


def _provenance(settings: Mapping[str, Any]) -> Section:
    versions = {name: version(name) for name in ("cpanalysis", "numpy", "scipy", "matplotlib")}
    rows = (
        dict(settings)
        | versions
        | {
            "Python": platform.python_version(),
            "system": f"{platform.system()} {platform.machine()}",
            "kernels": kernels_in_use(),
        }
    )
    return Section("To repeat this", table=Table(["setting", "value"], [[k, str(v)] for k, v in rows.items()], 2))
