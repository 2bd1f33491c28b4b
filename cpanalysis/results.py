"""What all results share: their plain fields, and how they print and show in a notebook."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

Fields = dict[str, Any]
"""What a result's `to_dict` gives."""

Progress = Callable[[str], object]
"""Called with a few words on what is being done."""


class Result(ABC):
    """The text and the page are made from `to_dict`, so they say nothing that the JSON does not."""

    @abstractmethod
    def to_dict(self) -> Fields: ...

    def __str__(self) -> str:
        from cpanalysis.report.html import plain_text

        return plain_text(self)

    def _repr_html_(self) -> str:
        from cpanalysis.report.html import first_screen

        return first_screen(self)

    def _write_folder(self: Any, folder: Any, **choices: Any) -> Path:
        """Write the result's files, with these `choices` for `to_dict`, and return the path of its page."""
        from cpanalysis.files import make_folder
        from cpanalysis.report.folder import write_analysis

        make_folder(folder)
        return write_analysis(self, self.to_dict(**choices), Path(folder))
