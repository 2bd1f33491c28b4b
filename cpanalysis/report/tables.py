"""Sections of text and tables, and their plain, Markdown and LaTeX forms. Cell text is never markup."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from cpanalysis.report.latex import PLACEHOLDER, latex_table, latex_text
from cpanalysis.wording import printable

_WIDTH = 100
# The rows of a table, or the paragraphs of a section, that leave room for the rest of a result on one screen.
_MOST_ROWS = 12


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


@dataclass(frozen=True)
class Section:
    """A title, paragraphs, a table and notes under it. Any may be empty."""

    title: str
    paragraphs: Sequence[str] = ()
    table: Table | None = None
    notes: Sequence[str] = ()
    command: str = ""
    """A line to paste, which follows the paragraphs and is never broken."""
    is_detail: bool = False
    """Whether the terminal leaves it out unless everything is asked for."""


def number(value: float | None, spec: str = ".4f") -> str:
    return "-" if value is None else format(value, spec)


def factor(rho: float | None) -> str:
    """A convergence factor, with enough decimals to show its distance from 1."""
    decimals = next((k for k in range(4, 13) if rho is None or abs(1 - rho) >= 10.0 ** (2 - k)), 13)
    return number(rho, f".{decimals}f")


def in_brief(sections: Sequence[Section]) -> list[Section]:
    """The sections that are no details, with long lists cut short. A line says where the rest can be had."""

    def cut(section: Section) -> Section:
        rows = section.table.rows if section.table else ()
        if max(len(rows), len(section.paragraphs)) <= _MOST_ROWS:
            return section
        table = section.table and replace(section.table, rows=rows[:_MOST_ROWS])
        notes = ["The list goes on, and --full prints all of it.", *section.notes]
        return replace(section, paragraphs=section.paragraphs[:_MOST_ROWS], table=table, notes=notes)

    kept = [cut(section) for section in sections if not section.is_detail]
    if kept and any(section.is_detail and section.table for section in sections):
        kept[-1] = replace(kept[-1], notes=[*kept[-1].notes, "--full prints every finding and table."])
    return kept


def as_text(sections: Iterable[Section]) -> str:
    def wrapped(lines: Iterable[str]) -> list[str]:
        return [
            textwrap.fill(
                printable(line), _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
            )
            for line in lines
        ]

    parts = []
    for section in sections:
        lines = wrapped([section.title.upper()] if section.title else []) + wrapped(section.paragraphs)
        lines += [f"    {printable(section.command)}"] if section.command else []
        lines += [section.table.text()] if section.table else []
        parts.append("\n".join(lines + wrapped(section.notes)))
    return "\n\n".join(parts)


def as_latex(sections: Iterable[Section]) -> str:
    """A fragment to input into a document."""
    parts = []
    for section in sections:
        parts += [rf"\paragraph{{{latex_text(section.title)}}}"] if section.title else []
        parts += map(latex_text, section.paragraphs)
        parts += [rf"\texttt{{{latex_text(section.command).replace('--', '-{}-')}}}"] if section.command else []
        parts += [r"\leavevmode"] if section.table and not section.paragraphs else []  # the title on a line of its own
        parts += [section.table.latex(split=True)] if section.table else []
        parts += map(latex_text, section.notes)
    return "\n\n".join([r"\begingroup\sloppy", *parts, r"\endgroup"]).replace(PLACEHOLDER, "") + "\n"
