"""Figure 8: AA and NGMRES with long windows, against GMRES on the linearized problem."""

from de_sterck_he import draw_long_windows, problem
from style import panels, save

figure, axes = panels(1, 2, size=(3.8, 4.2))
for ax, c in zip(axes, (0.5, 0.7)):
    draw_long_windows(ax, problem(c))
save(figure, "figure_8")
