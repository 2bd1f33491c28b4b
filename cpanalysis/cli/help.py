"""Plain `--help`, grouped by the topic that each flag and command names as its `rich_help_panel`."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from typer.core import TyperCommand, TyperGroup


def _write_groups(formatter: Any, rows: Iterable[tuple[str, tuple[str, str] | None]]) -> None:
    groups = defaultdict(list)
    for topic, row in rows:
        if row is not None:
            groups[topic].append(row)
    for topic, listed in groups.items():
        with formatter.section(topic):
            formatter.write_dl(listed, col_max=26)


class GroupedCommand(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        _write_groups(
            formatter, ((_topic(parameter), parameter.get_help_record(ctx)) for parameter in self.get_params(ctx))
        )


class GroupedCommands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        _write_groups(
            formatter, ((_topic(command), (name, command.help or "")) for name, command in self.commands.items())
        )


def _topic(item: Any) -> str:
    is_argument = getattr(item, "param_type_name", None) == "argument"
    return "Arguments" if is_argument else getattr(item, "rich_help_panel", None) or "Options"
