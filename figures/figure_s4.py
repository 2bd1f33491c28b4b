"""Figure S.4: runs of optimal sAA(1) on steepest descent and on ALS, against their predicted factors."""

from cpanalysis.plots import plot_runs
from de_sterck_he import draw_histories, problem
from style import legend_below, panels, save

METHODS = {"SD": "sd", "ALS": "als", "sAA(1)-SD": "saa1-sd", "sAA(1)-ALS": "saa1-als"}
mild = problem(0.5)
curves, slopes = {}, []
for label, method in METHODS.items():
    rate = mild.analysis.rates[method]
    # As in the paper, only beta is fixed: a line search finds each step length of steepest descent.
    options = {"beta": rate.beta} if rate.beta else {}
    curves[label] = mild.excess(method, max_iter=1000, **options)
    slopes.append((label.replace("-", r"\text{-}"), rate.rho, label))

figure, (left, right) = panels(1, 2, size=(3.8, 4.2))
draw_histories(left, mild, curves, slopes)
left.set_title("Uniform start, with line searches")
# The factors of steepest descent hold at the balanced x*, which a far start does not lead to. So also start near it.
plot_runs(mild.analysis, right, methods=list(METHODS.values()))
for line, label in zip(right.lines, METHODS):
    line.set_label(label)
right.set(title=r"Start near $x^*$, with fixed $\alpha$ and $\beta$", xlabel="iteration $k$", ylabel="gradient norm")
legend_below(right)
save(figure, "figure_s4")
