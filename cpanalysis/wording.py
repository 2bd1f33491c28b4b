"""The wording that messages share."""

import re
from collections.abc import Iterable


def option(name: str, value: object = ...) -> str:
    """An option as it is typed in Python and on the command line."""
    flag = name.replace("_", "-")
    if value is ...:
        return f"{name}=... (--{flag})"
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    word = str(value) if re.fullmatch(r"\w[\w.]*", str(value)) else f'"{value}"'
    return f"{name}={value!r} (--{flag} {word})"


def printable(text: str) -> str:
    """A user's text with spaces in place of control characters."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def excerpt(text: str, width: int = 60) -> str:
    """Text from a file, made short and printable enough for one line of a message."""
    text = printable(text[: width + 1])
    return text if len(text) <= width else text[: width - 3] + "..."


def listing(items: Iterable[str], most: int = 12) -> str:
    """The first few items, separated by commas."""
    items = list(items)
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(excerpt(item, 120) for item in items[:most]) + rest


def entries(count: int) -> str:
    """A count of entries: 1 entry, 2 entries."""
    return f"{count} {'entry' if count == 1 else 'entries'}"


def by(shape: Iterable[int]) -> str:
    """A shape as people write it: 5 x 201 x 61."""
    return " x ".join(map(str, shape)) or "a single value"
