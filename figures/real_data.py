"""`cpanalysis analyze` on every real tensor at hand: does it end with a law, at the best minimum, and how soon?"""

import json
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
from real_tensors import MULTIWAY, at_hand, real_tensor
from style import publish

RANKS = (2, 3, 4, 5, 6)
SEARCHED = {"brod": (3, 4), "claus": (4, 5), "sugar": (3, 4, 5), "dorrit": (4, 5, 6), "covid": (2, 3)}
"""The ranks at which one start often misses the best minimum, or is slow to reach it."""


def command(arguments: list[str], folder: Path) -> tuple[dict[str, Any], float]:
    """The JSON of a whole command with its report, and its seconds."""
    with tempfile.TemporaryDirectory() as out:
        began = perf_counter()
        subprocess.run([sys.executable, "-m", "cpanalysis", *arguments, "--out", out], cwd=folder, capture_output=True)
        seconds = perf_counter() - began
        return json.loads(Path(out, "analysis.json").read_text()), seconds


def outcome(name: str, rank: int, folder: Path, *flags: str) -> list[str]:
    fields, seconds = command(["analyze", f"{name}.npy", "--rank", str(rank), *flags], folder)
    search, law = fields["search"], fields["law"]
    point = " + ".join({2: "pair", 3: "triple"}.get(len(g), f"{len(g)} diverge") for g in law["groups"])
    if law["kind"] == "linear":
        described = " to ".join(dict.fromkeys(f"{rho:.{7 if fields['spectrum'] else 4}f}" for rho in law["rho_range"]))
    else:
        described = f"{law['constant']:.4g} / k" if law["exponent"] == 1 else law["kind"]
    return [
        f"{name} {rank}{', nonnegative' * bool(flags)}",
        (point or fields["point"]) + ("*" if search["lower_diverging_error"] and fields["rho"] else ""),
        f"{search['agreed']} of {search['starts']}",
        f"{law['relative_error'] or fields['relative_error']:.8f}",
        described,
        f"{fields['law_run']['ratio']:.2f}" if fields["law_run"] else "",
        f"{seconds:.1f}",
    ]


def commands() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for name in at_hand() + at_hand(*MULTIWAY):
            np.save(Path(scratch) / f"{name}.npy", real_tensor(name))
            ranks = (2, 3) if name in MULTIWAY else RANKS + (16,) * (name == "pines")
            rows += [outcome(name, rank, Path(scratch)) for rank in ranks]
            rows += [outcome(name, rank, Path(scratch), "--nonnegative") for rank in (5, 10) if name == "umls"]
    header = ["tensor, rank", "point", "starts that agree", "relative error", "law", "forecast / run", "seconds"]
    publish(Table(header, rows, text_columns=2), "real_data")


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
    parser.add_argument("--seeds", type=int, default=5, help="for the searches")
    given = parser.parse_args()
    commands() if given.table == "commands" else searches(given.seeds)
