"""A call or a command that the user can paste."""

import re
import shlex
import sys
from collections.abc import Iterable
from dataclasses import dataclass

from cpsolvers.engine import Constraints, Structure


def command_line(words: Iterable[str]) -> str:
    """The words of a command, quoted for this platform's shell."""
    return " ".join(map(_quoted_for_windows, words)) if sys.platform == "win32" else shlex.join(words)


def _quoted_for_windows(word: str) -> str:
    """Double quotes are the only ones that cmd.exe knows. Backslashes are doubled only where a quote follows."""
    if re.fullmatch(r"[\w./\\:=+-]+", word):
        return word
    return '"' + re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', '""') + '"'


@dataclass(frozen=True)
class Invocation:
    """How the user gave the tensor: by these `words` on the command line or, without any, in Python."""

    words: tuple[str, ...] = ()
    masked: bool = False

    def spell(self, verb: str, structure: Structure, constraints: Constraints, starts: int | None = None) -> str:
        """`verb` is "fit" or "analyze"."""
        if self.words:
            return command_line(["cpanalysis", verb, *self.words, *_flags(structure, constraints, starts)])
        size = (
            f"cpa.BlockTerms({structure.sizes}, {structure.shared_modes})" if structure.shared_modes else structure.rank
        )
        arguments = ["tensor", str(size), *(["mask=mask"] if self.masked else [])]
        if modes := constraints.nonnegative:
            arguments.append(f"nonnegative={len(modes) == structure.order or modes}")
        if constraints.ridge:
            arguments.append(f"ridge={constraints.ridge!r}")
        if starts and verb == "fit":
            return f"cpa.multistart({', '.join(arguments)}, starts={starts}).best"
        return f"cpa.{verb}({', '.join([*arguments, *([f'starts={starts}'] if starts else [])])})"


def _flags(structure: Structure, constraints: Constraints, starts: int | None) -> list[str]:
    flags = ["--rank", str(structure.rank)]
    if structure.shared_modes:
        flags = ["--terms", _commas(structure.sizes), "--shared-modes", _commas(structure.shared_modes)]
    if modes := constraints.nonnegative:
        flags += ["--nonnegative"] if len(modes) == structure.order else ["--nonnegative-modes", _commas(modes)]
    flags += ["--ridge", repr(constraints.ridge)] if constraints.ridge else []
    return flags + (["--starts", str(starts)] if starts else [])


def _commas(numbers: tuple[int, ...]) -> str:
    return ",".join(map(str, numbers))
