"""Excel and OpenDocument workbooks, read by calamine: one table, or a sheet for each sample."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from cpanalysis.files.arrays.labels import natural_key
from cpanalysis.files.arrays.stacking import is_excluded, leaving_out, stack
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.errors import InputError, NoTable, reading
from cpanalysis.files.options import SHEET_OPTIONS, STACK_OPTIONS, ReadOptions
from cpanalysis.files.tables.grid import spell
from cpanalysis.files.tables.layout import read_sheet
from cpanalysis.files.tables.sheet import Row, Sheet
from cpanalysis.files.text.notation import Notation, looks_numeric
from cpanalysis.limits import require_memory
from cpanalysis.wording import listing, option

_BYTES_PER_CELL = 120
_DIMENSION = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')


class _Worksheet(Sheet):
    """A sheet's cells as text. Stored numbers are spelled with the decimal mark of any that were typed as text."""

    unit = "row"

    def __init__(self, sheet: Any, decimal: str | None) -> None:
        cells = sheet.to_python(skip_empty_area=False)
        for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
            for row in cells[top + 1 : bottom + 1] if left == right else ():  # one label beside several rows
                row[left : left + 1] = cells[top][left : left + 1]
        typed = [cell.strip() for row in cells for cell in row if isinstance(cell, str) and looks_numeric(cell.strip())]
        with suppress(InputError):  # a doubt matters only among the values, where it is raised again
            decimal = decimal or Notation.infer(typed).decimal
        self._rows = [
            [spell(cell).replace(".", decimal or ".") if isinstance(cell, float) else spell(cell) for cell in row]
            for row in cells
        ]

    def rows(self) -> Iterator[tuple[int, Row]]:
        return ((number, row) for number, row in enumerate(self._rows, 1) if any(row))

    @property
    def has_numbers(self) -> bool:
        """Whether it could hold a table, as a sheet of notes or settings cannot."""
        return sum(sum(map(bool, row)) > 2 and any(map(looks_numeric, row)) for row in self.head) > 1


def read_workbook(path: Path, options: ReadOptions, *, is_sample: bool) -> Variable:
    """The table on the named sheet or on the only one with numbers; or else all such sheets, stacked."""
    options.allow_only({"variable", *SHEET_OPTIONS, *STACK_OPTIONS}, "a workbook")
    sheets, notes = _open(path, options)
    tables = {name: sheet for name, sheet in sheets.items() if sheet.has_numbers}
    if wordy := [repr(name) for name, sheet in sheets.items() if tables and name not in tables and sheet.head]:
        notes.append(f"left out sheets without a table: {listing(wordy)}")
    tables = tables or dict([item for item in sheets.items() if item[1].head][:1])
    if not tables:
        raise NoTable("the workbook has no sheet with anything on it")
    if len(tables) == 1:
        ((name, sheet),) = tables.items()
        with reading(f"sheet {name!r}"):
            return read_sheet(sheet, options, is_sample=is_sample).noting(f"read from the sheet {name!r}", *notes)
    samples = {}
    for name in sorted(tables, key=natural_key):
        with leaving_out(name), reading(f"sheet {name!r}"):
            samples[name] = read_sheet(tables[name], options.without(*STACK_OPTIONS), is_sample=True)
    return stack(samples, options).noting(*notes)


def _open(path: Path, options: ReadOptions) -> tuple[dict[str, _Worksheet], list[str]]:
    """The sheets that are asked for, and a note of any that are hidden."""
    _require_memory(path)
    try:
        with path.open("rb") as file:  # given a path, calamine would go by its extension
            book = CalamineWorkbook.from_filelike(file)
    except CalamineError as error:
        raise InputError(f"it is not a workbook, or it is damaged or has a password ({error})") from error
    listed = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    hidden = [sheet.name for sheet in listed if sheet.visible != SheetVisibleEnum.Visible]
    names = [sheet.name for sheet in listed]
    if options.variable is None:
        names = [name for name in names if name not in hidden and not is_excluded(name, options)]
    elif options.variable in names:
        names, hidden = [options.variable], []
    else:
        raise InputError(f"there is no sheet {options.variable!r}; {option('variable')} can be {listing(names)}")
    sheets = {name: _Worksheet(book.get_sheet_by_name(name), options.decimal) for name in names}
    return sheets, [f"left out hidden sheets: {listing(map(repr, hidden))}"] if hidden else []


def _require_memory(path: Path) -> None:
    """calamine fills the whole rectangle of a sheet's cells, so one stray cell far away can take all memory."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        require_memory(4 * sum(member.file_size for member in archive.infolist()), "the unpacked workbook")
        for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/")):
            with archive.open(name) as member:
                corner = _DIMENSION.search(member.read(4096))
            if corner:
                columns = sum((letter - ord("@")) * 26**place for place, letter in enumerate(corner[1][::-1]))
                what = f"a sheet that reaches to cell {b''.join(corner.groups()).decode()}"
                require_memory(_BYTES_PER_CELL * columns * int(corner[2]), what)
