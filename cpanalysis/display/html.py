"""Sections as HTML, with every text escaped."""

from collections.abc import Sequence
from typing import Any

from cpanalysis.display.tables import Section


def render(package: str, template: str, **values: Any) -> str:
    """Fill in one of a package's templates, which may include those of this one."""
    from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

    loader = ChoiceLoader([PackageLoader(package), PackageLoader("cpanalysis.display")])
    engine = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return engine.get_template(template).render(**values)


def fragment(sections: Sequence[Section]) -> str:
    """Markup for a notebook cell."""
    return render("cpanalysis.display", "sections.html", sections=sections)
