"""Numbers separated by any white space."""

import re
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from cpanalysis.file_errors import InputError
from cpanalysis.files.arrays.conversion import check_shape, first_index
from cpanalysis.files.text.engine import strings
from cpanalysis.files.text.notation import Notation
from cpanalysis.limits import require_memory, require_order

_BLOCK = 1 << 20


class Numbers:
    """The words of a text as one stream of numbers, each of which can be traced back to its line."""

    def __init__(self, text: str, decimal: str | None, advice: str = "") -> None:
        self._text = text
        self.position = 0
        notation = Notation.infer([re.sub(r"[^\S\n]+", "\n", text)] if "," in text else [], decimal)
        parts: list[np.ndarray] = [np.empty(0)]
        for block in _blocks(text):
            require_memory(16 * sum(map(len, parts)), "parsing only the start of the text")
            words = strings(block.split())
            parts.append(notation.values(words, lambda n: self.line(sum(map(len, parts)) + n), advice))
        self.values = np.concatenate(parts)

    @cached_property
    def widths(self) -> np.ndarray:
        """The number of words on each line."""
        lines = (block.removesuffix("\n").split("\n") for block in _blocks(self._text))
        return np.concatenate([np.fromiter(map(len, map(str.split, part)), np.intp) for part in lines])

    def line(self, position: int) -> str:
        return f"line {np.searchsorted(np.cumsum(self.widths), position, side='right') + 1}"

    def take(self, count: int, what: str) -> np.ndarray:
        """The next numbers, which messages call `what`."""
        left = len(self.values) - self.position
        if count > left:
            raise InputError(f"the file is cut off: it has {left} of the {count} numbers for {what}")
        self.position += count
        return self.values[self.position - count : self.position]

    def integers(self, count: int, what: str) -> tuple[int, ...]:
        start = self.position
        return tuple(map(int, self.whole(self.take(count, what).reshape(1, -1), start, count, what).flat))

    def whole(self, rows: np.ndarray, start: int, stride: int, what: str) -> np.ndarray:
        """The real part of `rows`, which begin at `start` and every `stride` words, and must be counts."""
        real = rows.real
        wrong = ~((real >= 0) & (real < 2**53) & (rows == np.floor(real)))
        if wrong.any():
            row, column = first_index(wrong)
            raise InputError(
                f"{self.line(start + row * stride + column)}: {what} must be whole and not negative, "
                f"but the file has {rows[row, column]:g}"
            )
        return real

    def shape(self) -> tuple[int, ...]:
        """An order, followed by that many sizes."""
        (order,) = self.integers(1, "the order")
        require_order(order)
        shape = self.integers(order, "the sizes")
        check_shape(shape)
        return shape

    def expect_end(self) -> None:
        if self.position < len(self.values):
            raise InputError(f"{self.line(self.position)}: there are more numbers than the header declares")


def _blocks(text: str) -> Iterator[str]:
    """Runs of whole lines, short enough that their words take little memory."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        yield text[start:end]
        start = end
