"""Table 1: the optimal parameters and factors of steepest descent, from the formulas that the library evaluates."""

import sympy as sp

from cpanalysis.report import Table
from cptheory.symbolic import formula
from style import save_table

kappa = sp.Symbol("kappa")
ROWS = {  # the formulas for alpha, beta, rho(q') and the optimal rho
    "SD": ("sd_alpha", None, "sd_rho", "sd_rho"),
    r"sAA(1)-SD, $\alpha = 1/L$": tuple(f"saa1_sd_short_{part}" for part in ("alpha", "beta", "base", "rho")),
    r"sAA(1)-SD, optimal $\alpha$": tuple(f"saa1_sd_{part}" for part in ("alpha", "beta", "base", "rho")),
    "sNGMRES-R(1)-SD": ("sd_alpha", "sngmresr1_sd_beta", "sd_rho", "sngmresr1_sd_rho"),
}


def reduced(expression: sp.Expr) -> sp.Expr:
    """In lowest terms as a function of its square root, if it has one. That is the form that the paper prints."""
    root, s = next((p for p in expression.atoms(sp.Pow) if p.exp == sp.S.Half), None), sp.Dummy(positive=True)
    if root is None:
        return sp.factor(expression)
    return sp.factor(expression.subs(kappa, sp.solve(root.base - s**2, kappa)[0])).subs(s, root)


def for_large_kappa(rho: sp.Expr) -> sp.Expr:
    small = sp.Dummy(positive=True)
    gap = sp.series(1 - reduced(rho).subs(kappa, small**-2), small, n=3).removeO().as_leading_term(small)
    return 1 - gap.subs(small, 1 / sp.sqrt(kappa))


def cell(expression: sp.Expr) -> str:
    return "$" + sp.latex(expression, symbol_names={kappa: r"\bar\kappa", sp.Symbol("ell"): r"\ell"}) + "$"


rows = [
    [method, *(cell(reduced(formula(n))) if n else "-" for n in names), cell(for_large_kappa(formula(names[-1])))]
    for method, names in ROWS.items()
]
header = ["method", r"$\alpha$", r"$\beta$", r"$\rho_{q'}$", r"$\rho^*$", r"$\rho^*$ for large $\bar\kappa$"]
save_table(Table(header, rows), "table_1")
