"""Figure 6: nonstationary methods with a window of one, against the optimal stationary factors."""

from de_sterck_he import draw_window_one, problem
from style import panels, save

figure, axes = panels(1, 2, size=(3.8, 4.2))
for ax, c in zip(axes, (0.5, 0.7)):
    draw_window_one(ax, problem(c))
save(figure, "figure_6")
