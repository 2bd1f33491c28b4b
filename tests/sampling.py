"""How many seeds the property tests try."""

import os


def seeds(count):
    """The first `count` seeds, or CPANALYSIS_TRIALS times as many."""
    return range(count * int(os.environ.get("CPANALYSIS_TRIALS", "1")))
