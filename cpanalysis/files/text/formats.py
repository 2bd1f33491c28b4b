"""Deciding which format a text file has, and reading it."""

import math
from pathlib import Path

import numpy as np

from cpanalysis.file_errors import InputError
from cpanalysis.files.arrays.entries import Entries
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.models.foreign import weighted_model
from cpanalysis.files.options import SHEET_OPTIONS, TEXT_OPTIONS, ReadOptions
from cpanalysis.files.text import coordinates
from cpanalysis.files.text.decoding import Text, read_text, uncompressed
from cpanalysis.files.text.notation import looks_numeric, rough_value
from cpanalysis.wording import by, option

_BY_EXTENSION = {".csv": "table", ".tsv": "table", ".tab": "table", ".tns": "frostt"}
_UNLIKELY = 0.01


def _read_expanded(text: Text, options: ReadOptions) -> Variable:
    model = weighted_model(*coordinates.read_ktensor(coordinates.without_comments(text.content), options.decimal))
    return Variable.holding(None, model.full(), notes=(f"expanded from a model of rank {model.rank}",))


_READERS = {  # each with the options that it takes, beside those that all do
    "tensor": (coordinates.read_dense, ()),
    "sptensor": (coordinates.read_sparse, ("index_base",)),
    "ktensor": (_read_expanded, ()),
    "frostt": (coordinates.read_frostt, ("index_base", "shape")),
}


def text_tensor(path: Path, options: ReadOptions, *, is_sample: bool) -> tuple[str, Variable]:
    """The name of the file's format, and its tensor."""
    text = read_text(path, options.encoding)
    top = coordinates.first_lines(text)
    if not top.strip():
        raise InputError("the file holds nothing but comments")
    keyword = None if options.format else coordinates.toolbox_keyword(top)
    if keyword == "matrix":
        raise InputError("this is a Tensor Toolbox matrix; export a tensor, an sptensor or a ktensor")
    declared = options.format or keyword or _BY_EXTENSION.get(uncompressed(path).suffix.lower())
    kind = declared or ("frostt" if not is_sample and _may_be_frostt(top, options) else "table")
    if kind not in _READERS:
        from cpanalysis.files.tables.delimited import Delimited
        from cpanalysis.files.tables.layout import read_sheet

        options.allow_only({*TEXT_OPTIONS, *SHEET_OPTIONS, "delimiter"}, "a file in the table format")
        return "table", read_sheet(Delimited(text.data, options.separator), options, is_sample=is_sample).noting(
            *text.notes
        )
    reader, accepted = _READERS[kind]
    options.allow_only({*TEXT_OPTIONS, *accepted}, f"a file in the {kind} format")
    variable = reader(text, options)
    if not declared and variable.entries and options.index_base is None and options.shape is None:
        _refuse_doubtful_indices(variable.entries())
    return kind, variable.noting(*text.notes)


def _may_be_frostt(top: str, options: ReadOptions) -> bool:
    """Whether the first lines are equally long, and all but their last words are counts, one for each mode."""
    rows = [words for line in top.split("\n", 100)[:100] if (words := line.split())]
    width = len(rows[0])
    if width < 3 or any(len(row) != width for row in rows[:-1]) or not looks_numeric(rows[0][-1]):
        return False
    if options.order or options.header or options.row_labels or len(options.sizes or rows[0][1:]) != width - 1:
        return False
    indices = [rough_value(word) for row in rows for word in row[: width - 1]]
    return all(index is not None and index >= 0 and index.is_integer() for index in indices)


def _refuse_doubtful_indices(entries: Entries) -> None:
    """Catch labels such as wavelengths, or a matrix of counts, which as indices would give a nearly empty tensor.

    Their signs: indices that all stay improbably far from 1; a full grid with gaps between its lines; or lines in no
    order whose last number is just like the others.
    """
    used, count = [len(np.unique(index)) for index in entries.indices], len(entries.values)
    if 2 * count > math.prod(entries.shape):
        return
    chance = math.prod((1 - int(i.min()) / size) ** n for i, size, n in zip(entries.indices, entries.shape, used))
    is_spread = count > 3 and 2 * count > math.prod(used) and 2 * math.prod(used) <= math.prod(entries.shape)
    values = entries.values.real
    is_alike = (values == values.round()).all() and values.min() >= 0 and values.max() <= 2 * max(entries.shape)
    is_sorted = any((np.diff(index) >= 0).all() for index in entries.indices)
    if chance < _UNLIKELY or is_spread or (is_alike and not is_sorted and max(entries.shape) <= 2 * min(entries.shape)):
        raise InputError(
            f"these lines of numbers are ambiguous. As indices and values they give a {by(entries.shape)} tensor with "
            f"only {count} entries that are not zero: for that, use {option('format', 'frostt')}. If they are labels "
            f"and values, use {option('format', 'table')}, and if they are all values, {option('format', 'matrix')}"
        )
