"""The account of a scan of ranks."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from cpanalysis import plots
from cpanalysis.files import write_csv
from cpanalysis.report.accounts.components import component_rows
from cpanalysis.report.document import Document, KeyFigure, Part, Picture, Section, Step, Writer, document_of
from cpanalysis.report.tables import Table
from cpanalysis.tensor.commands import Invocation
from cpanalysis.tensor.ranks import RankScan

_HEADLINES = {
    "firm": "The evidence firmly supports rank {}.",
    "tentative": "The evidence supports rank {}, but only tentatively.",
    "undecided": "The evidence does not decide, though rank {} is the best supported.",
}


class _Column(NamedTuple):
    """One kind of evidence. If it has a `meaning`, that of the best rank is a key figure."""

    key: str
    heading: str
    show: Callable[[Any], str]
    meaning: str = ""
    unit: str = ""


def _consistency(percent: float) -> str:
    return "< 0" if percent < 0 else f"{percent:.1f}"


_COLUMNS = (
    _Column("relative_error", "relative error", "{:.6g}".format),
    _Column("held_out_error", "held-out error", "{:.6g}".format, "is its error on held-out entries"),
    _Column("sweeps_per_digit", "sweeps/digit", "{:.1f}".format),
    _Column("condition_number", "kappa-bar", "{:.4g}".format),
    _Column("agreement", "agreement", str),
    _Column("core_consistency", "core, %", _consistency, "is its core consistency", "%"),
    _Column("split_half", "split-half", "{:.3f}".format, "is the similarity of its two halves"),
)


@document_of.register(RankScan)
class RanksAccount(Document[RankScan]):
    """`invocation` tells how the tensor was given."""

    title = "Scan of ranks"
    record_file = "ranks.json"
    page_file = "ranks.html"

    def __init__(self, result: RankScan, invocation: Invocation | None = None) -> None:
        super().__init__(result)
        self._invocation = invocation or Invocation()
        self._rank = result.best_supported
        self._run = next(row.analysis.run for row in result.rows if row.rank == self._rank)
        self._rows = [row | {"agreement": f"{row['agreed']} of {row['starts']}"} for row in self.fields["ranks"]]

    def headline(self) -> str:
        return _HEADLINES[self.fields["firmness"]].format(self._rank)

    def verdict(self) -> list[str]:
        return [self.fields["verdict"]]

    def cautions(self) -> list[str]:
        if self.result.interrupted:
            return ["The scan was interrupted; these are the ranks that it got through."]
        return []

    def figures(self) -> list[KeyFigure]:
        row = next(row for row in self._rows if row["rank"] == self._rank)
        explained = 1 - row["relative_error"] ** 2
        figures = [KeyFigure(f"{explained:.2%}", f"of the sum of squares is explained at rank {self._rank}")]
        for column in _COLUMNS:
            if column.meaning and row.get(column.key) is not None:
                figures.append(KeyFigure(column.show(row[column.key]) + column.unit, column.meaning))
        figures.append(KeyFigure(row["agreement"], "starts reached its best minimum"))
        return figures[:4]

    def sequel(self) -> Step:
        reason = f"Analyze rank {self._rank}, to check its solution and to see which method fits it fastest"
        return Step(reason, self._invocation.spell("analyze", self._run.model))

    def picture(self) -> Picture:
        caption = "At a good rank the errors have levelled off, and the other curves are still near 1."
        return Picture(caption, partial(plots.plot_ranks, self.result), "ranks.png")

    def parts(self) -> list[Part]:
        objections = [f"Rank {row['rank']}: {'; '.join(row['objections'])}." for row in self._rows if row["objections"]]
        return [
            Part("Why", [*filter(None, [self._evidence(), Section("Against", objections)])]),
            Part(f"The components at rank {self._rank}", rows=component_rows(self._run)),
        ]

    def files(self) -> dict[str, Writer]:
        models = {f"model-rank{row.rank}.npz": row.analysis.run.save for row in self.result.rows}
        return {**models, "ranks.csv": self._write_rows}

    def _evidence(self) -> Section:
        """The figures of each rank. One that no rank has gets no column."""
        columns = [column for column in _COLUMNS if any(row.get(column.key) is not None for row in self._rows)]
        header = ["rank", "verdict", *(column.heading for column in columns)]
        rows = []
        for row in self._rows:
            cells = ["" if row[column.key] is None else column.show(row[column.key]) for column in columns]
            rows.append([str(row["rank"]), row["point"], *cells])
        legend = (
            "Agreement is the number of starts that reached the best minimum. Core consistency is near 100% for a "
            "multilinear model of the right rank. Split-half similarity is near 1 if the even and the odd slices of "
            f"mode {self.fields['split_mode']}, fitted apart, give the same components."
        )
        if any(column.key == "held_out_error" for column in columns):
            legend += " The held-out error is that on entries which a fit was not shown."
        return Section("Ranks", table=Table(header, rows, 2), notes=[legend])

    def _write_rows(self, path: Path) -> None:
        rows = [row | {"objections": "; ".join(row["objections"])} for row in self.fields["ranks"]]
        write_csv(path, rows[0].keys(), [row.values() for row in rows])
