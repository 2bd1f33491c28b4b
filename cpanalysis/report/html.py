"""A page as HTML that needs no network and no script. Every text is escaped."""

from base64 import b64encode
from collections.abc import Mapping
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from cpanalysis.analysis.invocation import Invocation
from cpanalysis.analysis.tensor.ranks import RankScan
from cpanalysis.display.digits import rounded
from cpanalysis.display.fits import source_lines
from cpanalysis.display.mathematics import typeset
from cpanalysis.fitting.multistart import Multistart
from cpanalysis.fitting.race import Race
from cpanalysis.fitting.run import Run
from cpanalysis.report.analysis_page import analysis_page
from cpanalysis.report.fit_pages import fit_page, race_page, rank_page
from cpanalysis.report.page import Page
from cpanalysis.report.pictures import NOTEBOOK, Drawing, Picture, drawn

_ENGINE = Environment(
    loader=PackageLoader("cpanalysis.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENGINE.filters |= {
    "typeset": typeset,
    "rounded": rounded,
    "address": lambda svg: f"data:image/svg+xml;base64,{b64encode(svg).decode()}",
}


def render(template: str, page: Page, drawings: Mapping[Picture, Drawing]) -> str:
    return _ENGINE.get_template(template).render(page=page, drawings=drawings, source=source_lines(page.result))


def first_screen(result: Any) -> str:
    """What a notebook shows of a result."""
    fields = result.to_dict()
    if isinstance(result, Run | Multistart):
        page = fit_page(result if isinstance(result, Run) else result.best, fields, Invocation())
    elif isinstance(result, Race):
        page = race_page(result, fields, Invocation())
    elif isinstance(result, RankScan):
        page = rank_page(result, fields, Invocation())
    else:
        page = analysis_page(result, fields)
    return render("cell.html", page, {page.picture: drawn(page.picture, wide=NOTEBOOK)} if page.picture else {})
