"""The wording that messages share: options, lists and shapes, and numbers with the digits that they deserve."""

import re
from collections.abc import Iterable, Mapping
from decimal import ROUND_CEILING, Context
from math import floor, log10
from typing import Any

from cptheory import iterations_per_digit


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


def number(value: float | None, spec: str = ".4f") -> str:
    """A number for a table, with a dash for none."""
    return "-" if value is None else format(value, spec)


def factor(rho: float | None) -> str:
    """A convergence factor, with enough decimals to show its distance from 1."""
    if rho is None:
        return "-"
    decimals = next((k for k in range(4, 13) if abs(1 - rho) >= 10.0 ** (2 - k)), 13)
    return f"{rho:.{decimals}f}"


def has_digits(rho: float, error: float | None) -> bool:
    """Whether the error leaves a first decimal, or above 1 a first digit, standing."""
    return error is None or error <= 0.05 * max(1.0, rho)


def supported(rho: float | None, error: float | None, most: int = 7) -> str:
    """The factor to `most` decimals, or to fewer, so that the error is within half a unit of the last. Or "-".

    Close to 1 it gets further decimals, to show three digits of its distance from 1, if the error allows.
    A factor that is known to be below 1 is never rounded to 1.
    """
    if rho is None or not has_digits(rho, error):
        return "-"
    decimals = max(most, min(13, 2 - floor(log10(abs(1 - rho) or 1))))
    if error:
        decimals = min(decimals, floor(-log10(2 * error)))
    if rho < 1 <= round(rho, max(decimals, 0)) and (error or 0) < 1 - rho:
        return f"1 - {1 - rho:.0e}"
    return f"{rho:.{decimals}f}" if decimals >= 0 else f"{rho:.{max(0, floor(log10(rho)) + decimals)}e}"


def rounded_up(bound: float) -> str:
    """An upper bound in three digits, which still is one."""
    return f"{Context(prec=3, rounding=ROUND_CEILING).create_decimal(bound):g}"


def speed(rho: float, error: float) -> str:
    """What follows "ALS converges"."""
    if rho <= max(error, 1e-12):
        return f"superlinearly: its factor is zero, to within {max(rho + error, 1e-16):.0e}"
    pace = sweeps(rho) if error <= 0.1 * abs(1 - rho) else f"{sweeps(max(rho - error, 0))} or more"
    if rho < 1 <= rho + error:
        return f"with a factor within {rounded_up(1 - rho + error)} of 1: {pace} sweeps per digit"
    return f"with factor {supported(rho, error)}: {pace} sweeps per digit"


def sweeps(rho: float) -> str:
    return "countless" if rho >= 1 else rounded(iterations_per_digit(rho))


def rounded(steps: float) -> str:
    """A count of steps in three or four digits, with no exponent."""
    return f"{steps:.3g}" if steps < 999 else f"{float(f'{steps:.4g}'):.0f}"


def settings_text(options: Mapping[str, Any]) -> str:
    """Options as the command line takes them: `beta=0.41,-0.04 safeguard=false`."""

    def shown(value: Any) -> str:
        if isinstance(value, list | tuple):
            return ",".join(map(shown, value))
        return format(value, ".4g") if isinstance(value, float) else str(value).lower()

    return " ".join(f"{name}={shown(value)}" for name, value in options.items())
