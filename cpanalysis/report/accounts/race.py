"""The account of a race between methods."""

from functools import cached_property, partial
from pathlib import Path

from cpanalysis import plots
from cpanalysis.files import write_csv
from cpanalysis.report.document import (
    Bar,
    Chart,
    Document,
    KeyFigure,
    Part,
    Picture,
    Section,
    Step,
    Writer,
    document_of,
)
from cpanalysis.report.tables import Table
from cpanalysis.tensor.commands import Invocation
from cpanalysis.tensor.race import Race
from cpanalysis.wording import number
from cpsolvers.engine import in_words

_IN_PYTHON = Invocation()
_COSTS = {"seconds": "time", "passes": "passes over the tensor"}


@document_of.register(Race)
class RaceAccount(Document[Race]):
    """`invocation` tells how the tensor was given. It is None for a class of the gallery, which no command can fit."""

    title = "Comparison of methods"
    record_file = "race.json"
    page_file = "race.html"

    def __init__(self, result: Race, invocation: Invocation | None = _IN_PYTHON) -> None:
        super().__init__(result)
        self._invocation = invocation
        self._methods = self.fields["methods"]

    @cached_property
    def _bars(self) -> list[Bar]:
        """The methods that succeeded at all, by their median time."""
        bars = [
            Bar(name, in_words(name), f"succeeded from {row['success_rate']:.0%} of the starts", None, row["seconds"])
            for name, row in self._methods.items()
            if row["seconds"] is not None
        ]
        return sorted(bars, key=lambda bar: bar.cost)

    @cached_property
    def _winner(self) -> Bar | None:
        """The quickest of the methods that succeeded most often."""
        return max(self._bars, key=lambda bar: self._methods[bar.key]["success_rate"], default=None)

    def headline(self) -> str:
        if self._winner is None:
            return "No method converged from any start."
        return f"The best method in this race is {self._winner.key} ({self._winner.words})."

    def summary(self) -> list[str]:
        if self._winner is None:
            return []
        starts = max(row["runs"] for row in self._methods.values())
        shared = "start" if starts == 1 else f"{starts} starts"
        return [
            f"Each method ran from the same {shared}. Of those that most often converged to the least error, "
            f"{self._winner.key} is the quickest."
        ]

    def cautions(self) -> list[str]:
        if self.result.interrupted:
            return ["The race was interrupted; these are the runs that it got through."]
        return []

    def figures(self) -> list[KeyFigure]:
        figures = []
        best = self._winner
        if best is not None:
            figures.append(KeyFigure(f"{best.cost:.2g} s", f"is the median time of {best.key}"))
            slowest = self._bars[-1]
            if slowest.key != best.key:
                figures.append(KeyFigure(f"{slowest.cost / best.cost:.1f}×", f"as fast as the slowest, {slowest.key}"))
            row = self._methods[best.key]
            figures.append(KeyFigure(f"{row['success_rate']:.0%}", f"of its {row['runs']} runs succeeded"))
        least = min(row["best_relative_error"] for row in self._methods.values())
        return [*figures, KeyFigure(f"{least:.5g}", "is the least relative error")]

    def sequel(self) -> Step:
        if self._winner is None:
            return Step("Raise the limit on iterations or time, loosen the tolerance, or try a lower rank")
        method = self._winner.key
        if self._invocation is None:
            return Step(f"Fit with {method}")
        command = self._invocation.spell("fit", self.result.entries[0].run.model, method=method)
        return Step(f"Fit with {method}", command)

    def picture(self) -> Picture:
        return self._histories("seconds")

    def parts(self) -> list[Part]:
        chart = Chart("The median seconds of the runs that succeeded", self._bars) if self._bars else None
        pictures = [self._profile("seconds"), self._histories("passes"), self._profile("passes")]
        return [
            Part("The methods side by side", [self._table()], chart=chart),
            Part("Performance profiles, and passes over the tensor", pictures=pictures, is_detail=True),
        ]

    def files(self) -> dict[str, Writer]:
        return {"race.csv": self._write_runs}

    def _table(self) -> Section:
        header = ["method", "success", "iterations", "passes", "evaluations", "seconds", "least error"]
        rows = [
            [
                name,
                f"{row['success_rate']:.0%}",
                *(number(row[cost], ".0f") for cost in ("iterations", "passes", "evaluations")),
                number(row["seconds"], ".3g"),
                f"{row['best_relative_error']:.8g}",
            ]
            for name, row in self._methods.items()
        ]
        legend = (
            f"Success: a scale-free gradient of {self.fields['tol']:g} at the least error that any run on that tensor "
            "converged to. Costs are medians over the successes."
        )
        return Section("", table=Table(header, rows), notes=[legend, *self.fields["notes"]])

    def _histories(self, cost: str) -> Picture:
        first = {entry.method: entry.run.history for entry in self.result.entries if entry.start == 0}
        caption = f"Each method from the first start, against {_COSTS[cost]}."
        return Picture(caption, partial(plots.plot_histories, first, against=cost), f"convergence-{cost}.png")

    def _profile(self, cost: str) -> Picture:
        caption = f"The share of the starts that a method solves within a factor τ of the best, in {_COSTS[cost]}."
        return Picture(caption, partial(plots.plot_profile, self.result.costs(cost), cost=cost), f"profile-{cost}.png")

    def _write_runs(self, path: Path) -> None:
        runs = self.fields["runs"]
        write_csv(path, runs[0].keys(), [run.values() for run in runs])
