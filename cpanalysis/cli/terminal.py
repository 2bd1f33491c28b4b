"""What a command writes: results to standard output, and progress and errors to standard error."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from pathlib import Path
from typing import Any, NoReturn, TextIO

import typer

from cpanalysis.cli.signals import stopping_on_signals, was_interrupted
from cpanalysis.file_errors import WriteError
from cpanalysis.files import ReadingWarning
from cpanalysis.results import Progress
from cpanalysis.startup import seconds_running
from cpanalysis.tensor.commands import command_line
from cptheory import ConvergenceError

NO_RESULT = 1
BAD_INPUT = 2


class _Output:
    failure: OSError | None = None
    """Why standard output could not be written. It is reported once the result files are safe."""


def fail(message: object, code: int) -> NoReturn:
    tell(f"error: {message}")
    raise typer.Exit(code)


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Turn the failures that a user can cause into one line and an exit code."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        _Output.failure = None
        try:
            with stopping_on_signals(), _plain_warnings(arguments["as_json"]):
                command(**arguments)
        except (WriteError, ConvergenceError, OSError, MemoryError) as error:
            fail(str(error) or "out of memory", NO_RESULT)
        except KeyboardInterrupt:
            fail("interrupted", NO_RESULT)
        except (ValueError, ImportError) as error:
            if was_interrupted() and isinstance(error.__cause__ or error, ImportError | KeyboardInterrupt):
                fail("interrupted", NO_RESULT)  # a compiled module reports Ctrl-C as a failure of its import
            if isinstance(error, ImportError):
                fail(f"a library could not be loaded, as may happen when memory is short: {error}", NO_RESULT)
            fail(error, BAD_INPUT)
        if _Output.failure and not isinstance(_Output.failure, BrokenPipeError):  # `head` has read all it wanted
            fail(f"cannot write to standard output: {_Output.failure.strerror}", NO_RESULT)

    return run


@contextmanager
def _plain_warnings(as_json: bool) -> Iterator[None]:
    """Show a warning as one line. Those of reading are part of a result in text, so they go only beside JSON."""
    with warnings.catch_warnings(action="always" if as_json else "ignore", category=ReadingWarning):
        warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
        yield


@contextmanager
def progress() -> Iterator[Progress | None]:
    """A spinner that shows the latest report and the seconds so far, on a terminal only."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console

    activity = _Activity()
    with Console(stderr=True).status(activity):
        yield activity.report


class _Activity:
    """The words beside the spinner. Rich asks for them at each turn, so the seconds run on during a long step."""

    def __init__(self) -> None:
        self._doing = "working"

    def report(self, doing: str) -> None:
        self._doing = doing

    def __rich__(self) -> Any:
        from rich.text import Text

        return Text(f"{seconds_running():.0f} s: {self._doing}")


def show(text: str) -> bool:
    """Print a result, and return whether anyone still reads."""
    _Output.failure = _Output.failure or _print(text, sys.stdout)
    return _Output.failure is None


def typed_command() -> str:
    """The command that is running, as it could be typed again."""
    return command_line(["cpanalysis", *sys.argv[1:]])


def tell(text: str) -> None:
    """Print a line on standard error, if it is still open."""
    _print(text, sys.stderr)


def wrote(path: Path | str) -> None:
    tell(f"wrote {path}")


def _print(text: str, stream: TextIO | None) -> OSError | None:
    """Return a failure rather than raise it, since it must not keep the result files from being written."""
    if stream is None:
        return None
    encoding = stream.encoding or "utf-8"
    try:
        typer.echo(text.encode(encoding, errors="backslashreplace").decode(encoding), err=stream is sys.stderr)
    except OSError as error:
        with suppress(OSError), Path(os.devnull).open("w") as nowhere:  # Python flushes the stream again as it exits
            os.dup2(nowhere.fileno(), stream.fileno())
        return error
    return None
