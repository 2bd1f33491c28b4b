"""One kind of error for every bad file, and the wording that the messages share."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from cpanalysis.limits import LimitError

PathLike = str | os.PathLike[str]


class InputError(ValueError):
    """A refusal whose message is already written for the user."""


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Put the file's name before each refusal, and make a refusal of whatever a parser raises."""
    try:
        yield
    except (InputError, LimitError) as error:
        error.args = (f"{name}: {error}",)
        raise
    except MemoryError as error:
        raise LimitError(f"{name}: there is not enough memory to read it") from error
    except (FileNotFoundError, NotADirectoryError) as error:
        raise InputError(f"{name}: no such file") from error
    except PermissionError as error:
        raise InputError(f"{name}: no permission to read it") from error
    except Exception as error:  # SciPy, h5py, zipfile and zlib raise a dozen types on damaged input
        detail = str(error) or type(error).__name__
        raise InputError(f"{name}: cannot be read; it may be damaged or cut off ({detail})") from error


def as_path(path: PathLike) -> Path:
    """The path, with a leading ~ expanded."""
    text = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"expected the path of a file, not {excerpt(repr(path))}")
    return Path(os.path.expanduser(text))  # noqa: PTH111 - Path.expanduser fails on Excel's "~$name"


def option(name: str, value: object = ...) -> str:
    """An option as it is typed in Python and on the command line."""
    flag = name.replace("_", "-")
    if value is ...:
        return f"{name}=... (--{flag})"
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    word = str(value) if str(value).isalnum() else f'"{value}"'
    return f"{name}={value!r} (--{flag} {word})"


def printable(text: str) -> str:
    """A user's text with spaces in place of control characters."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def excerpt(text: str, width: int = 60) -> str:
    """Text from a file, made short and printable enough for one line of a message."""
    text = printable(text[: width + 1])
    return text if len(text) <= width else text[: width - 3] + "..."


def listing(items: Iterable[str], most: int = 12) -> str:
    """The first few items, separated by commas."""
    items = list(items)
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(excerpt(item, 120) for item in items[:most]) + rest


def by(shape: Iterable[int]) -> str:
    """A shape as people write it: 5 x 201 x 61."""
    return " x ".join(map(str, shape)) or "a single value"
