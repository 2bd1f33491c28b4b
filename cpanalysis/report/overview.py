"""What the first screen of a page holds, whatever the kind of result."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


class KeyFigure(NamedTuple):
    """A value in large type, and the words that complete it."""

    value: str
    meaning: str


class Step(NamedTuple):
    """What to do next, and a line to paste if there is one."""

    reason: str
    command: str = ""


@dataclass(frozen=True)
class Overview:
    """The answer in one sentence, what supports it, and what to do."""

    headline: str
    paragraphs: Sequence[str]
    figures: Sequence[KeyFigure]
    step: Step | None
    cautions: Sequence[str] = ()


class Bar(NamedTuple):
    """The cost of one method, to be set beside those of the others."""

    key: str
    words: str
    settings: str
    predicted: float | None
    measured: float | None

    @property
    def cost(self) -> float:
        """What was measured or, failing that, predicted."""
        return self.measured or self.predicted or 0.0
