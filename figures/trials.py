"""What the scripts that race methods share: their one option, and the runs and cells of their tables."""

from argparse import ArgumentParser
from collections.abc import Iterable
from statistics import median

import cpanalysis as cpa


def trial_count(description: str | None, default: int) -> int:
    """The value of --trials on the command line."""
    parser = ArgumentParser(description=description)
    parser.add_argument("--trials", type=int, default=default, help=f"seeded runs of each kind (default {default})")
    trials = parser.parse_args().trials
    if trials < 1:
        parser.error("--trials must be at least 1")
    return trials


def runs_by_method(*races: cpa.Race) -> dict[str, list[cpa.Run]]:
    """Each method's runs in the order of the starts, for a script that judges success in its own way."""
    entries = [entry for race in races for entry in race.entries]
    return {method: [entry.run for entry in entries if entry.method == method] for method in races[0].methods}


def median_cell(values: Iterable[float], digits: int = 0) -> str:
    """The median as text, or a dash if there is none or it is infinite."""
    middle = median(list(values) or [float("inf")])
    return f"{middle:.{digits}f}" if middle < float("inf") else "-"


def tally_cell(costs: list[float]) -> str:
    """The number of successful runs, and their median cost in brackets."""
    return f"{len(costs)} ({median_cell(costs)})" if costs else "0"
