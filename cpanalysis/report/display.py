"""How a result prints, and how it shows in a notebook."""

from abc import ABC, abstractmethod
from typing import Any


class Displayed(ABC):
    """Both views are made from `to_dict`, so they say nothing that the JSON does not."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]: ...

    def __str__(self) -> str:
        from cpanalysis.report.summary import summarize
        from cpanalysis.report.tables import as_text

        return as_text(summarize(self.to_dict()))

    def _repr_html_(self) -> str:
        from cpanalysis.report.html import fragment
        from cpanalysis.report.summary import summarize

        return fragment(summarize(self.to_dict()))
