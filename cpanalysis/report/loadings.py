"""The loadings of a fit as CSV files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.files import write_csv
from cpanalysis.model import unit_columns
from cpanalysis.tensor.run import Run


def write_loadings(run: Run, path: Path) -> None:
    """The factors as the model holds them, with a row for each index of each mode."""
    write_csv(path, _header(run), _rows(run, [factor.view(np.float64) for factor in run.factors]))


def write_normalized_loadings(run: Run, path: Path, errors: Sequence[NDArray] | None = None) -> None:
    """The factors with unit-norm columns, under a first row with the weight of each component.

    `errors` holds the standard errors of those columns, one array for each mode. They are written beside them.
    """
    units, norms = zip(*map(unit_columns, run.factors))
    header, weights = _header(run), np.prod(norms, axis=0).astype(units[0].dtype).view(np.float64).tolist()
    tables = [unit.view(np.float64) for unit in units]
    if errors is not None:
        header += [f"standard error {r}" for r in range(run.model.rank)]
        weights += [None] * run.model.rank
        tables = [np.hstack(pair) for pair in zip(tables, errors, strict=True)]
    write_csv(path, header, [["weight", None, *weights], *_rows(run, tables)])


def _header(run: Run) -> list[str]:
    parts = (" re", " im") if np.iscomplexobj(run.factors[0]) else ("",)
    return ["mode", "label", *(f"component {r}{part}" for r in range(run.model.rank) for part in parts)]


def _rows(run: Run, tables: Sequence[NDArray]) -> list[list[Any]]:
    rows = []
    for mode, table in enumerate(tables):
        labels = (run.source and run.source.labels[mode]) or range(len(table))
        name = run.source.mode_names[mode] if run.source else f"mode {mode}"
        rows += [[name, label, *row] for label, row in zip(labels, table.tolist())]
    return rows
