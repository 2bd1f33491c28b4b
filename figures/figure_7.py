"""Figure 7: the field of values of the projected matrix B of (6.1), and its bounding rectangle (6.3)."""

from cpanalysis.plots import NEUTRAL, plot_field_of_values
from de_sterck_he import problem
from style import legend_below, panels, save

analysis = problem(0.5).analysis
field = analysis.field_of_values["euclidean"]

figure, (ax,) = panels(size=(5, 4.4))
plot_field_of_values(analysis, ax)
ax.plot(0, 0, label=f"{analysis.neutral} zeros of $M^{{-1}} H$", **NEUTRAL)
ax.set_title(rf"$\rho_\beta$ = {field.rho:.4f} from the field of values, {field.rho_box:.4f} from the box")
legend_below(ax, columns=3)
save(figure, "figure_7")
