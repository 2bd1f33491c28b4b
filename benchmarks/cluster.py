"""A fit of a tensor that is larger than the memory limits of all the workers together."""

import tempfile
from pathlib import Path

import numpy as np
from distributed import Client

import cpanalysis as cpa
from cpanalysis.report import Table
from measure import by
from memory import lean_tensor, peak_bytes

SHAPE, RANK, WORKERS, LIMIT = (3000, 400, 300), 5, 2, 600e6


def run() -> Table:
    tensor = lean_tensor(SHAPE, RANK)
    runs = {"in one process": cpa.fit(tensor, RANK)}
    size = tensor.nbytes
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "tensor.npy", tensor)
        del tensor
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with Client(n_workers=WORKERS, memory_limit=LIMIT, **options) as client:
            runs[f"{WORKERS} workers of {LIMIT / 1e6:.0f} MB"] = cpa.fit(cpa.load(path, lazy=True), RANK)
            peak = max(client.run(peak_bytes).values())
    rows = [
        [name, str(run.status), f"{run.relative_error:.10f}", str(run.history.passes[-1]), f"{run.seconds:.3g}", memory]
        for (name, run), memory in zip(runs.items(), ("", f"{peak / 1e6:.0f}"))
    ]
    title = f"{by(SHAPE)} ({size / 1e6:.0f} MB), rank {RANK}"
    return Table([title, "status", "relative error", "passes", "seconds", "worker's peak, MB"], rows, 2)
