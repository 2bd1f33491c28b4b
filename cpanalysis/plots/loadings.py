"""The plot of a factor's loadings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cpanalysis.model import Model, unit_columns
from cpanalysis.plots.style import axes, line_style, literal
from cpanalysis.tensor.run import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most names and numbers along an axis, letters in a name, and bars, that can be told apart in a small picture.
_MOST_LABELS, _MOST_TICKS, _LONGEST, _MOST_BARS = 25, 8, 24, 60
# So many standard errors on either side hold 95% of a normal distribution.
_INTERVAL = 1.96


def plot_loadings(
    run: Run | Model,
    ax: Axes | None = None,
    *,
    mode: int = 0,
    errors: ArrayLike | None = None,
    unit_norm: bool = False,
    marked: Mapping[int, str] | None = None,
) -> Axes:
    """Plot the columns of one factor against the labels of its mode.

    Named things, such as samples, get bars, or points if there are many. A numeric axis, such as wavelength, gets
    lines. A mode without labels gets lines only if its loadings vary smoothly. Complex loadings show their moduli.

    Args:
        run: A fit or a model.
        ax: The axes to draw on. By default, new ones are made.
        mode: The mode, counted from 0.
        errors: The standard errors of the unit-norm columns, in the shape of the factor. They are drawn as 95%
            intervals, and the columns are then scaled to unit norm.
        unit_norm: Whether to scale each column to unit norm, and not to show it as the model holds it.
        marked: For the components that should stand out, a word to add to each one's name, such as `{2: "slow"}`.

    Returns:
        The axes.

    Example:
        >>> run = cpa.fit(cpa.gallery.collinear((8, 7, 6), 2, 0.5), 2)
        >>> cpa.plots.plot_loadings(run, mode=1, marked={0: "slow"}).get_legend_handles_labels()[1]
        ['component 0 (slow)', 'component 1']
    """
    ax, factor, marked = axes(ax), run.factors[mode], marked or {}
    values = unit_columns(factor)[0] if unit_norm or errors is not None else factor
    values = np.abs(values) if np.iscomplexobj(values) else values
    margins = None if errors is None else _INTERVAL * np.asarray(errors, float)
    if margins is not None and margins.shape != factor.shape:
        raise ValueError(f"errors must have the shape {factor.shape} of the factor, not {margins.shape}")
    named = run.source if isinstance(run, Run) else run if run.mode_names else None
    labels, name = (named.labels[mode], named.mode_names[mode]) if named else (None, f"mode {mode}")
    are_names = labels is not None and isinstance(labels[0], str)
    x = np.arange(len(factor)) if labels is None or are_names else np.asarray(labels, float)
    order = np.argsort(x, kind="stable")
    if are_names:
        draw = _bars if factor.size <= _MOST_BARS else _points
    else:
        draw = _lines if _is_axis(x[order], values[order]) else _points
    for r, column in enumerate(values[order].T):
        style = line_style(r, label=f"component {r}" + (f" ({literal(marked[r])})" if r in marked else ""))
        style |= {"alpha": 0.45} if marked and r not in marked else {"linewidth": 2.0, "zorder": 3}
        shift = 0.8 / factor.shape[1] * (r - (factor.shape[1] - 1) / 2) if draw is not _lines else 0
        draw(ax, x[order] + shift, column, None if margins is None else margins[order, r], style, factor.shape[1])
    _label_axis(ax, x, labels)
    ax.set_xlabel(literal(name[:60]))
    ax.set_ylabel(
        ("|loading|" if np.iscomplexobj(factor) else "loading") + ", with 95% interval" * (errors is not None)
    )
    if factor.shape[1] <= 10:
        ax.legend()
    return ax


def _is_axis(x: NDArray, values: NDArray) -> bool:
    """Whether neighbours belong together. Numbers that merely count, as those of samples do, need not be an axis."""
    if (np.diff(x) != 1).any():
        return True
    # For unrelated neighbours the squared differences sum to twice the squared deviations; this asks for a third of it.
    columns = unit_columns(values)[0]
    return bool(np.sum(np.diff(columns, axis=0) ** 2) < 2 / 3 * np.sum((columns - columns.mean(axis=0)) ** 2))


def _lines(ax: Axes, x: NDArray, y: NDArray, margin: NDArray | None, style: dict[str, Any], _: int) -> None:
    style |= {"markevery": 1} if len(x) <= _MOST_LABELS else {}
    ax.plot(x, y, **style)
    if margin is not None:
        ax.fill_between(x, y - margin, y + margin, color=style["color"], alpha=0.25, linewidth=0)


def _points(ax: Axes, x: NDArray, y: NDArray, margin: NDArray | None, style: dict[str, Any], _: int) -> None:
    size = 5 if len(x) <= _MOST_LABELS else 2.5
    # Thousands of marks are smaller and quicker as one image than as shapes.
    style |= {"linestyle": "", "markevery": 1, "markersize": size, "rasterized": len(x) > 2000}
    ax.plot(x, y, **style)
    if margin is not None:
        ax.vlines(x, y - margin, y + margin, color=style["color"], alpha=0.6, linewidth=size / 4)


def _bars(ax: Axes, x: NDArray, y: NDArray, margin: NDArray | None, style: dict[str, Any], count: int) -> None:
    kept = {key: style[key] for key in ("color", "label", "alpha") if key in style}
    ax.bar(x, y, 0.8 / count, yerr=margin, error_kw={"linewidth": 0.8}, zorder=2, **kept)


def _label_axis(ax: Axes, x: NDArray, labels: Any) -> None:
    if labels is not None and isinstance(labels[0], str):
        spacing = -(-len(x) // _MOST_LABELS)
        names = [literal(_shortened(str(label))) for label in labels[::spacing]]
        ax.set_xticks(x[::spacing], names, rotation=45, ha="right", rotation_mode="anchor")
    elif labels is not None and len(x) <= _MOST_TICKS and np.diff(np.sort(x)).min(initial=np.inf) > np.ptp(x) / 10:
        ax.set_xticks(x, list(map(str, labels)))
    else:
        ax.locator_params(axis="x", integer=bool((x % 1 == 0).all()))


def _shortened(label: str) -> str:
    """The start and the end of a long name, since those of files often differ only at one of them."""
    return label if len(label) <= _LONGEST else f"{label[: _LONGEST // 2 - 1]}\u2026{label[-_LONGEST // 2 :]}"
