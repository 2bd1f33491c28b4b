"""One kind of error for every bad file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cpanalysis.limits import LimitError
from cpanalysis.wording import excerpt

PathLike = str | os.PathLike[str]


class InputError(ValueError):
    """A refusal whose message is already written for the user."""


class WriteError(InputError):
    """A write that failed after it had begun, as on a full disk."""


class Pickled(InputError):
    """The refusal of pickled objects. `reading` adds the advice, which depends on what was wanted from the file."""


class NoTable(InputError):
    """The refusal of a file or sheet that has no rows of numbers at all."""


@contextmanager
def reading(name: object, how_to_save: str = "save a plain numeric array with numpy.save") -> Iterator[None]:
    """Put the file's name before each refusal, and make a refusal of whatever a parser raises."""
    try:
        yield
    except Pickled as error:
        raise InputError(f"{name}: {error}; {how_to_save}") from None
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
