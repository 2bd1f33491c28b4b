"""Figure S.3: the spectra of ALS, sAA(1)-ALS and sNGMRES-R(1)-ALS for the ill-conditioned problems."""

from de_sterck_he import draw_als, draw_saa1_als, draw_sngmresr1_als, problem
from style import panels, save

figure, axes = panels(2, 3, size=(3.2, 3.4))
for row, c in zip((axes[:3], axes[3:]), (0.7, 0.9)):
    draw_als(row[0], problem(c).analysis, f"$c$ = {c}")
    draw_saa1_als(row[1], problem(c).analysis)
    draw_sngmresr1_als(row[2], problem(c))
save(figure, "figure_s3")
