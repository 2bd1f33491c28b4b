"""Result folders and the self-contained page, and tables in text, Markdown and LaTeX."""

from cpanalysis.report.tables import Table

__all__ = ["Table"]
