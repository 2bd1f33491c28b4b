"""`cpanalysis analyze` on every real tensor at hand: does it end with a rate, at the best minimum, and how soon?"""

import json
import shlex
import subprocess
import sys
import tempfile
from argparse import ArgumentParser
from collections import Counter
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import cpanalysis as cpa
from cpanalysis.report import Table
from real_tensors import at_hand, real_tensor
from style import publish

RANKS = (2, 3, 4, 5, 6)
SEARCHED = {"brod": (3, 4), "claus": (4, 5), "sugar": (3, 4, 5), "dorrit": (4, 5, 6), "covid": (2, 3)}
"""The ranks at which one start often misses the best minimum, or is slow to reach it."""


def command(arguments: list[str], folder: Path) -> tuple[dict[str, Any], float]:
    """The JSON of a whole command with its report, and its seconds."""
    began = perf_counter()
    subprocess.run([sys.executable, "-m", "cpanalysis", *arguments, "--out", "out"], cwd=folder, capture_output=True)
    seconds = perf_counter() - began
    path = folder / "out" / "analysis.json"
    fields = json.loads(path.read_text())
    path.unlink()
    return fields, seconds


def outcome(name: str, rank: int, folder: Path) -> list[str]:
    """Where there is no rate, the command that the verdict names is run in turn."""
    fields, seconds = command(["analyze", f"{name}.npy", "--rank", str(rank)], folder)
    found, remedy = fields, ""
    if fields["rho"] is None and fields["next_step"]:
        words = shlex.split(fields["next_step"]["command"])[1:]
        found, remedy = command(words, folder)[0], " ".join(words[2:])
    search, point = fields["search"], "diverges" if fields["diagnosis"]["diverging"] else fields["point"]
    return [
        f"{name} {rank}",
        point + ("*" if search["lower_diverging_error"] and fields["rho"] else ""),
        remedy,
        f"{search['agreed']} of {search['starts']}" if fields["rho"] else f"0 of {search['starts']}",
        f"{found['relative_error']:.8f}",
        "none" if found["rho"] is None else f"{found['rho']:.7f}",
        f"{seconds:.1f}",
    ]


def commands() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for name in at_hand():
            np.save(Path(scratch) / f"{name}.npy", real_tensor(name))
            rows += [outcome(name, rank, Path(scratch)) for rank in RANKS + (16,) * (name == "pines")]
    header = ["tensor, rank", "verdict", "command named", "starts that agree", "relative error", "rho", "seconds"]
    publish(Table(header, rows, text_columns=3), "real_data")


def searches(seeds: int) -> None:
    rows = []
    for name in at_hand(*SEARCHED):
        for rank in SEARCHED[name]:
            counts = []
            for starts in (1, None):
                analyses = [cpa.analyze(real_tensor(name), rank, seed=seed, starts=starts) for seed in range(seeds)]
                counts.append(Counter(round(a.relative_error, 8) for a in analyses if a.point == "minimum"))
            best = min(counts[0] + counts[1])
            rows.append([f"{name} {rank}", f"{best:.8f}", *(str(count[best]) for count in counts)])
    publish(Table(["tensor, rank", "best minimum", f"one start, of {seeds} seeds", "the search"], rows), "real_search")


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=("commands", "searches"))
    parser.add_argument("--seeds", type=int, default=10, help="for the searches")
    given = parser.parse_args()
    commands() if given.table == "commands" else searches(given.seeds)
