"""Plain `--help`, grouped by the topic that each flag and command names as its `rich_help_panel`."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from typer.core import TyperCommand, TyperGroup

_VALUES = {"int": "INTEGER", "float": "NUMBER", "str": "TEXT", "path": "FILE"}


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
        _write_groups(formatter, ((_topic(parameter), _row(parameter, ctx)) for parameter in self.get_params(ctx)))

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(_argument(parameter) for parameter in self.get_params(ctx) if _is_argument(parameter))]


class GroupedCommands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        _write_groups(
            formatter, ((_topic(command), (name, command.help or "")) for name, command in self.commands.items())
        )


def _row(parameter: Any, ctx: Any) -> tuple[str, str] | None:
    """A parameter as it is typed, with a word for its value where Typer would show a Python type, and its help."""
    record = parameter.get_help_record(ctx)
    if record is None:
        return None
    if _is_argument(parameter):
        return _argument(parameter), record[1]
    return re.sub(r"<(?:list\[)?(.+?)\]?>", lambda kind: _VALUES.get(kind[1], kind[1]), record[0]), record[1]


def _argument(parameter: Any) -> str:
    return parameter.metavar if parameter.required else f"[{parameter.metavar}]"


def _is_argument(item: Any) -> bool:
    return getattr(item, "param_type_name", None) == "argument"


def _topic(item: Any) -> str:
    return "Arguments" if _is_argument(item) else getattr(item, "rich_help_panel", None) or "Options"
