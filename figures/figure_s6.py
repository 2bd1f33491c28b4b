"""Figure S.6: Figure 8 for other random tensors and starts."""

from itertools import product

from de_sterck_he import draw_long_windows, problem
from style import panels, save

figure, axes = panels(2, 2, size=(3.8, 4.2))
for ax, (c, seed) in zip(axes, product((0.5, 0.7), (1, 2))):
    draw_long_windows(ax, problem(c, seed))
    ax.set_title(f"$c$ = {c}, seed {seed}")
save(figure, "figure_s6")
