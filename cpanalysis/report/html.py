"""The self-contained page of a report."""

from base64 import b64encode
from collections.abc import Mapping, Sequence

from cpanalysis.display.html import render
from cpanalysis.display.tables import Section


def page(
    title: str, sections: Sequence[Section], galleries: Mapping[str, Mapping[str, bytes]], closing: Sequence[Section]
) -> str:
    """A page that needs no other file. `galleries` holds, under each heading, PNG images by caption."""
    encoded = {
        heading: {caption: b64encode(image).decode() for caption, image in images.items()}
        for heading, images in galleries.items()
        if images
    }
    return render("cpanalysis.report", "page.html", title=title, leading=sections, galleries=encoded, closing=closing)
