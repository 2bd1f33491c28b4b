"""A Jacobian or a list of eigenvalues, as typed, or as printed by NumPy, MATLAB, R or Julia."""

import re

import numpy as np

from cpanalysis.file_errors import InputError
from cpanalysis.files.text.engine import strings
from cpanalysis.files.text.notation import Notation, looks_numeric
from cpanalysis.wording import excerpt

_PARTS = re.compile(r"\W*re(al)?\b.*?\bim(ag|aginary)?\b.*", re.IGNORECASE)
_MATRIX = re.compile(r"\W*(jacobian|matrix)\W*", re.IGNORECASE)
_NUMBER = r"(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_IMAGINARY = rf"{_NUMBER}(?:im|[ij])\b"
_SPACED_SUM = re.compile(rf"(?<=[\d.])\s*([-+])\s+(?={_IMAGINARY})")  # 1 + 2i
_PADDED_SUM = re.compile(rf"(?<=[\d.]) +(?=[-+]{_IMAGINARY})")  # 1 +2j, or else the two numbers 1 and 2j
_R_COUNTER = re.compile(r"^\s*\[\d+\]\s+(?=\S)")  # the [1] with which R begins a line
_NEXT_ROW = re.compile(r"\][ ,]*\[|;(?=[^\[\]\n]*\])")  # in [[1, 2], [3, 4]] and in [1 2; 3 4]

_Lines = dict[int, str]  # by line number


def read_spectrum(text: str) -> np.ndarray:
    """A matrix, or a vector if the text is one row, one column, or columns of real and imaginary parts."""
    titles, lines = _titles_and_lines(text)
    has_parts = any(_PARTS.fullmatch(title.replace("_", " ")) for title in titles)
    is_matrix = any(_MATRIX.fullmatch(title) for title in titles)
    table = _table(_with_points(lines, has_columns=has_parts or is_matrix))
    rows, columns = table.shape
    if is_matrix and rows != columns:
        raise InputError(f"a Jacobian must be square, not {rows} x {columns}")
    if has_parts and (columns != 2 or np.iscomplexobj(table)):
        raise InputError("under a header of real and imaginary parts, each line must have two real numbers")
    if not has_parts and (is_matrix or rows == 1 or columns != 2 or np.iscomplexobj(table)):
        return table
    if not has_parts:
        _refuse_doubtful_pairs(table, header=titles[-1] if titles else "")
    return np.ascontiguousarray(table).view(complex).ravel()


def _titles_and_lines(text: str) -> tuple[list[str], _Lines]:
    """The comments and the words above the numbers, and the lines of numbers without any brackets."""
    titles: list[str] = []
    lines: _Lines = {}
    for number, line in enumerate(_NEXT_ROW.sub("\n", text).split("\n"), 1):
        line, *comment = re.split(r"#|(?<!\S)%", line, maxsplit=1)
        line = _R_COUNTER.sub("", line)
        line = _SPACED_SUM.sub(r"\1", re.sub(r"[\[\]()\"]", " ", line).replace("\u2212", "-")).strip()
        if not lines:
            titles += comment
        if not line.strip(",; \t"):
            continue
        if lines or not _is_title(line):
            lines[number] = line.rstrip(",; ")
        else:
            titles.append(line)
    if not lines:
        raise InputError("the file has no line of numbers")
    return titles, lines


def _is_title(line: str) -> bool:
    """Whether the line is words. One that begins with a number or is mostly numbers is never passed over."""
    words = re.split(r"[,;=:\s]+", line.lstrip(",;"))
    numeric = [looks_numeric(word) or word.lower() == "na" for word in words]
    return not (numeric[0] or re.match(r"[-+.]*\d", words[0]) or 2 * sum(numeric) >= len(words))


def _with_points(lines: _Lines, has_columns: bool) -> _Lines:
    """The lines with any decimal commas made points, so that every comma left is a separator."""
    text = "\n".join(lines.values())
    if "." in text or not re.search(r"\d,\d", text):
        return lines
    words = re.split(r"[;\s]+", text)
    if any(not looks_numeric(word) or word.count(",") > 1 for word in words):
        return lines
    if len(words) > len(lines):
        return {number: line.replace(",", ".") for number, line in lines.items()}
    if has_columns:
        return lines
    raise InputError(
        f"{excerpt(next(word for word in words if ',' in word))!r} could be one number with a decimal comma, "
        "or two numbers; write decimal points, or begin the file with the line 're,im' or 'jacobian'"
    )


def _table(lines: _Lines) -> np.ndarray:
    joined = {number: _PADDED_SUM.sub("", line) for number, line in lines.items()}
    rows = {number: _cells(line, number) for number, line in joined.items()}
    width = len(next(iter(rows.values())))
    for number, row in rows.items():
        if len(row) != width:
            raise InputError(f"line {number} has {len(row)} numbers, but the first line of numbers has {width}")
        if "" in row:
            raise InputError(f"line {number} has an empty cell; save the numbers without row or column names")
        if joined[number] != lines[number] and not all(cell.endswith(("i", "j", "im")) for cell in row):
            raise InputError(f"line {number} is ambiguous: write complex numbers as 1+2j, with commas between")
    numbers = list(rows)
    cells = [cell for row in rows.values() for cell in row]
    return Notation().values(strings(cells), lambda n: f"line {numbers[n // width]}").reshape(-1, width)


def _cells(line: str, number: int) -> list[str]:
    """Split at one kind of separator only, so that 1 2; 3 4 is never taken for a single row."""
    separator = ";" if ";" in line else "," if "," in line else None
    cells = [cell.strip() for cell in line.split(separator)]
    if separator and any("," in cell or len(cell.split()) > 1 for cell in cells):
        raise InputError(f"line {number} mixes separators; write one row to a line, with decimal points")
    return cells


def _refuse_doubtful_pairs(table: np.ndarray, header: str) -> None:
    if re.search(r"\b(im|imag|abs|mod|modulus|magnitude|arg|angle|phase)\b", header, re.IGNORECASE):
        raise InputError(f"two columns must be the real and imaginary parts, not {excerpt(header)!r}")
    if len(table) == 2:
        raise InputError(
            "two rows of two numbers could be a 2 x 2 Jacobian, or the real and imaginary parts of two "
            "eigenvalues; begin the file with the line 'jacobian' or the line 're im'"
        )
    counts_rows = table[0, 0] in (0, 1) and (table[:, 0] == table[0, 0] + np.arange(len(table))).all()
    if counts_rows or table[0].tolist() == [0, 1]:
        raise InputError(
            f"the first {'column' if counts_rows else 'row'} looks like numbering; remove it or, "
            "if it is data, begin the file with the line 're im'"
        )
