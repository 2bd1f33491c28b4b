"""Figure 5: the moduli of those eigenvalues, most of which ALS clusters at 1."""

import numpy as np

from cpanalysis.plots import line_style
from de_sterck_he import problem
from style import panels, save

analysis = problem(0.5).analysis
spectra = {
    "$H$": problem(0.5).hessian_eigenvalues,
    "$M^{-1} H$": np.append(1 - analysis.eigenvalues, np.zeros(analysis.neutral)),
}

figure, axes = panels(1, 2, size=(3.6, 2.8))
axes[1].sharey(axes[0])
for ax, (name, values) in zip(axes, spectra.items()):
    ax.plot(np.arange(1, values.size + 1), np.sort(np.abs(values)), ".", color=line_style(0)["color"], markersize=3)
    ax.set(xlabel="number, by rising modulus", ylabel="modulus of eigenvalue", title=name)
save(figure, "figure_5")
