"""The text formats of the Tensor Toolbox (which pyttb and GenTen also write) and of FROSTT."""

import math
import re
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from cpanalysis.file_errors import InputError
from cpanalysis.files.arrays.entries import Entries
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.options import ReadOptions
from cpanalysis.files.text import engine
from cpanalysis.files.text.decoding import Text
from cpanalysis.files.text.stream import Numbers
from cpanalysis.wording import by, option

_COMMENT = re.compile(r"(?:#(?!N/A)|(?<!\S)%|//).*")
_KEYWORD = re.compile(
    r"\s*(tensor|sptensor|ktensor|matrix)(?:\s+indices-start-at-(zero|one))?(?=\s+\d|\s*\Z)", re.IGNORECASE
)
_PREAMBLE = re.compile(rb"(?:\s*+(?:#|%|//).*+)*+\s*+")
_SPARSE_HEADER = re.compile(rb".*\n(\d+)\n([\d ]+)\n(\d+)\n")


class _Listed(NamedTuple):
    """Entries as a file lists them: the indices of each mode, the values, and the line of each entry."""

    indices: list[np.ndarray]
    values: np.ndarray
    where: Callable[[int], str]


def first_lines(text: Text) -> str:
    """The start of the text without its comments: enough to tell its format."""
    start = _body_start(text)
    end = text.data.find(b"\n", start + (1 << 16))
    return without_comments(text.data[start : end if end > 0 else None].decode())


def _body_start(text: Text) -> int:
    return match.end() if (match := _PREAMBLE.match(text.data)) else 0


def without_comments(text: str) -> str:
    """The text with its comments removed and its line numbers unchanged."""
    return _COMMENT.sub("", text) if "#" in text or "%" in text or "//" in text else text


def toolbox_keyword(text: str) -> str | None:
    """tensor, sptensor, ktensor or matrix, if text without comments begins as a Tensor Toolbox file."""
    match = _KEYWORD.match(text)
    return match[1].lower() if match else None


def _after_keyword(text: str, decimal: str | None) -> Numbers:
    return Numbers(_KEYWORD.sub(lambda match: "\n" * match[0].count("\n"), text, count=1), decimal)


def read_dense(text: Text, options: ReadOptions) -> Variable:
    """A `tensor`: the order, the sizes, and the values in column-major order."""
    numbers = _after_keyword(without_comments(text.content), options.decimal)
    shape = numbers.shape()
    values = numbers.take(math.prod(shape), f"a {by(shape)} tensor")
    numbers.expect_end()
    return Variable.holding(None, values.reshape(shape, order="F"))


def read_sparse(text: Text, options: ReadOptions) -> Variable:
    """An `sptensor`: the order, the sizes, a count, and the indices and value of each entry."""

    @cache
    def word_by_word() -> tuple[tuple[int, ...], _Listed]:
        numbers = _after_keyword(without_comments(text.content), options.decimal)
        shape = numbers.shape()
        (count,) = numbers.integers(1, "the count of entries")
        return shape, _take_entries(numbers, count, len(shape) + 1)

    header = _SPARSE_HEADER.match(text.data, _body_start(text))
    listed = header and _regular_entries(text, header.end(), options, lambda: word_by_word()[1])
    shape = tuple(map(int, header[2].split())) if header else ()
    if not (
        header
        and listed
        and int(header[1]) == len(shape) == len(listed.indices)
        and int(header[3]) == len(listed.values)
    ):
        shape, listed = word_by_word()
    base = _declared_base(first_lines(text), options.index_base)
    return _variable(listed, _sparse_base(listed.indices, shape) if base is None else base, shape)


def _take_entries(numbers: Numbers, count: int, width: int) -> _Listed:
    start = numbers.position
    rows = numbers.take(count * width, f"{count} entries").reshape(count, width)
    numbers.expect_end()
    indices = numbers.whole(rows[:, :-1], start, width, "indices").astype(np.int64)
    return _Listed(list(indices.T), rows[:, -1], lambda row: numbers.line(start + row * width))


def _regular_entries(
    text: Text, start: int, options: ReadOptions, word_by_word: Callable[[], _Listed]
) -> _Listed | None:
    """The quick way, for plain numbers with one space or tab between. The slow one gives a message its line."""
    first = text.data[start : text.data.find(b"\n", start)]
    types = ["int32"] * (len(first.split()) - 1) + ["float64"]
    if len(types) < 3 or options.decimal == "," or b'"' in text.data:
        return None
    columns = engine.split(text.data, start, "\t" if b"\t" in first else " ", types, lambda line: line[0] in "#%")
    if columns is None:
        return None
    *indices, values = (engine.as_numpy(columns.pop(0)) for _ in types)
    if min(index.min() for index in indices) < 0:
        return None
    return _Listed(indices, values, lambda row: word_by_word().where(row))


