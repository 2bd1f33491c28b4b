"""Excel and OpenDocument workbooks, read by calamine: one table, or a sheet for each sample."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from cpanalysis.file_errors import InputError, NoTable, reading
from cpanalysis.files.arrays.labels import natural_key
from cpanalysis.files.arrays.stacking import is_excluded, leaving_out, stack
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.options import SHEET_OPTIONS, STACK_OPTIONS, ReadOptions
from cpanalysis.files.tables.grid import spell
from cpanalysis.files.tables.layout import read_sheet
from cpanalysis.files.tables.sheet import Row, Sheet
from cpanalysis.files.text.notation import Notation, looks_numeric
from cpanalysis.limits import require_memory
from cpanalysis.source import Caveat
from cpanalysis.wording import listing, option

_BYTES_PER_CELL = 120
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>\s*<(?!/)')
_UNSAVED_FORMULA = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')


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
        notes.append(Caveat(f"left out sheets without a table: {listing(wordy)}"))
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
    """The sheets that are asked for, and caveats of any that are hidden or have formulas without values."""
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        require_memory(4 * sum(member.file_size for member in archive.infolist()), "the unpacked workbook")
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
    notes = [*_inspect(path, names), *[Caveat(f"left out hidden sheets: {listing(map(repr, hidden))}")] * bool(hidden)]
    try:
        return {name: _Worksheet(book.get_sheet_by_name(name), options.decimal) for name in names}, notes
    except CalamineError as error:
        raise InputError(f"a sheet is damaged, or has a stray cell far from its table ({error})") from error


def _inspect(path: Path, names: list[str]) -> Iterator[str]:
    """Look in an .xlsx file for what calamine passes over: formulas that were never calculated, and its own size.

    It fills the whole rectangle of a sheet's values, so one stray value far away can take all memory.
    """
    with suppress(zipfile.BadZipFile, KeyError), zipfile.ZipFile(path) as archive:  # the other formats lack these parts
        links, book = (ElementTree.XML(archive.read(f"xl/{n}")) for n in ("_rels/workbook.xml.rels", "workbook.xml"))
        parts = {link.get("Id"): "xl/" + link.attrib["Target"].removeprefix("/xl/") for link in links}
        for sheet in (sheet for sheet in book.iterfind("{*}sheets/*") if sheet.get("name") in names):
            xml = archive.read(next(parts[link] for key, link in sheet.items() if key.endswith("}id")))
            letters, numbers = map(set, zip((b"A", b"1"), *_FILLED_CELL.findall(xml)))
            last, height = max(letters, key=lambda name: (len(name), name)).decode(), max(map(int, numbers))
            width = sum((ord(letter) - ord("@")) * 26**place for place, letter in enumerate(last[::-1]))
            require_memory(_BYTES_PER_CELL * width * height, f"a sheet that reaches to cell {last}{height}")
            if cells := listing(map(bytes.decode, _UNSAVED_FORMULA.findall(xml)), 3):
                yield Caveat(
                    f"on the sheet {sheet.get('name')!r}, the formulas in {cells} have no saved value and are read "
                    "as empty; open the workbook in a spreadsheet program and save it"
                )
