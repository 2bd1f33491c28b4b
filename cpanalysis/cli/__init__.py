"""The `cpanalysis` command. It exits with 0 on success, 2 on bad input, and 1 when no result was reached."""

import typer

from cpanalysis import __version__
from cpanalysis.cli import analysis, fitting, reference
from cpanalysis.cli.help import GroupedCommand, GroupedCommands
from cpanalysis.cli.terminal import guarded
from cpsolvers.engine import kernels_in_use

app = typer.Typer(
    help="How fast a CP decomposition converges, why, and what to run instead.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    cls=GroupedCommands,
)

for _topic, _commands in {
    "Your tensor": (analysis.analyze, analysis.trajectory, analysis.ranks, fitting.fit, fitting.compare),
    "Any iteration": (analysis.spectrum,),
    "To learn from": (analysis.demo, reference.methods, reference.verify),
}.items():
    for _command in _commands:
        app.command(cls=GroupedCommand, rich_help_panel=_topic)(guarded(_command))


def _print_version(asked: bool) -> None:
    if asked:
        name = kernels_in_use()
        kernels = "NumPy" if name == "numpy" else f"compiled ({name})"
        typer.echo(f"cpanalysis {__version__}\nkernels: {kernels}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False,
        "--version",
        callback=_print_version,
        is_eager=True,
        help="Print the version, and which kernels are in use.",
    ),
) -> None:
    pass


def main() -> None:
    app(prog_name="cpanalysis")
