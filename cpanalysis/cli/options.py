"""The arguments that commands share, and their conversion from text."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from inspect import Parameter, Signature, signature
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
_PROBLEM = {
    "nonnegative": Annotated[bool | None, model(help="Keep the loadings of every mode from going negative.")],
    "nonnegative_modes": Annotated[str | None, model(help="The same for some modes, counted from 0, such as 1,2.")],
    "ridge": Annotated[float | None, model(help="A penalty on the factors' size, such as 1e-3. It stops divergence.")],
    "weights": Annotated[Path | None, model(help="A file of the entries' inverse variances.", metavar="FILE")],
    "loss": Annotated[str | None, model(help="squares, or poisson for counts.")],
    "center": Annotated[str | None, model(help="Subtract the means across these modes, such as 0.", metavar="MODES")],
    "scale": Annotated[str | None, model(help="Then scale the slices of these modes, such as 1.", metavar="MODES")],
    "fixed_modes": Annotated[str | None, model(help="Keep these modes as the given model has them.", metavar="MODES")],
}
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


def with_problem_options(*, without: str = "") -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the flags that pose the problem. Those that are used reach it as the keywords `problem`."""
    flags = {name: annotation for name, annotation in _PROBLEM.items() if name != without}

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def run(**arguments: Any) -> None:
            problem = _keywords({name: value for name in flags if (value := arguments.pop(name)) is not None})
            command(**arguments, problem=problem)

        own = [parameter for parameter in signature(command).parameters.values() if parameter.name != "problem"]
        added = [Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=flags[name]) for name in flags]
        run.__signature__ = Signature(own + added)  # type: ignore[attr-defined]
        return run

    return decorate


def _keywords(given: dict[str, Any]) -> dict[str, Any]:
    if {"nonnegative", "nonnegative_modes"} <= given.keys():
        raise ValueError("give either --nonnegative or --nonnegative-modes, not both")
    for name in given.keys() & {"nonnegative_modes", "center", "scale", "fixed_modes"}:
        given[name] = () if given[name] == "none" else _integers(given[name], f"--{name.replace('_', '-')}")
    return {"nonnegative" if name == "nonnegative_modes" else name: given[name] for name in given}


def files_of(problem: dict[str, Any]) -> list[Path]:
    """The files that the problem reads besides its tensor."""
    return [problem["weights"].expanduser()] if "weights" in problem else []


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
