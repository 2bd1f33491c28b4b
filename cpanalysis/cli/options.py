"""The arguments that commands share, and their conversion from text."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

from cpsolvers import BlockTerms


def _panel(title: str) -> Callable[..., Any]:
    return partial(Option, rich_help_panel=title)


model, fitting, analysis, output, _cluster = map(_panel, ("The model", "Fitting", "Analysis", "Output", "Clusters"))

Rank = Annotated[int | None, model("--rank", "-r", help="The number of CP components.")]
Terms = Annotated[str | None, model(help="In place of --rank, the ranks of block terms, such as 3,3,3.")]
SharedModes = Annotated[str, model(help="The modes, from 0, in which each block term has one vector; -1 is the last.")]
Nonnegative = Annotated[bool | None, model(help="Keep the loadings of every mode from going negative.")]
NonnegativeModes = Annotated[str | None, model(help="The same for some modes, counted from 0, such as 1,2.")]
Ridge = Annotated[float | None, model(help="A penalty on the size of the factors, such as 1e-3. It stops divergence.")]
Json = Annotated[bool, output("--json", help="Print everything, as JSON.")]
Full = Annotated[bool, output("--full", help="Print every table and finding, and not only one screen.")]
Out = Annotated[
    Path | None, output(help="A folder for the result files, with a page to open in a browser.", metavar="DIR")
]
Seed = Annotated[int, fitting(help="Seeds the random starts.")]
Starts = Annotated[int | None, fitting(help="The starts of the search for the best minimum; by default, as it needs.")]
Tol = Annotated[float, fitting(help="The scale-free gradient norm to reach.")]
MaxIter = Annotated[int, fitting(help="The most iterations for one fit.")]
MaxTime = Annotated[float, fitting(help="The most seconds for one fit.")]
Route = Annotated[Literal["auto", "dense", "matrix-free"], analysis(help="How to find eigenvalues.")]
Workers = Annotated[int | None, _cluster(help="Start a local Dask cluster of this many processes.")]
Scheduler = Annotated[str | None, _cluster(help="Join the Dask cluster with this scheduler.", metavar="ADDRESS")]

INIT_HELP = "The start: random, uniform, orthogonal, svd or gevd"


def model_size(rank: int | None, terms: str | None, shared_modes: str, *, optional: bool) -> int | BlockTerms | None:
    if rank is not None and terms is not None:
        raise ValueError("give either --rank or --terms, not both")
    if terms is not None:
        return BlockTerms(_integers(terms, "--terms"), _integers(shared_modes, "--shared-modes"))
    if rank is None and not optional:
        raise ValueError("give the number of components with --rank, block terms with --terms, or a model file")
    return rank


def constraints(nonnegative: bool | None, modes: str | None, ridge: float | None) -> dict[str, Any]:
    """The keywords for those of the flags that were given."""
    if nonnegative is not None and modes is not None:
        raise ValueError("give either --nonnegative or --nonnegative-modes, not both")
    given = {"nonnegative": nonnegative if modes is None else _integers(modes, "--nonnegative-modes"), "ridge": ridge}
    return {name: value for name, value in given.items() if value is not None}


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
