"""The text formats of the Tensor Toolbox (which pyttb and GenTen also write) and of FROSTT."""

import math
import re
from typing import BinaryIO

import numpy as np

from cpanalysis.files.arrays.conversion import first_index, scatter
from cpanalysis.files.arrays.variable import Variable
from cpanalysis.files.errors import InputError
from cpanalysis.files.options import ReadOptions
from cpanalysis.files.text.stream import Numbers
from cpanalysis.wording import by, option

_COMMENT = re.compile(r"(?:#(?!N/A)|(?<!\S)%|//).*")
_KEYWORD = re.compile(
    r"\s*(tensor|sptensor|ktensor|matrix)(?:\s+indices-start-at-(zero|one))?(?=\s+\d|\s*\Z)", re.IGNORECASE
)


def without_comments(text: str) -> str:
    """The text with its comments removed and its line numbers unchanged."""
    return _COMMENT.sub("", text) if "#" in text or "%" in text or "//" in text else text


def toolbox_keyword(text: str) -> str | None:
    """tensor, sptensor, ktensor or matrix, if text without comments begins as a Tensor Toolbox file."""
    match = _KEYWORD.match(text)
    return match[1].lower() if match else None


def _after_keyword(text: str, decimal: str | None) -> Numbers:
    return Numbers(_KEYWORD.sub(lambda match: "\n" * match[0].count("\n"), text, count=1), decimal)


def read_dense(text: str, options: ReadOptions) -> Variable:
    """A `tensor`: the order, the sizes, and the values in column-major order."""
    numbers = _after_keyword(text, options.decimal)
    shape = numbers.shape()
    values = numbers.take(math.prod(shape), f"a {by(shape)} tensor")
    numbers.expect_end()
    return Variable.holding(None, values.reshape(shape, order="F"))


def read_sparse(text: str, options: ReadOptions) -> Variable:
    """An `sptensor`: the order, the sizes, a count, and the indices and value of each entry."""
    numbers = _after_keyword(text, options.decimal)
    shape = numbers.shape()
    (count,) = numbers.integers(1, "the count of entries")
    start, width = numbers.position, len(shape) + 1
    rows = numbers.take(count * width, f"{count} entries").reshape(count, width)
    numbers.expect_end()
    indices = numbers.whole(rows[:, :-1], start, width, "indices")
    base = _declared_base(text, options.index_base)
    if base is None:
        base = _sparse_base(indices, shape)
    return _densified(numbers, start, indices, base, shape)


def _declared_base(text: str, given: int | None) -> int | None:
    match = _KEYWORD.match(text)
    if not match or not match[2]:
        return given
    marked = ("zero", "one").index(match[2].lower())
    if given not in (None, marked):
        raise InputError(f"{option('index_base', given)} contradicts the file's indices-start-at-{match[2]}")
    return marked


def _sparse_base(indices: np.ndarray, shape: tuple[int, ...]) -> int:
    """GenTen counts from 0 and the Tensor Toolbox from 1, under the same header."""
    if indices.size == 0 or (indices == shape).any():
        return 1
    if (indices == 0).any():
        return 0
    raise InputError(f"no index is 0 and none reaches its mode's size, so {_ask_for_base()}")


def _ask_for_base() -> str:
    return f"say where indices start, with {option('index_base', 1)} or {option('index_base', 0)}"


def read_frostt(text: str, options: ReadOptions) -> Variable:
    """FROSTT: no header, and the indices and value of one entry on each line."""
    advice = f"; begin a comment with #, or read labelled columns with {option('format', 'table')}"
    numbers = Numbers(text, options.decimal, advice)
    width = _common_width(numbers.widths)
    indices = numbers.whole(numbers.values.reshape(-1, width)[:, :-1], 0, width, "indices")
    base = options.index_base
    if base is None:
        starts_at_zero = indices.min(axis=0) == 0
        if starts_at_zero.any() != starts_at_zero.all():
            line = numbers.line(width * first_index(indices == 0)[0])
            raise InputError(f"{line} has an index 0, but other modes have none; {_ask_for_base()}")
        base = 0 if starts_at_zero.all() else 1
    shape = options.sizes or tuple(max(1, int(top) + 1 - base) for top in indices.max(axis=0))
    if len(shape) != width - 1:
        raise InputError(f"{option('shape')} has {len(shape)} sizes, but each line has {width - 1} indices")
    return _densified(numbers, 0, indices, base, shape)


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


def _densified(numbers: Numbers, start: int, indices: np.ndarray, base: int, shape: tuple[int, ...]) -> Variable:
    width = len(shape) + 1

    def where(row: int) -> str:
        return numbers.line(start + row * width)

    if base == 1 and (indices == 0).any():
        raise InputError(
            f"{where(first_index(indices == 0)[0])} has an index 0, but indices are read as starting at 1; "
            f"correct the line, or use {option('index_base', 0)}"
        )
    array = scatter(indices - base, numbers.values[start + width - 1 :: width], shape, where=where)
    notes = ["indices start at 0"] if base == 0 else []
    if absent := array.size - len(indices):
        notes.append(f"{absent} absent entries are zeros")
    return Variable.holding(None, array, notes=tuple(notes))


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


def write_ktensor(factors: list[np.ndarray], file: BinaryIO) -> None:
    """Write real factors with unit weights, in the 17 digits that give each float back exactly."""
    rank = factors[0].shape[1]
    sizes = " ".join(str(len(factor)) for factor in factors)
    file.write(f"ktensor\n{len(factors)}\n{sizes}\n{rank}\n{' '.join(['1'] * rank)}\n".encode())
    for factor in factors:
        file.write(f"matrix\n2\n{len(factor)} {rank}\n".encode())
        np.savetxt(file, factor, fmt="%.16e")
