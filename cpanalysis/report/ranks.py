"""The account of a scan of ranks."""

from collections.abc import Callable
from typing import Any

from cpanalysis.report.fits import source_lines
from cpanalysis.report.overview import KeyFigure, Overview, Step
from cpanalysis.report.tables import Section, Table
from cpanalysis.results import Fields

_STOPPED = "The scan was interrupted; these are the ranks that it got through."
_HEADLINES = {
    "firm": "The evidence firmly supports rank {}.",
    "tentative": "The evidence supports rank {}, but only tentatively.",
    "undecided": "The evidence does not decide, though rank {} is the best supported.",
}
_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "relative_error": ("relative error", "{:.6g}".format),
    "held_out_error": ("held-out error", "{:.6g}".format),
    "sweeps_per_digit": ("sweeps/digit", "{:.1f}".format),
    "condition_number": ("kappa-bar", "{:.4g}".format),
    "agreement": ("agreement", str),
    "core_consistency": ("core, %", lambda value: "< 0" if value < 0 else f"{value:.1f}"),
    "split_half": ("split-half", "{:.3f}".format),
}


def rank_sections(result: Fields) -> list[Section]:
    return [Section("Verdict", [result["verdict"], *[_STOPPED] * result["interrupted"]]), *evidence_sections(result)]


def evidence_sections(result: Fields) -> list[Section]:
    """The figures of each rank, and what speaks against it. A figure that no rank has gets no column."""
    ranks = [row | {"agreement": f"{row['agreed']} of {row['starts']}"} for row in result["ranks"]]
    columns = {key: column for key, column in _COLUMNS.items() if any(row.get(key) is not None for row in ranks)}
    rows = [
        [str(row["rank"]), row["point"], *("" if row[k] is None else show(row[k]) for k, (_, show) in columns.items())]
        for row in ranks
    ]
    table = Table(["rank", "verdict", *(heading for heading, _ in columns.values())], rows, 2)
    legend = (
        "Agreement is the number of starts that reached the best minimum. Core consistency is near 100% for a "
        "multilinear model of the right rank. Split-half similarity is near 1 if the even and the odd slices of "
        f"mode {result['split_mode']}, fitted apart, give the same components."
    )
    legend += " The held-out error is that on entries which a fit was not shown." * ("held_out_error" in columns)
    against = [f"Rank {row['rank']}: {'; '.join(row['objections'])}." for row in ranks if row["objections"]]
    return [
        Section("Ranks", source_lines(result), table, [legend]),
        *([Section("Against", against)] if against else []),
    ]


def rank_overview(result: Fields, step: Step) -> Overview:
    rank, stopped = result["best_supported"], [_STOPPED] * result["interrupted"]
    row = next(row for row in result["ranks"] if row["rank"] == rank)
    figures = [
        KeyFigure(f"{1 - row['relative_error'] ** 2:.2%}", f"of the sum of squares is explained at rank {rank}"),
        *(
            KeyFigure(_COLUMNS[key][1](row[key]) + unit, meaning)
            for key, unit, meaning in (
                ("held_out_error", "", "is its error on held-out entries"),
                ("core_consistency", "%", "is its core consistency"),
                ("split_half", "", "is the similarity of its two halves"),
            )
            if row.get(key) is not None
        ),
        KeyFigure(f"{row['agreed']} of {row['starts']}", "starts reached its best minimum"),
    ]
    return Overview(_HEADLINES[result["firmness"]].format(rank), [result["verdict"]], figures[:4], step, stopped)
