"""Results for people: tables in text, HTML, Markdown and LaTeX, and the self-contained report."""

from cpanalysis.report.tables import Table

__all__ = ["Table"]
