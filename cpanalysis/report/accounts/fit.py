"""The account of one fit and of several starts, and what other accounts say of a fitted model."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis import plots
from cpanalysis.files import write_csv
from cpanalysis.model import Model, unit_columns
from cpanalysis.report.document import Document, KeyFigure, Part, Picture, Section, Step, Writer, document_of
from cpanalysis.report.tables import Table
from cpanalysis.results import Fields
from cpanalysis.tensor.commands import Invocation
from cpanalysis.tensor.multistart import Multistart
from cpanalysis.tensor.options import described
from cpanalysis.tensor.run import Run
from cpanalysis.wording import by
from cpsolvers import Status
from cpsolvers.engine import in_words, loss_named


@document_of.register(Run)
class FitAccount(Document[Any]):
    """`invocation` tells how the tensor was given, and `model` is the file in which a command keeps the model."""

    title = "Fit"
    record_file = "fit.json"
    page_file = "fit.html"

    def __init__(self, result: Any, invocation: Invocation | None = None, model: Path | None = None) -> None:
        super().__init__(result)
        self._invocation = invocation or Invocation()
        self._model_file: Fields = {"model": str(model)} if model else {}

    @property
    def run(self) -> Run:
        return self.result

    @cached_property
    def fields(self) -> Fields:
        return self.result.to_dict() | self._model_file

    def headline(self) -> str:
        if self.run.status is Status.CONVERGED:
            return f"The fit converged in {self.run.iterations} iterations."
        return f"The fit stopped after {self.run.iterations} iterations without converging."

    def summary(self) -> list[str]:
        run = self.run
        effort = f"{run.iterations} iterations, {self.fields['passes']} passes over the tensor, {run.seconds:.3g} s"
        return [fit_line(self.fields), f"{run.method}: {run.status}, {run.status.message} ({effort})."]

    def cautions(self) -> list[str]:
        with_the_source = self.run.source.warnings if self.run.source else ()
        return [note for note in self.fields["notes"] if note not in with_the_source]

    def figures(self) -> list[KeyFigure]:
        run = self.run
        return [
            fit_figure(self.fields),
            KeyFigure(f"{run.seconds:.2g} s", f"with {run.method} ({in_words(run.method)})"),
            KeyFigure(f"{run.gradient_norm:.0e}", "is the scale-free gradient at the end"),
        ]

    def sequel(self) -> Step:
        if self._invocation.words:
            command = self._invocation.spell("analyze", self.run.model, **self._model_file)
        elif self.fields["weighted"]:
            command = "cpa.analyze(tensor, run, weights=weights)"
        else:
            command = "cpa.analyze(tensor, run)"
        if self.run.status is Status.CONVERGED:
            aim = "check that this is a proper minimum"
        else:
            aim = "finish the fit if it has an end,"
        return Step(f"Analyze the model, to {aim} and to see what limits the speed", command)

    def picture(self) -> Picture:
        return history_picture(self.run, "The gradient along the fit. It is zero at a solution.")

    def parts(self) -> list[Part]:
        return [Part("The components", pictures=loading_pictures(self.run))]

    def model(self) -> Model:
        return self.run.model

    def files(self) -> dict[str, Writer]:
        return loading_files(self.run)


@document_of.register(Multistart)
class MultistartAccount(FitAccount):
    """That of the best fit, and what the other starts found."""

    @property
    def run(self) -> Run:
        return self.result.best

    def cautions(self) -> list[str]:
        if self.result.interrupted:
            return [*super().cautions(), "The starts were interrupted; these are the ones that ran."]
        return super().cautions()

    def figures(self) -> list[KeyFigure]:
        minima = self.result.minima
        agreed = len(minima[0].starts) if minima else 0
        return [
            *super().figures(),
            KeyFigure(f"{agreed} of {len(self.result.runs)}", "starts reached the best minimum"),
        ]

    def parts(self) -> list[Part]:
        runs = self.result.runs
        rows = [
            [f"{minimum['relative_error']:.10g}", str(len(minimum["starts"])), str(minimum["starts"][0])]
            for minimum in self.fields["minima"]
        ]
        table = Table(["relative error", "starts", "first start"], rows) if rows else None
        failed = sum(run.status is not Status.CONVERGED for run in runs)
        notes = [f"{failed} of {len(runs)} starts did not converge."] if failed else []
        return [*super().parts(), Part("The starts", [Section("Distinct minima", table=table, notes=notes)])]


def fit_line(fit: Fields) -> str:
    """The problem and how well it is fitted, from the summary of a run."""
    problem = [f"Shape {by(fit['shape'])}"]
    if fit["missing"]:
        problem.append(f"{fit['missing']} entries missing")
    if fit["block_sizes"]:
        problem.append(f"block terms of ranks {fit['block_sizes']}")
    else:
        problem.append(f"rank {fit['rank']}")
    problem += described(fit)
    quality = [f"relative error {fit['relative_error']:.8g}", f"scale-free gradient {fit['gradient_norm']:.1e}"]
    if fit["deviance"] is not None:
        quality.insert(0, f"{loss_named(fit['loss']).measure} {fit['deviance']:.8g}")
    return f"{', '.join(problem)}: {', '.join(quality)}."


def fit_figure(fit: Fields) -> KeyFigure:
    """How well a model fits, from the summary of a run."""
    error = fit["relative_error"]
    if fit["deviance"] is not None:
        return KeyFigure(f"{fit['deviance']:.6g}", f"is the {loss_named(fit['loss']).measure_title} of the fit")
    squares = "weighted sum of squares" if fit["weighted"] else "sum of squares"
    return KeyFigure(f"{1 - error**2:.2%}", f"of the {squares} is explained (relative error {error:.4g})")


def history_picture(run: Run, caption: str) -> Picture:
    return Picture(caption, partial(plots.plot_histories, {run.method: run.history}), "history.png")


def loading_pictures(
    run: Run, marked: Mapping[int, str] | None = None, errors: Sequence[NDArray] | None = None
) -> list[Picture]:
    """One picture for each mode. `marked` and the standard `errors` of each mode are as for `plot_loadings`."""
    pictures = []
    for mode in range(len(run.factors)):
        name, labels = _name_and_labels(run, mode)
        own_errors = None if errors is None else errors[mode]
        draw = partial(plots.plot_loadings, run, mode=mode, errors=own_errors, unit_norm=True, marked=marked)
        pictures.append(Picture(f"The loadings of {name}, at unit norm.", draw, texts=[name, *labels]))
    return pictures


def loading_files(run: Run, errors: Sequence[NDArray] | None = None) -> dict[str, Writer]:
    """`errors` holds the standard errors of the unit-norm columns, one array for each mode."""
    return {
        "loadings.csv": partial(_write_loadings, run),
        "loadings-normalized.csv": partial(_write_normalized_loadings, run, errors),
    }


def _write_loadings(run: Run, path: Path) -> None:
    """The factors as the model holds them, with a row for each index of each mode."""
    write_csv(path, _header(run), _rows(run, [factor.view(np.float64) for factor in run.factors]))


def _write_normalized_loadings(run: Run, errors: Sequence[NDArray] | None, path: Path) -> None:
    """The factors with unit-norm columns and any errors beside them, under a row with the weight of each component."""
    units, norms = zip(*map(unit_columns, run.factors))
    header = _header(run)
    weights = np.prod(norms, axis=0).astype(units[0].dtype).view(np.float64).tolist()
    tables = [unit.view(np.float64) for unit in units]
    if errors is not None:
        header += [f"standard error {r}" for r in range(run.model.rank)]
        weights += [None] * run.model.rank
        tables = [np.hstack(pair) for pair in zip(tables, errors, strict=True)]
    write_csv(path, header, [["weight", None, *weights], *_rows(run, tables)])


def _header(run: Run) -> list[str]:
    parts = (" re", " im") if np.iscomplexobj(run.factors[0]) else ("",)
    return ["mode", "label", *(f"component {r}{part}" for r in range(run.model.rank) for part in parts)]


def _rows(run: Run, tables: Sequence[NDArray]) -> list[list[object]]:
    rows: list[list[object]] = []
    for mode, table in enumerate(tables):
        name, labels = _name_and_labels(run, mode)
        rows += [[name, label, *row] for label, row in zip(labels or range(len(table)), table.tolist())]
    return rows


def _name_and_labels(run: Run, mode: int) -> tuple[str, Sequence[object]]:
    if run.source is None:
        return f"mode {mode}", ()
    return run.source.mode_names[mode], run.source.labels[mode] or ()
