"""The commands that analyze: demo, analyze and spectrum."""

import shlex
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Argument, Option

import cpanalysis as cpa
from cpanalysis.analysis.result import Convergence
from cpanalysis.cli import inputs, options
from cpanalysis.cli.inputs import open_tensor
from cpanalysis.cli.options import Json, Out, Seed
from cpanalysis.cli.terminal import NO_RESULT, prepare_folder, progress, show, wrote
from cpanalysis.display.analyses import analysis_sections
from cpanalysis.files import load_spectrum
from cpanalysis.fitting.cluster import cluster
from cpanalysis.source import Source


def demo(as_json: Json = False, out: Out = None, seed: Seed = 0) -> None:
    """Analyze De Sterck and He's 50 x 50 x 50 tensor with collinearity 0.5."""
    prepare_folder(out)
    with progress() as report:
        analysis = cpa.analyze(cpa.gallery.paper_tensor(0.5), 3, seed=seed, progress=report)
        fields = _complete(analysis, out, runs=True, tol=1e-10)
    _finish(fields, out, as_json)


@inputs.with_reading_options
def analyze(
    file: inputs.File,
    rank: options.Rank = None,
    model: Annotated[Path | None, Option(help="A model file to polish and analyze, in place of a fit.")] = None,
    terms: options.Terms = None,
    shared_modes: options.SharedModes = "-1",
    init: Annotated[str | None, Option(help=f"{options.INIT_HELP}.")] = None,
    tol: Annotated[float, Option(help="The scale-free gradient norm that the advice is for.")] = 1e-10,
    max_iter: options.MaxIter = 2000,
    runs: Annotated[bool, Option(help="Measure the rates in real runs, and give advice.")] = True,
    route: Annotated[Literal["auto", "dense", "matrix-free"], Option(help="How to find eigenvalues.")] = "auto",
    as_json: Json = False,
    out: Out = None,
    seed: Seed = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Find x*, predict how fast each method converges to it, and hold that against real runs."""
    size = options.model_size(rank, terms, shared_modes, optional=model is not None)
    if model is not None and init is not None:
        raise ValueError("give either --model or --init, not both")
    if not 0 < tol < 1:
        raise ValueError(f"--tol must be between 0 and 1, not {tol}")
    prepare_folder(out)
    start = init if model is None else cpa.load_model(model)
    with cluster(workers, scheduler) as client, progress() as report:
        tensor = open_tensor(file, reading, spread=client is not None)
        analysis = cpa.analyze(tensor, size, init=start, seed=seed, max_iter=max_iter, route=route, progress=report)
        if out is None and analysis.run.status is cpa.Status.INTERRUPTED:
            analysis.run.save(rescued := inputs.unused_model_path(file, analysis.model.rank))
            wrote(rescued)
        fields = _complete(analysis, out, runs, tol)
    _finish(fields, out, as_json)


def spectrum(
    file: Annotated[
        Path, Argument(help="A Jacobian or a list of eigenvalues: .npy, .npz, .mat or text.", metavar="FILE")
    ],
    neutral: Annotated[int, Option(help="How many eigenvalues 1 belong to a continuum of fixed points.")] = 0,
    variable: Annotated[str | None, Option(help="The array to read, in a file that holds several.")] = None,
    as_json: Json = False,
    out: Out = None,
    seed: Seed = 0,
) -> None:
    """Rates and optimal coefficients for any iteration, from its Jacobian or its eigenvalues."""
    prepare_folder(out)
    values = load_spectrum(file, variable=variable)
    with progress():
        analysis = cpa.analyze_spectrum(values, neutral=neutral)
        read_as = "taken as a Jacobian" if values.ndim == 2 else "taken as eigenvalues"
        analysis.source = Source(str(file), "spectrum", variable, values.shape, None, notes=(read_as,))
        fields = _complete(analysis, out, runs=False, tol=1e-10)
    _finish(fields, out, as_json)


def _complete(analysis: Convergence, out: Path | None, runs: bool, tol: float) -> dict[str, Any]:
    """Compute every part. The model is written first, so that it survives whatever happens later."""
    if out is not None and isinstance(analysis, cpa.Analysis):
        analysis.run.save(out / "model.npz")
    fields = analysis.to_dict(runs=runs, tol=tol)
    if out is not None:
        from cpanalysis.report.folder import write_analysis

        write_analysis(analysis, fields, out, shlex.join(["cpanalysis", *sys.argv[1:]]))
    return fields


def _finish(fields: dict[str, Any], out: Path | None, as_json: bool) -> None:
    show(fields, as_json, analysis_sections(fields))
    if out is not None:
        wrote(out / "report.html")
    if fields["point"] == cpa.PointKind.NOT_STATIONARY:
        raise typer.Exit(NO_RESULT)
