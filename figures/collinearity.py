"""ALS's rate against the collinearity: the closed form, drawn through the rates that real runs show."""

import numpy as np

import cpanalysis as cpa
import cptheory
from cpanalysis.plots import line_style
from style import legend_below, panels, save, theory_style

MEASURED_AT = (0.2, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95)


def measured(c: float, rank: int) -> float:
    """On a tensor of the paper's kind, noise included."""
    tensor = cpa.gallery.collinear((50, 50, 50), rank, c)
    return cpa.analyze(tensor, rank, starts=2).runs["als"].measured or np.nan


if __name__ == "__main__":
    figure, (left, right) = panels(1, 2)
    cosines, points = 1 - np.geomspace(1, 0.03, 200), np.array(MEASURED_AT)
    for index, rank in enumerate((2, 3, 6)):
        rates, runs = (
            np.array([cptheory.collinear_rate(c, rank) for c in cosines]),
            np.array([measured(c, rank) for c in points]),
        )
        line, marks = line_style(index, marker=""), line_style(index, linestyle="", markevery=1, markersize=5)
        left.plot(cosines, rates, **line)
        left.plot(points, runs, label=f"R = {rank}", **marks)
        right.loglog(1 - cosines, 1 - rates, **line)
        right.loglog(1 - points, 1 - runs, **marks)
    law = [cptheory.collinear_gap(c, 3) for c in cosines]
    right.loglog(1 - cosines, law, label="$(R + 6)(1 - c)^2 / 4R$ at R = 3", **theory_style(0))
    left.set(xlabel="collinearity c", ylabel=r"$\rho$", title="Closed form (lines) and real runs (marks)")
    right.set(xlabel="1 - c", ylabel=r"$1 - \rho$", title="As c goes to 1")
    legend_below(left, 3)
    legend_below(right)
    save(figure, "collinearity")
