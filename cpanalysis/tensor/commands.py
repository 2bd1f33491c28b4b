"""A call or a command that the user can paste, to pose the problem of a fit again."""

import re
import shlex
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cpanalysis.model import Model
from cpanalysis.tensor.option_kinds import PerEntry, flag_of, with_commas
from cpanalysis.tensor.options import OPTIONS, ProblemOptions
from cpsolvers.engine import LOSSES

MODEL_FILE = "model.npz"
"""The file in a folder of results that holds the model."""
BETTER_MODEL_FILE = "better-model.npz"
"""The one that holds a better minimum than a given model leads to."""


@dataclass(frozen=True)
class Invocation:
    """How the user gave the tensor: by these `words` on the command line or, without any, in Python.

    `names` has the files that were given for "init" and for the options that are arrays. `out` is the folder
    into which the command writes its results, if there is one.
    """

    words: tuple[str, ...] = ()
    names: Mapping[str, str] = field(default_factory=dict)
    out: str | None = None

    def spell(
        self, verb: str, fitted: Model, /, starts: int | None = None, init: str | None = None, **changes: Any
    ) -> str:
        """The command `verb`, which is "fit" or "analyze", for the problem that a model was fitted to.

        `init` names a model to start from. `changes` are further keywords, or other values for the rank or for options
        of the problem.
        """
        options = ProblemOptions.of_fit(fitted)
        rank = changes.pop("rank", fitted.rank)
        needs_start = init is not None or (bool(options.fixed_modes) and "model" not in changes)

        settings = options.in_use()
        if LOSSES[options.loss].is_nonnegative:
            settings.pop("nonnegative", None)
        if verb == "analyze" and "like" in fitted.metadata and changes.keys().isdisjoint(OPTIONS):
            settings = {name: value for name, value in settings.items() if name == "mask"}
            changes.pop("base", None)
            changes["like"] = fitted.metadata["like"]
        settings |= changes
        # A default needs no mention, unless the starting model would bring another value.
        if not needs_start:
            defaults = {name: option.default for name, option in OPTIONS.items()}
            settings = {name: value for name, value in settings.items() if value != defaults.get(name)}
        settings = {name: settings[name] for name in (*OPTIONS, *changes) if name in settings}
        if starts:
            settings["starts"] = starts

        inputs = {"init": init or self.names.get("init", "model")} if needs_start else {}
        for name in list(settings):
            if isinstance(OPTIONS.get(name), PerEntry):
                inputs[name] = self.names.get(name, name)
                del settings[name]
        if self.words:
            return command_line(["cpanalysis", verb, *self.words, *_flags(fitted, rank, settings, inputs)])
        arguments = _arguments(fitted, rank, settings, inputs)
        if starts and verb == "fit":
            return f"cpa.multistart({arguments}).best"
        return f"cpa.{verb}({arguments})"

    def written(self, file: str) -> str | None:
        """The path of one of the files of results, if the command writes them."""
        return None if self.out is None else str(Path(self.out) / file)


def _arguments(fitted: Model, rank: int, settings: Mapping[str, Any], inputs: Mapping[str, str]) -> str:
    size = f"cpa.BlockTerms({fitted.block_sizes}, {fitted.shared_modes})" if fitted.shared_modes else str(rank)
    arguments = ["tensor", size, *(f"{name}={variable}" for name, variable in inputs.items())]
    for name, value in settings.items():
        text = OPTIONS[name].in_python(value, len(fitted.factors)) if name in OPTIONS else repr(value)
        arguments.append(f"{name}={text}")
    return ", ".join(arguments)


def _flags(fitted: Model, rank: int, settings: Mapping[str, Any], inputs: Mapping[str, str]) -> list[str]:
    if fitted.block_sizes and fitted.shared_modes:
        words = ["--terms", with_commas(fitted.block_sizes), "--shared-modes", with_commas(fitted.shared_modes)]
    else:
        words = ["--rank", str(rank)]
    for name, value in settings.items():
        if name in OPTIONS:
            words += OPTIONS[name].as_flags(value, len(fitted.factors))
        else:
            words += [flag_of(name), str(value)]
    for name, file in inputs.items():
        words += [flag_of(name), file]
    return words


def command_line(words: Iterable[str]) -> str:
    """The words of a command, quoted for this platform's shell."""
    return " ".join(map(_quoted_for_windows, words)) if sys.platform == "win32" else shlex.join(words)


def _quoted_for_windows(word: str) -> str:
    """Double quotes are the only ones that cmd.exe knows. Backslashes are doubled only where a quote follows."""
    if re.fullmatch(r"[\w./\\:=+-]+", word):
        return word
    return '"' + re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', '""') + '"'
