"""Every figure and table of De Sterck and He, from scratch and in one process."""

from argparse import ArgumentParser
from pathlib import Path
from runpy import run_path

SCRIPTS = (
    *(f"figure_{number}" for number in range(1, 9)),
    *(f"figure_s{number}" for number in range(1, 8)),
    *(f"table_{number}" for number in ("1", "s1", "s2", "s3")),
)

ArgumentParser(description=__doc__).parse_args()
for script in SCRIPTS:
    run_path(str(Path(__file__).with_name(f"{script}.py")), run_name="__main__")
