"""Checks on the settings of methods."""

from numbers import Integral


def require(condition: bool, name: str, expected: str, value: object) -> None:
    """Raise a ValueError that names the setting unless `condition` holds."""
    if not condition:
        raise ValueError(f"{name} must be {expected}, not {value!r}")


def positive_integer(value: object, name: str) -> int:
    """The value as an int, or a ValueError that names it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}")
    return int(value)


def require_count(value: object, name: str) -> None:
    """The same for an integer that may be zero."""
    is_count = isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0
    require(is_count, name, "an integer, zero or more", value)
