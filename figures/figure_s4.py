"""Figure S.4: runs of optimal sAA(1) on steepest descent and on ALS, against their predicted factors."""

from de_sterck_he import draw_histories, problem
from style import panels, save

METHODS = {"SD": "sd", "ALS": "als", "sAA(1)-SD": "saa1-sd", "sAA(1)-ALS": "saa1-als"}
mild = problem(0.5)
curves, slopes = {}, []
for label, method in METHODS.items():
    rate = mild.analysis.rates[method]
    # As in the paper, only beta is fixed: a line search finds each step length of steepest descent.
    curves[label] = mild.excess(method, **({"beta": rate.beta} if rate.beta else {}))
    slopes.append((label.replace("-", r"\text{-}"), rate.rho, label))

figure, (ax,) = panels(size=(5, 4.4))
draw_histories(ax, mild, curves, slopes)
save(figure, "figure_s4")
