"""What a page consists of, and the parts that all pages share."""

import platform
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from math import log
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from cpanalysis import plots
from cpanalysis.report.overview import Bar, Overview
from cpanalysis.report.pictures import Picture
from cpanalysis.report.tables import Section, Table
from cpanalysis.results import Fields
from cpanalysis.tensor.run import Run
from cpsolvers.engine import kernels_in_use


@dataclass(frozen=True)
class Chart:
    """Methods side by side as bars."""

    caption: str
    bars: Sequence[Bar]

    @property
    def _costs(self) -> list[float]:
        return [cost for bar in self.bars for cost in (bar.predicted, bar.measured) if cost]

    @property
    def is_logarithmic(self) -> bool:
        """Beside a bar that is fifty times as long, the differences among the best would not show."""
        return max(self._costs) > 50 * min(self._costs)

    def length(self, value: float) -> float:
        """That of a bar, as a share of the longest."""
        shortest, longest = min(self._costs), max(self._costs)
        return log(2 * value / shortest) / log(2 * longest / shortest) if self.is_logarithmic else value / longest


@dataclass(frozen=True)
class Part:
    """A level of a page, which answers one question."""

    title: str
    paragraphs: Sequence[str] = ()
    pictures: Sequence[Picture] = ()
    sections: Sequence[Section] = ()
    chart: Chart | None = None
    is_folded: bool = False

    def __bool__(self) -> bool:
        return bool(self.paragraphs or self.pictures or self.sections or self.chart)


@dataclass(frozen=True)
class Page:
    """The first screen with its one wide picture, and the levels below it."""

    kind: str
    result: Fields
    overview: Overview
    picture: Picture | None
    parts: Sequence[Part]
    table: Section | None = None
    """The short table that a notebook shows in place of the lower levels."""

    @property
    def title(self) -> str:
        path = self.result["source"] and self.result["source"]["path"]
        return f"{self.kind}: {Path(path).name}" if path else self.kind

    @property
    def pictures(self) -> Iterator[Picture]:
        yield from filter(None, [self.picture])
        for part in self.parts:
            yield from part.pictures


def loading_pictures(
    run: Run, marked: Mapping[int, str] | None = None, errors: Sequence[NDArray] | None = None, *, files: bool = False
) -> list[Picture]:
    """One picture for each mode. With `files`, each is also a result file."""
    pictures = []
    for mode in range(len(run.factors)):
        name, labels = (run.source.mode_names[mode], run.source.labels[mode]) if run.source else (f"mode {mode}", None)
        own = None if errors is None else errors[mode]
        draw = partial(plots.plot_loadings, run, mode=mode, errors=own, unit_norm=True, marked=marked)
        file = f"loadings-{mode}.png" if files else None
        pictures.append(Picture(f"The loadings of {name}, at unit norm.", draw, file, [name, *(labels or ())]))
    return pictures


def provenance(settings: Mapping[str, Any], command: str | None) -> Part:
    rows = {name: value for name, value in settings.items() if value is not None}
    rows |= {name: version(name) for name in ("cpanalysis", "numpy", "scipy", "matplotlib")}
    rows |= {"Python": platform.python_version(), "system": f"{platform.system()} {platform.machine()}"}
    table = Table(["setting", "value"], [[k, str(v)] for k, v in (rows | {"kernels": kernels_in_use()}).items()], 2)
    return Part("To repeat this", sections=[Section("", table=table, command=command or "")], is_folded=True)
