"""From a file's bytes, compressed or not, to UTF-8 with plain line ends."""

import codecs
import importlib
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from cpanalysis.file_errors import InputError
from cpanalysis.limits import require_memory
from cpanalysis.wording import option

_COMPRESSION = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY": "bz2", rb"\xfd7zXZ": "lzma"}
_MARKS = {  # UTF-32 comes first, as its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_BLOCK = 1 << 22
_COPIES = 4  # the bytes, the decoded text, and working copies of it


@dataclass(frozen=True)
class Text:
    """A file as UTF-8, and what the user should know about the decoding."""

    data: bytes
    notes: tuple[str, ...] = ()

    @cached_property
    def content(self) -> str:
        return self.data.decode()


def read_text(path: Path, encoding: str | None = None) -> Text:
    """Decompress and decode a file. A byte-order mark outranks `encoding`."""
    data, notes = _read_bytes(path), list[str]()
    if encoding or not data.isascii() or b"\0" in data:
        content, notes = _decode(data, encoding)
        data = content.replace("\ufeff", "").replace("\u200b", "").encode()
    if b"\0" in data:
        raise InputError(
            f"this is neither text nor a known binary format, or it is damaged; if it is text, "
            f"name its encoding with {option('encoding')}"
        )
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")
    if not data or data.isspace():
        raise InputError("the file is empty")
    if not data[-1:].isspace():
        notes.append("the last line has no line end, so check that the file is not cut off")
    return Text(data, tuple(notes))


def uncompressed(path: Path) -> Path:
    """The path without the extension of its compression."""
    return path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2", ".xz") else path


def decompressor(head: bytes) -> Any:
    """The module that unpacks a file that begins so, or None."""
    return next((importlib.import_module(name) for magic, name in _COMPRESSION.items() if re.match(magic, head)), None)


def _read_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        module = decompressor(file.read(8))
    if module is None:
        require_memory(_COPIES * path.stat().st_size, "parsing the text")
        return path.read_bytes()
    blocks: list[bytes] = []
    with module.open(path) as file:
        while block := file.read(_BLOCK):  # only decompression tells the true size
            size = len(blocks) * _BLOCK + len(block)
            require_memory(_COPIES * size, "parsing only the start of the decompressed text")
            blocks.append(block)
    return b"".join(blocks)


def _decode(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    marked = next((name for marks, name in _MARKS.items() if data.startswith(marks)), None)
    known = marked or encoding or _unmarked_utf16(data[:4096])
    try:
        return data.decode(known or "utf-8"), []
    except UnicodeDecodeError as error:
        if known is None and _is_windows_1252(data):
            note = f"not UTF-8, so read as Windows-1252; if labels look wrong, set {option('encoding')}"
            return data.decode("cp1252"), [note]
        line = data[: error.start].decode(known or "utf-8", "replace").count("\n") + 1
        raise InputError(
            f"line {line} is not valid {known or 'UTF-8'} text; the file is damaged, "
            f"or its encoding must be named with {option('encoding')}"
        ) from error


def _unmarked_utf16(head: bytes) -> str | None:
    """Digits and separators have one zero byte each in UTF-16, always on the same side."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) // 4 or min(even, odd) > len(head) // 16:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _is_windows_1252(data: bytes) -> bool:
    """Whether all bytes belong to that code page, and none form UTF-8, as in a mixed or damaged file."""
    return not re.search(rb"[\x81\x8d\x8f\x90\x9d]", data) and data.decode("utf-8", "ignore").isascii()
