"""A page as HTML that needs no network and no script. Every text is escaped."""

from base64 import b64encode
from collections.abc import Mapping
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from cpanalysis.report.analyses import analysis_sections
from cpanalysis.report.analysis_page import analysis_page
from cpanalysis.report.fit_pages import fit_page, race_page, rank_page
from cpanalysis.report.fits import fit_sections, multistart_sections, race_sections, source_lines
from cpanalysis.report.mathematics import typeset
from cpanalysis.report.page import Page
from cpanalysis.report.pictures import NOTEBOOK, Drawing, Picture, drawn
from cpanalysis.report.ranks import rank_sections
from cpanalysis.report.tables import as_text
from cpanalysis.tensor.commands import Invocation
from cpanalysis.tensor.multistart import Multistart
from cpanalysis.tensor.race import Race
from cpanalysis.tensor.ranks import RankScan
from cpanalysis.tensor.run import Run
from cpanalysis.wording import rounded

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


def plain_text(result: Any) -> str:
    """What `print` shows of a result."""
    accounts = {Run: fit_sections, Multistart: multistart_sections, Race: race_sections, RankScan: rank_sections}
    return as_text(accounts.get(type(result), analysis_sections)(result.to_dict()))
