"""Figure 2: the condition number of the Hessian at x*, against the collinearity."""

from cpanalysis.plots import line_style
from de_sterck_he import COLLINEARITIES, problem
from style import panels, save

kappa = {tenths / 10: problem(tenths / 10).analysis.condition_number for tenths in range(1, 10)}

figure, (ax,) = panels(size=(4.6, 3.2))
ax.semilogy(list(kappa), list(kappa.values()), **line_style(0, markevery=1))
for c in COLLINEARITIES:
    ax.annotate(f"{kappa[c]:.2f}", (c, kappa[c]), xytext=(-5, 2), textcoords="offset points", ha="right")
ax.set(xlabel="collinearity $c$", ylabel=r"$\bar\kappa$ of $H(x^*)$")
save(figure, "figure_2")
