"""Table S.2: the condition number, and the factors that the closed forms give, as the collinearity grows."""

import cptheory
from cpanalysis.report import Table
from de_sterck_he import COLLINEARITIES, problem
from style import save_table

LABELS = {
    "sd": "SD",
    "saa1-sd-short": r"sAA(1)-SD, $\alpha = 1/L$",
    "saa1-sd": r"sAA(1)-SD, optimal $\alpha$",
    "sngmresr1-sd": "sNGMRES-R(1)-SD",
    "als": "ALS",
}
analyses = [problem(c).analysis for c in COLLINEARITIES]
rows = [
    [r"$\bar\kappa$", *(f"{a.condition_number:.2f}" for a in analyses)],
    *([label, *(f"{a.rates[method].rho:.4f}" for a in analyses)] for method, label in LABELS.items()),
    [r"sAA(1)-ALS, $\beta$ of (3.19)", *(f"{cptheory.saa1_lower_bound(a.eigenvalues).rho:.4f}" for a in analyses)],
]
save_table(Table(["$c$", *map(str, COLLINEARITIES)], rows), "table_s2")
