"""Figure S.1: how many steps of steepest descent one accelerated step is worth."""

import numpy as np

import cptheory
from cpanalysis.plots import line_style
from style import panels, save

LABELS = {
    "sngmresr1-sd": "sNGMRES-R(1)-SD",
    "saa1-sd": r"sAA(1)-SD, optimal $\alpha$",
    "saa1-sd-short": r"sAA(1)-SD, $\alpha = 1/L$",
}
tables = [cptheory.steepest_descent_table(1, kappa) for kappa in np.geomspace(1.1, 400, 300)]
plain = [table["sd"].rho for table in tables]

figure, (ax,) = panels(size=(4.6, 3.2))
for index, (method, label) in enumerate(LABELS.items()):
    ratios = [cptheory.acceleration_ratio(table[method].rho, table["sd"].rho) for table in tables]
    ax.plot(plain, ratios, label=label, **line_style(index))
ax.set(xlabel=r"$\rho^*_\mathrm{SD}$", ylabel=r"$\gamma = \log \rho^* / \log \rho^*_\mathrm{SD}$", ylim=(0, None))
ax.legend()
save(figure, "figure_s1")
