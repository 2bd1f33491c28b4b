"""A table of text, and its plain, Markdown and LaTeX forms."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from cpanalysis.report.latex import latex_table
from cpanalysis.wording import printable


@dataclass(frozen=True)
class Table:
    """A table of text that can be written as plain text, as Markdown or as LaTeX. No cell is read as markup.

    Attributes:
        header: The heading of each column.
        rows: The cells of each row.
        text_columns: So many columns at the start are aligned left, and the others are aligned right.

    Example:
        >>> print(Table(["method", "rate"], [["als", "0.99"]]).text())
        method  rate
        ------  ----
        als     0.99
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1

    def text(self) -> str:
        """The table in columns that are aligned with spaces."""
        rows = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*rows)]
        rows.insert(1, ["-" * width for width in widths])
        aligned = [
            [cell.ljust(w) if k < self.text_columns else cell.rjust(w) for k, (cell, w) in enumerate(zip(row, widths))]
            for row in rows
        ]
        return "\n".join("  ".join(row).rstrip() for row in aligned)

    def markdown(self) -> str:
        """The table as Markdown."""
        rule = ["---" if k < self.text_columns else "--:" for k in range(len(self.header))]
        rows = [[re.sub(r"([\\|*_`<\[$])", r"\\\1", printable(c)) for c in row] for row in (self.header, *self.rows)]
        return "".join(f"| {' | '.join(row)} |\n" for row in (rows[0], rule, *rows[1:]))

    def latex(self, *, split: bool = False) -> str:
        """Write the table as LaTeX that needs no package.

        Args:
            split: Whether to make as many tabulars as it takes to fit the page, and not a single one.

        Returns:
            The LaTeX source.
        """
        return latex_table(self.header, self.rows, self.text_columns, split=split)
