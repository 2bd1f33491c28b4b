"""Table S.3: the bounds of Theorem S.6 on sNGMRES-R(1)-ALS, around the factor of Table S.1."""

import cptheory
from cpanalysis.report import Table
from de_sterck_he import COLLINEARITIES, problem
from style import save_table

rows = []
for c in COLLINEARITIES:
    bounds = cptheory.sngmresr1_bounds(problem(c).analysis.eigenvalues)
    rows.append([str(c), *(f"{rho:.4f}" for rho in (bounds.lower, problem(c).on_grid("sngmresr1").rho, bounds.upper))])
save_table(Table(["$c$", r"$\delta_1$", r"$\rho$", r"$\delta_2$"], rows), "table_s3")
