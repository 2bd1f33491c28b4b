"""A walk over the tags of a MATLAB v5 to v7 file, before SciPy reads any values.

SciPy trusts the tags: it allocates what they declare, and a wrong type code crashes the interpreter.
The walk finds such damage, and the decompressed size of each variable, without keeping any data.
"""

import math
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from cpanalysis.file_errors import InputError

_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_NUMERIC = range(6, 16)
_COMPLEX_FLAG = 0x800
_BLOCK = 1 << 16
_ARRAY_OVERHEAD = 128  # the bytes of a NumPy array object, which count in a cell array of many parts


@dataclass(frozen=True)
class Entry:
    """One variable: what its header says, and the memory that SciPy needs for it."""

    name: str
    kind: int
    shape: tuple[int, ...]
    is_complex: bool
    nbytes: int

    @property
    def is_numeric(self) -> bool:
        return self.kind in _NUMERIC

    @property
    def is_sparse(self) -> bool:
        return self.kind == _SPARSE

    @property
    def is_opaque(self) -> bool:
        """A function handle or a classdef object, such as a table or a string, which only MATLAB reads."""
        return self.kind in (_FUNCTION, _OPAQUE)


def scan(path: Path) -> list[Entry]:
    """The variables of the file, in order."""
    entries = []
    size = path.stat().st_size
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while (start := file.tell()) < size:
            kind, length = struct.unpack(order + "II", file.read(8).ljust(8, b"\xff"))
            if start + 8 + length > size:
                raise InputError("the file is cut off: its last variable runs past the end")
            if kind != _COMPRESSED:
                file.seek(start)
            entries.append(_matrix(_Stream(file, order, compressed=kind == _COMPRESSED)))
            file.seek(start + 8 + length)
    return entries


class _Stream:
    """Reads forwards only. Skipping is put off until the next read, so a last large array costs nothing."""

    def __init__(self, file: IO[bytes], order: str, compressed: bool) -> None:
        self.order = order
        self.position = 0
        self._file = file
        self._inflater = zlib.decompressobj() if compressed else None
        self._to_skip = 0

    def skip(self, count: int) -> None:
        self._to_skip += count
        self.position += count

    def read(self, count: int) -> bytes:
        if self._inflater is None:
            self._file.seek(self._to_skip, 1)
        else:
            for start in range(0, self._to_skip, _BLOCK):
                self._take(min(_BLOCK, self._to_skip - start))
        self._to_skip = 0
        self.position += count
        return self._take(count)

    def _take(self, count: int) -> bytes:
        if self._inflater is None:
            data = self._file.read(count)
        else:
            data = b""
            while len(data) < count and not self._inflater.eof:
                packed = self._inflater.unconsumed_tail or self._file.read(_BLOCK // 8)
                data += self._inflater.decompress(packed, count - len(data))
                if not packed:
                    break
        _expect(len(data) == count)
        return data


def _expect(condition: bool) -> None:
    if not condition:
        raise InputError("the file is damaged: the tags of a variable contradict its contents")


def _element(stream: _Stream, *, keep: bool = False) -> bytes:
    """Pass over one data element, giving its bytes if they are to be kept."""
    tag = stream.read(8)
    kind, length = struct.unpack(stream.order + "II", tag)
    if kind >> 16:  # up to four bytes of data, packed into the tag
        _expect(kind & 0xFFFF in _DATA_TYPES and kind >> 16 <= 4)
        return tag[4 : 4 + (kind >> 16)]
    _expect(kind in _DATA_TYPES and (length <= _BLOCK or not keep))
    data = stream.read(length) if keep else b""
    stream.skip(length - len(data) + -length % 8)
    return data


def _integers(stream: _Stream) -> tuple[int, ...]:
    data = _element(stream, keep=True)
    return struct.unpack(f"{stream.order}{len(data) // 4}i", data)


def _matrix(stream: _Stream) -> Entry:
    tag, length = struct.unpack(stream.order + "II", stream.read(8))
    _expect(tag == _MATRIX)
    if length == 0:
        return Entry("", _NUMERIC[0], (0, 0), False, _ARRAY_OVERHEAD)
    end = stream.position + length
    _, _, flags, _ = struct.unpack(stream.order + "4I", stream.read(16))
    kind, is_complex = flags & 0xFF, bool(flags & _COMPLEX_FLAG)
    shape = () if kind == _OPAQUE else _integers(stream)
    _expect(kind == _OPAQUE or (len(shape) > 0 and min(shape) >= 0))
    name = _element(stream, keep=True).decode("latin-1")
    nbytes = _ARRAY_OVERHEAD + _contents(stream, kind, math.prod(shape), is_complex)
    _expect(stream.position <= end + 7)
    return Entry(name, kind, shape, is_complex, nbytes)


def _contents(stream: _Stream, kind: int, count: int, is_complex: bool) -> int:
    """Pass over what follows a matrix's name, in the order in which SciPy reads it, giving its size."""
    if kind in _NUMERIC or kind in (_CHAR, _SPARSE):
        start = stream.position
        for _ in range(1 if kind == _CHAR else (3 if kind == _SPARSE else 1) + is_complex):
            _element(stream)
        converted = 4 * count if kind == _CHAR else 16 * count if is_complex and kind != _SPARSE else 0
        return stream.position - start + converted
    _expect(kind in (_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE))
    for _ in range({_OBJECT: 1, _OPAQUE: 2}.get(kind, 0)):  # the names of the class
        _element(stream)
    children = 1 if kind in (_FUNCTION, _OPAQUE) else count
    if kind in (_STRUCT, _OBJECT):
        (width,) = _integers(stream)
        _expect(width > 0)
        children *= len(_element(stream, keep=True)) // width
    return 8 * count + sum(_matrix(stream).nbytes for _ in range(children))
