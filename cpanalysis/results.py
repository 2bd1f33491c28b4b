"""What all results share: their plain fields, and how they print, show in a notebook and write a folder.

The report imports the results, so they cannot import it. It registers with the three generic functions here.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import singledispatch
from os import PathLike
from pathlib import Path
from typing import Any

Fields = dict[str, Any]
"""What a result's `to_dict` gives."""

Progress = Callable[[str], object]
"""Called with a few words on what is being done."""


class Result(ABC):
    """A result is put into words by its account in `cpanalysis.report.accounts`."""

    @abstractmethod
    def to_dict(self) -> Fields: ...

    def __str__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    def _write_folder(self, folder: str | PathLike[str], **choices: Any) -> Path:
        """Write the result's files, with these `choices` for its account, and return the path of its page."""
        return write_folder(self, folder, **choices)


@singledispatch
def as_text(result: object) -> str:
    raise NotImplementedError("cpanalysis.report has not been imported")


@singledispatch
def as_html(result: object) -> str:
    raise NotImplementedError("cpanalysis.report has not been imported")


@singledispatch
def write_folder(result: object, folder: str | PathLike[str], **choices: Any) -> Path:
    raise NotImplementedError("cpanalysis.report has not been imported")
