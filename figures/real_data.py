"""`cpanalysis analyze` on every real tensor at hand: what does it answer, at which minimum, and how soon?"""

import json
import os
import subprocess
import sys
import tempfile
from argparse import ArgumentParser
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tensorly.decomposition import parafac

import cpanalysis as cpa
from cpanalysis.report import Table
from real_tensors import MULTIWAY, at_hand, real_tensor
from style import output_folder, publish, save_table

RANKS = (2, 3, 4, 5, 6)
SEARCHED = {"brod": (3, 4), "claus": (4, 5), "sugar": (3, 4, 5), "dorrit": (4, 5, 6), "covid": (2, 3)}
"""The ranks at which one start often misses the best minimum, or is slow to reach it."""
HIGH_RANKS = (8, 15, 30)
STARTS = ("TensorLy", "a rank")
# A tensor bears a rank if it has so many observed entries for each unknown.
ENTRIES_PER_UNKNOWN = 2


def processor_time() -> float:
    """That of the commands so far. Other work on the machine changes it far less than it does the clock's."""
    times = os.times()
    return times.children_user + times.children_system


def command(
    arguments: list[str], folder: Path, clock: Callable[[], float] = perf_counter
) -> tuple[dict[str, Any], float]:
    """The JSON of a whole command with its report, and its seconds."""
    with tempfile.TemporaryDirectory() as out:
        began = clock()
        words = [sys.executable, "-m", "cpanalysis", *arguments, "--out", out]
        ended = subprocess.run(words, cwd=folder, capture_output=True, text=True)
        seconds = clock() - began
        record = Path(out, "analysis.json")
        if not record.exists():
            raise RuntimeError(f"`cpanalysis {' '.join(arguments)}` gave no answer:\n{ended.stderr}")
        return json.loads(record.read_text()), seconds


def law_in_brief(fields: dict[str, Any]) -> str:
    law = fields["law"]
    if law["kind"] == "linear":
        return " to ".join(dict.fromkeys(f"{rho:.{7 if fields['spectrum'] else 4}f}" for rho in law["rho_range"]))
    return f"{law['constant']:.4g} / k" if law["exponent"] == 1 else law["kind"]


def outcome(name: str, rank: int, folder: Path, *flags: str) -> list[str]:
    fields, _ = command(["analyze", f"{name}.npy", "--rank", str(rank), *flags], folder)
    search, law = fields["search"], fields["law"]
    point = " + ".join({2: "pair", 3: "triple"}.get(len(g), f"{len(g)} diverge") for g in law["groups"])
    return [
        f"{name} {rank}{', nonnegative' * bool(flags)}",
        (point or fields["point"]) + ("*" if search["lower_diverging_error"] and fields["rho"] else ""),
        f"{search['agreed']} of {search['starts']}",
        f"{law['relative_error'] or fields['relative_error']:.8f}",
        law_in_brief(fields),
        f"{fields['law_run']['ratio']:.2f}" if fields["law_run"] else "",
    ]


def commands() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for name in at_hand() + at_hand(*MULTIWAY):
            np.save(Path(scratch) / f"{name}.npy", real_tensor(name))
            ranks = (2, 3) if name in MULTIWAY else RANKS
            rows += [outcome(name, rank, Path(scratch)) for rank in ranks]
            rows += [outcome(name, rank, Path(scratch), "--nonnegative") for rank in (5, 10) if name == "umls"]
    header = ["tensor, rank", "point", "starts that agree", "relative error", "law", "forecast / run"]
    publish(Table(header, rows, text_columns=2), "real_data")


def bears(tensor: NDArray, rank: int) -> bool:
    """Whether the data outnumber the unknowns, in the whole tensor and in each slice."""
    unknowns = rank * (sum(tensor.shape) - tensor.ndim + 1)
    smallest_slice = tensor.size // max(tensor.shape)
    return np.isfinite(tensor).sum() >= ENTRIES_PER_UNKNOWN * unknowns and rank <= smallest_slice


def save_default_model(tensor: NDArray, rank: int, path: Path) -> None:
    """The model at which TensorLy stops by default, from a random start."""
    missing = np.isnan(tensor)
    mask = 1.0 * ~missing if missing.any() else None
    model = parafac(np.nan_to_num(tensor), rank, init="random", random_state=0, mask=mask)
    np.savez(path, *model.factors, weights=model.weights)


def answer(name: str, rank: int, start: str) -> dict[str, Any]:
    """What the table needs of one command's result, and its seconds."""
    with tempfile.TemporaryDirectory() as scratch:
        np.save(Path(scratch, "tensor.npy"), real_tensor(name))
        flags = ["--rank", str(rank)]
        if start == "TensorLy":
            save_default_model(real_tensor(name), rank, Path(scratch, "model.npz"))
            flags = ["--model", "model.npz"]
        fields, seconds = command(["analyze", "tensor.npy", *flags], Path(scratch), processor_time)
    kept = {key: fields[key] for key in ("headline", "point", "relative_error", "outlook", "left_out")}
    return kept | {"law": law_in_brief(fields), "seconds": seconds}


def cells(found: dict[str, Any]) -> list[str]:
    """A fit from a rank that has a law has no run to follow, so it has only its error."""
    outlook = found["outlook"]
    ending = [found["law"].replace("unknown", "none"), f"{found['seconds']:.1f}"]
    if outlook is None:
        return [found["point"], "", f"{found['relative_error']:.5f}", "", "", "", *ending]
    return [
        outlook["action"] or found["point"],
        f"{outlook['error']:.5f}",
        f"{outlook['final_error']:.5f}",
        f"{outlook['horizon']:,}",
        f"{outlook['sweeps_to_90'] or 0:,}",
        str(outlook["fates"].count("stays")),
        *ending,
    ]


def answers(names: Sequence[str], ranks: Sequence[int]) -> None:
    """Each row is kept as soon as it is known, and is not made again. Delete the file to begin afresh."""
    results = output_folder() / "real_answers.jsonl"
    results.touch()
    known = dict(map(json.loads, results.read_text().splitlines()))
    rows = []
    for name in at_hand(*names):
        for rank, start in product(ranks, STARTS):
            if not bears(real_tensor(name), rank):
                continue
            key = f"{name} {rank} from {start}"
            if key not in known:
                known[key] = answer(name, rank, start)
                with results.open("a") as file:
                    print(json.dumps([key, known[key]]), file=file)
                print(f"{key}, {known[key]['seconds']:.1f} s: {known[key]['headline']}", file=sys.stderr)
            rows.append([f"{name} {rank}", start, *cells(known[key])])
    header = ["tensor, rank", "from", "answer", "error now", "at the end", "horizon", "sweeps to 90%", "stay"]
    table = Table([*header, "law", "seconds"], rows, text_columns=3)
    print(table.markdown())
    save_table(table, "real_answers")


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
    parser.add_argument("table", choices=("commands", "answers", "searches"))
    parser.add_argument("--seeds", type=int, default=5, help="for the searches")
    every_tensor = ["digits", *at_hand(), *MULTIWAY]
    parser.add_argument("--tensors", nargs="+", choices=every_tensor, default=every_tensor, help="for the answers")
    parser.add_argument("--ranks", nargs="+", type=int, default=HIGH_RANKS, help="for the answers")
    given = parser.parse_args()
    if given.table == "commands":
        commands()
    elif given.table == "answers":
        answers(given.tensors, given.ranks)
    else:
        searches(given.seeds)
