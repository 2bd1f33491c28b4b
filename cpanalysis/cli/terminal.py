"""What a command writes: results to standard output, and progress and errors to standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Any, NoReturn

import typer

from cpanalysis.cli.signals import stopping_on_signals
from cpanalysis.display.displayed import Progress
from cpanalysis.display.tables import Section, as_text
from cpanalysis.files import make_folder, to_json
from cptheory import ConvergenceError

NO_RESULT, BAD_INPUT = 1, 2


def fail(message: object, code: int) -> NoReturn:
    typer.echo(f"error: {message}", err=True)
    raise typer.Exit(code)


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Turn the failures that a user can cause into one line and an exit code."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        try:
            with stopping_on_signals():
                command(**arguments)
        except ValueError as error:
            fail(error, BAD_INPUT)
        except BrokenPipeError:
            raise
        except (ConvergenceError, OSError, MemoryError) as error:
            fail(str(error) or "out of memory", NO_RESULT)
        except KeyboardInterrupt:
            fail("interrupted", NO_RESULT)

    return run


@contextmanager
def progress() -> Iterator[Progress | None]:
    """A spinner that shows the latest report, on a terminal only."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("working") as status:
        yield lambda text: status.update(Text(text))


def prepare_folder(out: Path | None) -> None:
    """Find out now, not after the work, that results cannot be written."""
    if out is not None:
        make_folder(out)


def show(fields: dict[str, Any], as_json: bool, sections: list[Section], *, gap: bool = False) -> None:
    """With `gap`, text is set off from what was printed before."""
    text = to_json(fields) if as_json else "\n" * gap + as_text(sections)
    encoding = sys.stdout.encoding or "utf-8"
    typer.echo(text.encode(encoding, errors="backslashreplace").decode(encoding))


def wrote(path: Path) -> None:
    typer.echo(f"wrote {path}", err=True)
