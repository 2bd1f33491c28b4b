"""Figure S.5: Figure 6 for the ill-conditioned problem."""

from de_sterck_he import draw_window_one, problem
from style import panels, save

figure, (ax,) = panels(size=(5, 4.4))
draw_window_one(ax, problem(0.9))
save(figure, "figure_s5")
