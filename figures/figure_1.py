"""Figure 1: steepest descent and ALS, alone and with Anderson acceleration."""

from de_sterck_he import draw_histories, problem
from style import panels, save

methods = {"SD": "sd", "ALS": "als", "AA(2)-SD": "aa2-sd", "AA(2)-ALS": "aa2-als"}
curves = {label: problem(0.5).excess(method) for label, method in methods.items()}

figure, (ax,) = panels(size=(5, 3.8))
draw_histories(ax, problem(0.5), curves)
save(figure, "figure_1")
