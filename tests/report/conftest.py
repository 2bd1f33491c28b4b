import pytest

from cpanalysis.report import pictures


@pytest.fixture
def no_drawing(monkeypatch):
    """Drawing takes most of the time of a page, and most tests are about its words or its files."""
    monkeypatch.setattr(pictures, "drawn", lambda *_, **__: pictures.Drawing(b"narrow", b"wide", b"picture"))
