"""Time and peak memory of loading large text files, beside pandas, each in a process of its own."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import cpanalysis as cpa
from cpanalysis.report import Table
from measure import timed
from memory import in_new_process, peak_bytes

SHAPES = ((100, 100, 100), (250, 200, 200))
ROUNDS = 3


def _write(path: Path, shape: tuple[int, int, int]) -> None:
    """Every entry of a tensor, to six decimals: under names and wavelengths in a CSV file, or as FROSTT."""
    import pandas as pd

    i, j, k = np.indices(shape).reshape(3, -1)
    values = np.random.default_rng(0).random(len(i)).round(6)
    if path.suffix == ".tns":
        pd.DataFrame({"i": i + 1, "j": j + 1, "k": k + 1, "v": values}).to_csv(path, sep=" ", header=False, index=False)
    else:
        samples = pd.Categorical.from_codes(i, [f"s{n}" for n in range(shape[0])])
        pd.DataFrame({"sample": samples, "em": 300 + 2 * j, "ex": 250 + k, "signal": values}).to_csv(path, index=False)


def _reader(library: str, suffix: str) -> Callable[[Path], object]:
    if library == "cpanalysis":
        return cpa.load
    import pandas as pd

    return partial(pd.read_csv, sep=" ", header=None) if suffix == ".tns" else pd.read_csv


def _cost(library: str, small: Path, large: Path) -> tuple[float, int]:
    """Seconds, once a small file has paid for the imports, and the peak of the whole process."""
    read = _reader(library, large.suffix)
    read(small)
    return timed(lambda: read(large)), peak_bytes()


def _row(small: Path, large: Path, shape: tuple[int, int, int]) -> list[str]:
    in_new_process(_write, small, (30, 30, 30))
    in_new_process(_write, large, shape)
    turns = [[in_new_process(_cost, name, small, large) for name in ("cpanalysis", "pandas")] for _ in range(ROUNDS)]
    (seconds, peak), (their_seconds, their_peak) = np.min(turns, axis=0)
    return [
        f"{'long CSV' if large.suffix == '.csv' else 'FROSTT .tns'}, {np.prod(shape):,} rows",
        f"{seconds:.2f}",
        f"{seconds / their_seconds:.2f}",
        f"{peak / 1e6:.0f}",
        f"{peak / their_peak:.2f}",
    ]


def run() -> Table:
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            _row(Path(folder, f"small{suffix}"), Path(folder, f"large{suffix}"), shape)
            for suffix in (".csv", ".tns")
            for shape in SHAPES
        ]
    return Table(["file", "seconds", "time / pandas", "peak MB", "peak / pandas"], rows)
