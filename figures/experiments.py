"""The headline experiments of Mitchell, Ang, Singh and Sorber and their coauthors, on two cores."""

import os
import subprocess
import sys
from argparse import ArgumentParser
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from time import perf_counter

QUEUES = (("mitchell", "ang"), ("singh", "sorber"))
"""One for each core."""


def run_in_turn(names: tuple[str, ...]) -> None:
    environment = os.environ | dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
    for name in names:
        began, command = perf_counter(), [sys.executable, Path(__file__).with_name(f"{name}.py")]
        printed = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
        print(f"\n{name}.py took {perf_counter() - began:.0f} s\n{printed}", flush=True)


ArgumentParser(description=__doc__).parse_args()
print("Running four experiments. Each prints its table when it ends, after a few minutes.", flush=True)
with ThreadPoolExecutor(len(QUEUES)) as pool:
    list(pool.map(run_in_turn, QUEUES))
