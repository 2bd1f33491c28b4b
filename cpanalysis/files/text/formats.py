"""Deciding which format a text file has, and reading it."""

import re
from dataclasses import replace
from pathlib import Path

from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.errors import InputError
from cpanalysis.files.models.foreign import weighted_model
from cpanalysis.files.options import ReadOptions
from cpanalysis.files.text import coordinates
from cpanalysis.files.text.decoding import COMPRESSED_EXTENSIONS, read_text
from cpanalysis.files.text.notation import looks_numeric
from cpanalysis.files.text.table import read_table

_BY_EXTENSION = {".csv": "table", ".tsv": "table", ".tab": "table", ".tns": "frostt"}


def _read_expanded(text: str, options: ReadOptions) -> Variable:
    model = weighted_model(*coordinates.read_ktensor(text, options.decimal))
    return Variable.holding(None, model.full(), notes=(f"expanded from a model of rank {model.rank}",))


_READERS = {  # each with the options that it takes, beside those that all do
    "tensor": (coordinates.read_dense, ()),
    "sptensor": (coordinates.read_sparse, ("index_base",)),
    "ktensor": (_read_expanded, ()),
    "frostt": (coordinates.read_frostt, ("index_base", "shape")),
    "table": (read_table, ("delimiter", "header", "value_column", "mode_columns", "missing_value")),
}


def text_tensor(path: Path, options: ReadOptions) -> tuple[str, Variable]:
    """The name of the file's format, and its tensor."""
    text = read_text(path, options.encoding)
    bare = coordinates.without_comments(text.content)
    kind = options.format or coordinates.toolbox_keyword(bare) or _headerless_kind(path, bare)
    if kind == "matrix":
        raise InputError("this is a Tensor Toolbox matrix; export a tensor, an sptensor or a ktensor")
    reader, accepted = _READERS[kind]
    options.allow_only({"format", "encoding", "decimal", *accepted}, f"a file in the {kind} format")
    variable = reader(text.content if kind == "table" else bare, options)
    return kind, replace(variable, notes=variable.notes + text.notes)


def _headerless_kind(path: Path, bare: str) -> str:
    """Go by the extension. Without a telling one, lines of nothing but numbers are FROSTT."""
    if path.suffix.lower() in COMPRESSED_EXTENSIONS:
        path = path.with_suffix("")
    first_line = re.search(r"\S.*", bare)
    if first_line is None:
        raise InputError("the file holds nothing but comments")
    words = first_line[0].split()
    is_numeric = len(words) > 2 and all(map(looks_numeric, words))
    return _BY_EXTENSION.get(path.suffix.lower(), "frostt" if is_numeric else "table")
