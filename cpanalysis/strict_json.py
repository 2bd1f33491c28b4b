"""Results as JSON that every parser accepts."""

import json
import math
import os
from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np


def to_json(value: Any) -> str:
    """Write a value as strict JSON, which any parser can read.

    Args:
        value: Plain values, NumPy numbers and arrays, in any nesting of lists and dicts.

    Returns:
        The JSON text, with null for NaN and infinity, and with [re, im] for a complex number.

    Example:
        >>> to_json(float("nan"))
        'null'
    """
    return json.dumps(_json_value(value), indent=2, allow_nan=False)


def _json_value(value: Any) -> Any:
    if isinstance(value, Enum):
        return _json_value(value.value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, complex | np.complexfloating):
        return [_json_value(value.real), _json_value(value.imag)]
    if isinstance(value, np.ndarray | np.generic):
        return _json_value(value.tolist())
    if isinstance(value, Mapping):
        return {str(_json_value(key)): _json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_json_value(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise ValueError(f"a value of type {type(value).__name__} cannot be written as JSON")
