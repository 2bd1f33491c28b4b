"""The plot of a factor's loadings."""

import numpy as np
from matplotlib.axes import Axes

from cpanalysis.fitting.run import Run
from cpanalysis.plots.style import axes, line_style, literal

_MOST_LABELS = 25


def plot_loadings(run: Run, ax: Axes | None = None, *, mode: int = 0) -> Axes:
    """The columns of one factor against that mode's labels; moduli, if they are complex."""
    ax, factor = axes(ax), run.factors[mode]
    labels = run.source.labels[mode] if run.source else None
    numeric = labels is not None and not isinstance(labels[0], str)
    x = np.asarray(labels, float) if numeric else np.arange(len(factor))
    order = np.argsort(x, kind="stable")
    for r, column in enumerate(np.abs(factor.T) if np.iscomplexobj(factor) else factor.T):
        style = line_style(r, markevery=1) if len(x) <= _MOST_LABELS else line_style(r)
        ax.plot(x[order], column[order], label=f"component {r}", **style)
    if labels is not None and not numeric:
        spacing = -(-len(x) // _MOST_LABELS)
        ax.set_xticks(x[::spacing], [literal(str(label)[:24]) for label in labels[::spacing]], rotation=60, ha="right")
    elif not numeric:
        ax.locator_params(axis="x", integer=True)
    ax.set_xlabel(literal(run.source.mode_names[mode][:60]) if run.source else f"mode {mode}")
    ax.set_ylabel("|loading|" if np.iscomplexobj(factor) else "loading")
    if factor.shape[1] <= 10:
        ax.legend()
    return ax
