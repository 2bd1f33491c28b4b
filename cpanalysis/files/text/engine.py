"""Splitting text and converting it to numbers with Arrow, which is imported on use.

Arrow is quick, but takes only regular input and names no line. So these functions give None for
anything else, and the caller goes through the text itself to read it or to say what is wrong.
"""

from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np


def strings(cells: Sequence[str]) -> Any:
    """The cells as an Arrow array."""
    import pyarrow as pa

    return pa.array(cells, pa.string())


def split(
    data: bytes, start: int, delimiter: str, types: Sequence[str], skips: Callable[[str], bool] = lambda line: False
) -> list[Any] | None:
    """The columns of the lines from byte `start` on. A type is Arrow's name for one, or "labels" for recurring text.

    Each line must have a cell for each type, unless it is empty or `skips` says so.
    """
    import pyarrow as pa
    from pyarrow import csv

    labels = pa.dictionary(pa.int32(), pa.string())
    kinds = {str(n): labels if name == "labels" else pa.type_for_alias(name) for n, name in enumerate(types)}
    with suppress(ValueError):
        return csv.read_csv(
            pa.py_buffer(data)[start:],
            csv.ReadOptions(column_names=list(kinds), block_size=max(1 << 20, len(types) << 12)),
            csv.ParseOptions(
                delimiter=delimiter, invalid_row_handler=lambda row: "skip" if skips(row.text) else "error"
            ),
            csv.ConvertOptions(column_types=kinds, null_values=[], check_utf8=False),
        ).columns
    return None


def floats(cells: Any, decimal: str = ".", missing: Collection[str] = ()) -> np.ndarray | None:
    """An Arrow array as float64, if each cell is an ordinary number or, in lower case, one of `missing`."""
    import pyarrow.compute as pc

    if decimal == ",":
        if pc.any(pc.match_substring(cells, ".")).as_py():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    with suppress(ValueError):
        return as_numpy(cells, "float64")
    cells = pc.utf8_lower(pc.utf8_trim_whitespace(cells))
    with suppress(ValueError):
        return as_numpy(pc.if_else(pc.is_in(cells, strings(list(missing))), "nan", cells), "float64")
    return None


def as_numpy(column: Any, dtype: str | None = None) -> np.ndarray:
    """A writable array of an Arrow array, with NaN for null. Its chunks are converted side by side, in place."""
    import pyarrow as pa

    chunks = getattr(column, "chunks", [column]) or [column.combine_chunks()]

    def converted(chunk: Any) -> np.ndarray:
        return (chunk.cast(dtype) if dtype else chunk).to_numpy(zero_copy_only=False)

    if len(chunks) == 1 or column.null_count:  # a null turns integers into floats
        return np.concatenate([converted(chunk) for chunk in chunks])
    whole = np.empty(len(column), converted(chunks[0][:0]).dtype)
    parts = np.split(whole, np.cumsum([len(chunk) for chunk in chunks[:-1]]))
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        list(pool.map(lambda part, chunk: np.copyto(part, converted(chunk)), parts, chunks))
    return whole
