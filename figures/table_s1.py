"""Table S.1: stationary acceleration of ALS on the paper's grid of coefficients, and beside it the true optimum."""

from cpanalysis.report import Table
from cptheory import Scheme
from de_sterck_he import COLLINEARITIES, problem
from style import save_table

rows = []
for scheme in ("saa1", "saa2", "sngmresr1", "sngmresr2", "sngmres0", "sngmres1"):
    on_grid = [problem(c).on_grid(scheme) for c in COLLINEARITIES]
    off_grid = [problem(c).analysis.rates[f"{scheme}-als"] for c in COLLINEARITIES]
    rows += [
        [f"{Scheme.parse(scheme).label}-ALS", r"$\rho$", *(f"{best.rho:.4f}" for best in on_grid)],
        ["", r"$\beta_{bf}$", *(", ".join(f"{beta:.2f}" for beta in best.beta) for best in on_grid)],
        ["", r"$\rho$ off the grid", *(f"{best.rho:.4f}" for best in off_grid)],
    ]
save_table(Table(["method", "", *(f"$c$ = {c}" for c in COLLINEARITIES)], rows, text_columns=2), "table_s1")
