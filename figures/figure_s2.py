"""Figure S.2: what sNGMRES-R(1) does to the spectra of steepest descent and of ALS."""

from de_sterck_he import draw_als, draw_descent, draw_sngmresr1_als, problem
from style import panels, save

figure, axes = panels(2, 2, size=(3.4, 3.6))
draw_descent(axes[0], axes[1], problem(0.5), "sngmresr1")
draw_als(axes[2], problem(0.5).analysis, "$c$ = 0.5")
draw_sngmresr1_als(axes[3], problem(0.5))
save(figure, "figure_s2")
