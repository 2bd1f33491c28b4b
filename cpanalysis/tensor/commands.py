"""A call or a command that the user can paste."""

import re
import shlex
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from cpanalysis.preprocessing import Preprocessing
from cpsolvers.engine import Problem, Structure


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
    """How the user gave the tensor: by these `words` on the command line or, without any, in Python.

    `names` has the variables or the files that stand for "mask", "weights" and "init".
    """

    words: tuple[str, ...] = ()
    names: Mapping[str, str] | None = None

    def spell(self, verb: str, problem: Problem, starts: int | None = None, **changes: Any) -> str:
        """`verb` is "fit" or "analyze", and `changes` are keywords that differ from the problem's."""
        steps, constraints = problem.data.preprocessing or Preprocessing(), problem.constraints
        posed = {"nonnegative": constraints.nonnegative, "ridge": constraints.ridge, "loss": problem.data.loss}
        posed |= {"center": steps.means, "scale": steps.scales, "fixed_modes": constraints.fixed}
        return self.spell_posed(verb, problem.structure, posed, starts, **changes)

    def spell_posed(
        self, verb: str, structure: Structure, posed: Mapping[str, Any], starts: int | None = None, **changes: Any
    ) -> str:
        """The same for a problem that is known only by the fields that a fit's summary has."""
        given = {"init": "model", **(self.names or {})}
        if not posed["fixed_modes"] or "model" in changes:
            del given["init"]
        is_poisson = posed["loss"] == "poisson"
        settings: dict[str, Any] = {
            "rank": structure.rank,
            "nonnegative": () if is_poisson else tuple(posed["nonnegative"]),
            "ridge": posed["ridge"],
            "loss": is_poisson and "poisson",
            **{name: tuple(posed[name]) for name in ("center", "scale", "fixed_modes")},
            "starts": starts,
        } | changes
        if len(settings["nonnegative"]) == structure.order:
            settings["nonnegative"] = True
        settings = {name: value for name, value in settings.items() if value}
        if self.words:
            return command_line(["cpanalysis", verb, *self.words, *_flags(structure, settings | given)])
        size = settings.pop("rank")
        size = f"cpa.BlockTerms({structure.sizes}, {structure.shared_modes})" if structure.shared_modes else size
        keywords = given | {name: repr(_bare(name, value)) for name, value in settings.items()}
        arguments = ", ".join(["tensor", str(size), *(f"{name}={value}" for name, value in keywords.items())])
        return f"cpa.multistart({arguments}).best" if starts and verb == "fit" else f"cpa.{verb}({arguments})"


def _bare(name: str, value: Any) -> Any:
    return value[0] if name in ("center", "scale") and len(value) == 1 else value


def _flags(structure: Structure, settings: dict[str, Any]) -> Iterator[str]:
    if structure.shared_modes:
        del settings["rank"]
        settings = {"terms": structure.sizes, "shared_modes": structure.shared_modes} | settings
    for name, value in settings.items():
        flag = "nonnegative_modes" if name == "nonnegative" and value is not True else name
        yield f"--{flag.replace('_', '-')}"
        if value is not True:
            yield ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
