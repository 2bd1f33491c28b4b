"""The plot of a factor's loadings."""

import numpy as np
from matplotlib.axes import Axes

from cpanalysis.fitting.run import Run
from cpanalysis.model import Model
from cpanalysis.plots.style import axes, line_style, literal

_MOST_LABELS = 25
_MOST_TICKS = 8
_LONGEST = 24


def plot_loadings(run: Run | Model, ax: Axes | None = None, *, mode: int = 0) -> Axes:
    """The columns of one factor of a run or a model, against that mode's labels; moduli, if they are complex."""
    ax, factor = axes(ax), run.factors[mode]
    named = run.source if isinstance(run, Run) else run if run.mode_names else None
    labels, name = (named.labels[mode], named.mode_names[mode]) if named else (None, f"mode {mode}")
    are_names = labels is not None and isinstance(labels[0], str)
    x = np.arange(len(factor)) if labels is None or are_names else np.asarray(labels, float)
    order = np.argsort(x, kind="stable")
    for r, column in enumerate(np.abs(factor.T) if np.iscomplexobj(factor) else factor.T):
        style = line_style(r, markevery=1) if len(x) <= _MOST_LABELS else line_style(r)
        ax.plot(x[order], column[order], label=f"component {r}", **style)
    if labels is not None and are_names:
        spacing = -(-len(x) // _MOST_LABELS)
        names = [literal(_shortened(str(label))) for label in labels[::spacing]]
        ax.set_xticks(x[::spacing], names, rotation=60, ha="right", rotation_mode="anchor")
    elif labels is not None and len(x) <= _MOST_TICKS and np.diff(x[order]).min(initial=np.inf) > np.ptp(x) / 10:
        ax.set_xticks(x, list(map(str, labels)))
    else:
        ax.locator_params(axis="x", integer=bool((x % 1 == 0).all()))
    ax.set_xlabel(literal(name[:60]))
    ax.set_ylabel("|loading|" if np.iscomplexobj(factor) else "loading")
    if factor.shape[1] <= 10:
        ax.legend()
    return ax


def _shortened(label: str) -> str:
    """The start and the end of a long name, since those of files often differ only at one of them."""
    return label if len(label) <= _LONGEST else f"{label[: _LONGEST // 2 - 1]}\u2026{label[-_LONGEST // 2 :]}"
