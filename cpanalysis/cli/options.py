"""The arguments that commands share, and their conversion from text."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from cpsolvers import BlockTerms

Rank = Annotated[int | None, Option("--rank", "-r", help="The number of CP components.")]
Terms = Annotated[str | None, Option(help="In place of --rank, the ranks of block terms, such as 3,3,3.")]
SharedModes = Annotated[str, Option(help="The modes, from 0, in which each block term has one vector; -1 is the last.")]
Json = Annotated[bool, Option("--json", help="Print everything, as JSON.")]
Out = Annotated[Path | None, Option(help="A folder for the result files.", metavar="DIR")]
Seed = Annotated[int, Option(help="Seeds the random starts.")]
Tol = Annotated[float, Option(help="The scale-free gradient norm to reach.")]
MaxIter = Annotated[int, Option(help="The most iterations for one fit.")]
MaxTime = Annotated[float, Option(help="The most seconds for one fit.")]
Workers = Annotated[int | None, Option(help="Start a local Dask cluster of this many processes.")]
Scheduler = Annotated[str | None, Option(help="Join the Dask cluster with this scheduler.", metavar="ADDRESS")]

INIT_HELP = "The start: random, uniform, orthogonal, svd or gevd"


def model_size(rank: int | None, terms: str | None, shared_modes: str, *, optional: bool) -> int | BlockTerms | None:
    if rank is not None and terms is not None:
        raise ValueError("give either --rank or --terms, not both")
    if terms is not None:
        return BlockTerms(_integers(terms, "--terms"), _integers(shared_modes, "--shared-modes"))
    if rank is None and not optional:
        raise ValueError("give the number of components with --rank, block terms with --terms, or a model file")
    return rank


def _integers(text: str, flag: str) -> tuple[int, ...]:
    try:
        return tuple(int(part) for part in text.split(","))
    except ValueError:
        raise ValueError(f"{flag} takes integers with commas between, not {text!r}") from None


def method_options(pairs: list[str]) -> dict[str, Any]:
    """NAME=VALUE pairs, where a value is a number, true, false, a word, or numbers with commas between."""
    options = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals:
            raise ValueError(f"--option takes NAME=VALUE, not {pair!r}")
        values = [_value(part.strip()) for part in text.strip("[]()").split(",")]
        options[name.replace("-", "_")] = values[0] if len(values) == 1 else values
    return options


def _value(text: str) -> Any:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for convert in (int, float):
        with suppress(ValueError):
            return convert(text)
    return text