def _declared_base(text: str, given: int | None) -> int | None:
    match = _KEYWORD.match(text)
    if not match or not match[2]:
        return given
    marked = ("zero", "one").index(match[2].lower())
    if given not in (None, marked):
        raise InputError(f"{option('index_base', given)} contradicts the file's indices-start-at-{match[2]}")
    return marked


def _sparse_base(indices: list[np.ndarray], shape: tuple[int, ...]) -> int:
    """GenTen counts from 0 and the Tensor Toolbox from 1, under the same header."""
    if any(index.size == 0 or (index == size).any() for index, size in zip(indices, shape)):
        return 1
    if _first_zero(indices) is not None:
        return 0
    raise InputError(f"no index is 0 and none reaches its mode's size, so {_ask_for_base()}")


def _ask_for_base() -> str:
    return f"say where indices start, with {option('index_base', 1)} or {option('index_base', 0)}"


def _first_zero(indices: list[np.ndarray]) -> int | None:
    """The first entry that has an index 0."""
    return min((int(index.argmin()) for index in indices if not index.all()), default=None)


def read_frostt(text: Text, options: ReadOptions) -> Variable:
    """FROSTT: no header, and the indices and value of one entry on each line."""

    @cache
    def word_by_word() -> _Listed:
        advice = f"; begin a comment with #, or read labelled columns with {option('format', 'table')}"
        numbers = Numbers(without_comments(text.content), options.decimal, advice)
        width = _common_width(numbers.widths)
        return _take_entries(numbers, len(numbers.values) // width, width)

    listed = _regular_entries(text, _body_start(text), options, word_by_word) or word_by_word()
    base = options.index_base
    if base is None:
        base = int(any(index.all() for index in listed.indices))
        if base == 1 and (row := _first_zero(listed.indices)) is not None:
            raise InputError(f"{listed.where(row)} has an index 0, but other modes have none; {_ask_for_base()}")
    shape = options.sizes or tuple(max(1, int(index.max()) + 1 - base) for index in listed.indices)
    if len(shape) != len(listed.indices):
        raise InputError(f"{option('shape')} has {len(shape)} sizes, but each line has {len(listed.indices)} indices")
    return _variable(listed, base, shape)


def _common_width(widths: np.ndarray) -> int:
    counts = np.bincount(widths[widths > 0], minlength=1)
    width = len(counts) - 1 - int(np.argmax(counts[::-1]))
    if width < 3:
        raise InputError(
            "expected lines of at least two indices and a value, with spaces between; "
            f"for a table with other separators, use {option('format', 'table')}"
        )
    if (odd := (widths > 0) & (widths != width)).any():
        line = int(np.argmax(odd))
        raise InputError(
            f"line {line + 1} has {widths[line]} numbers where other lines have {width}; "
            "the file is damaged or cut off, or the line needs a # to make it a comment"
        )
    return width


def _variable(listed: _Listed, base: int, shape: tuple[int, ...]) -> Variable:
    if base == 1 and (row := _first_zero(listed.indices)) is not None:
        raise InputError(
            f"{listed.where(row)} has an index 0, but indices are read as starting at 1; "
            f"correct the line, or use {option('index_base', 0)}"
        )
    for index in listed.indices:
        index -= base
    notes = ["indices start at 0"] if base == 0 else []
    if absent := math.prod(shape) - len(listed.values):
        notes.append(f"{absent} absent entries are zeros")
    return Variable.listing(None, Entries(listed.indices, listed.values, shape, where=listed.where), notes=tuple(notes))


def read_ktensor(text: str, decimal: str | None = None) -> tuple[np.ndarray, list[np.ndarray]]:
    """The weights and factors of a `ktensor`, whose matrices each have a header and row-major values."""
    numbers = _after_keyword(re.sub(r"(?i)(?<!\S)(?:fac)?matrix(?!\S)", "", text), decimal)
    shape = numbers.shape()
    (rank,) = numbers.integers(1, "the rank")
    weights = numbers.take(rank, "the weights")
    factors = []
    for mode, size in enumerate(shape):
        what = f"the factor of mode {mode}"
        if numbers.integers(3, f"the header of {what}") != (2, size, rank):
            raise InputError(f"{numbers.line(numbers.position - 1)}: {what} should be a {size} x {rank} matrix")
        factors.append(numbers.take(size * rank, what).reshape(size, rank))
    numbers.expect_end()
    return weights, factors
