"""Sections and figures as HTML, with every text escaped."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined

from cpanalysis.report.tables import Section


@cache
def _templates() -> Environment:
    loader = PackageLoader("cpanalysis.report", "templates")
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)


def fragment(sections: Sequence[Section]) -> str:
    """Markup for a notebook cell."""
    return _templates().get_template("sections.html").render(sections=sections)


def page(
    title: str, sections: Sequence[Section], galleries: Mapping[str, Mapping[str, bytes]], closing: Sequence[Section]
) -> str:
    """A page that needs no other file. `galleries` holds, under each heading, PNG images by caption."""
    encoded = {
        heading: {caption: b64encode(image).decode() for caption, image in images.items()}
        for heading, images in galleries.items()
        if images
    }
    return (
        _templates().get_template("page.html").render(title=title, leading=sections, galleries=encoded, closing=closing)
    )
