"""The cost of an analysis: against dense algebra at 450 unknowns, and against sweeps at 15,000 and 100,000."""

from functools import partial

import numpy as np

import cpanalysis as cpa
from cpanalysis.report import Table
from measure import best_times, by, timed
from memory import in_new_process, lean_tensor, peak_bytes, resident_bytes

LARGE = [((100, 300, 200), 10), ((1000, 300, 200), 10), ((9700, 200, 100), 10)]


def small() -> Table:
    """The dense route is what a script would do: assemble H, solve with its lower triangle, and call `eig`."""
    rows = []
    for c in (0.5, 0.7, 0.9):
        tensor = cpa.gallery.paper_tensor(c)
        run = cpa.fit(tensor, 3, tol=1e-13)

        def ours(tensor: np.ndarray = tensor, run: cpa.Run = run) -> tuple[float, float]:
            analysis = cpa.analyze(tensor, run)
            return analysis.rho, analysis.condition_number

        def dense(tensor: np.ndarray = tensor, run: cpa.Run = run, vectors: bool = False) -> tuple[float, float]:
            hessian, mode = cpa.analyze(tensor, run).hessian.toarray(), np.arange(450) // 150
            jacobian = np.eye(450) - np.linalg.solve(hessian * (mode[:, None] >= mode), hessian)
            curvatures = np.linalg.eigvalsh(hessian)
            values = np.linalg.eig(jacobian)[0] if vectors else np.linalg.eigvals(jacobian)
            return np.sort(np.abs(values))[-7], curvatures[-1] / curvatures[6]

        np.testing.assert_allclose(ours(), dense(), rtol=1e-8)
        times = best_times({"ours": ours, "eig": partial(dense, vectors=True), "eigvals": dense})
        ratios = [f"{times[name] / times['ours']:.1f}x" for name in ("eig", "eigvals")]
        rows.append([f"c = {c}", *(f"{1e3 * seconds:.3g}" for seconds in times.values()), *ratios])
    return Table(["450 unknowns", "ours, ms", "eig, ms", "eigvals, ms", "eig / ours", "eigvals / ours"], rows)


def _large_row(shape: tuple[int, int, int], rank: int) -> list[str]:
    tensor = lean_tensor(shape, rank)
    before, run = resident_bytes(), cpa.fit(tensor, rank)
    short, long = (timed(lambda n=n: cpa.fit(tensor, rank, "als", run, tol=0, max_iter=n)) for n in (2, 12))
    sweep, results = (long - short) / 10, []

    def analyze() -> None:
        analysis = cpa.analyze(tensor, run)
        results.extend([analysis.rho, analysis.condition_number, analysis.rates["saa1-als"].rho])

    seconds = timed(analyze)
    return [
        f"{by(shape)}, rank {rank}",
        f"{rank * sum(shape):,}",
        f"{tensor.nbytes / 1e6:.0f}",
        f"{run.seconds:.3g}",
        f"{1e3 * sweep:.3g}",
        f"{seconds:.3g}",
        f"{seconds / sweep:.0f}",
        f"{(peak_bytes() - before) / 1e6:.0f}",
        f"{results[0]:.4f}",
    ]


def large() -> Table:
    header = ["tensor", "unknowns", "MB", "fit, s", "sweep, ms", "analysis, s", "in sweeps", "MB beyond", "rho"]
    return Table(header, [in_new_process(_large_row, *case) for case in LARGE])
