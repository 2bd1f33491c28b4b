"""Figure 4: the eigenvalues of the Hessian, without and with ALS as its preconditioner."""

import numpy as np

from cpanalysis.plots import NEUTRAL, line_style
from de_sterck_he import problem
from style import legend_below, panels, save

analysis = problem(0.5).analysis
neutral = analysis.neutral
singular = np.linalg.svd(np.eye(analysis.x.size) - analysis.jacobian.toarray(), compute_uv=False)[:-neutral]
spectra = {
    "$H$": (problem(0.5).hessian_eigenvalues[neutral:], analysis.condition_number),
    "$M^{-1} H$": (1 - analysis.eigenvalues, singular[0] / singular[-1]),
}

figure, axes = panels(1, 2, size=(3.6, 3))
for ax, (name, (values, kappa)) in zip(axes, spectra.items()):
    ax.plot(values.real, values.imag, ".", color=line_style(0)["color"], markersize=4, label="eigenvalues")
    ax.plot(0, 0, label=f"{neutral} zeros", **NEUTRAL)
    ax.set(xlabel="real part", ylabel="imaginary part", title=rf"{name}: $\bar\kappa_2$ = {kappa:.2f}")
    legend_below(ax)
axes[0].sharex(axes[1])
axes[0].sharey(axes[1])
axes[1].autoscale()
save(figure, "figure_4")
