"""How a result prints, and how it shows in a notebook."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from cpanalysis.display.tables import Section, as_text

Fields = dict[str, Any]
"""What a result's `to_dict` gives."""

Progress = Callable[[str], object]
"""Called with a few words on what is being done."""


class Displayed(ABC):
    """The text and the page are made from `to_dict`, so they say nothing that the JSON does not."""

    @abstractmethod
    def to_dict(self) -> Fields: ...

    @staticmethod
    @abstractmethod
    def _sections(fields: Fields, /) -> list[Section]:
        """The account of this kind of result that a person reads."""

    def __str__(self) -> str:
        return as_text(self._sections(self.to_dict()))

    def _repr_html_(self) -> str:
        from cpanalysis.report.html import first_screen

        return first_screen(self)
