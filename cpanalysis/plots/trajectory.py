"""The plot of the course of a run: its error above, and the congruences of its components beneath."""

from __future__ import annotations

from math import log10
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cpanalysis.plots.style import COLOURS, axes
from cpanalysis.tensor.libraries import LIBRARIES
from cpanalysis.tensor.matching import SAME_COMPONENT
from cpanalysis.tensor.run import SAME_OBJECTIVE
from cpanalysis.tensor.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from cpanalysis.tensor.analysis import Analysis

# A logarithmic axis has no place for sweep 0, so it stands here.
_PLACE_OF_ZERO = 0.4
# The axis goes on by this factor after a horizon that was cut short, to show that the rest is unknown.
_BEYOND = 3.0
# The axis of a run that converges goes on by this factor after the last change of more than this share of a panel.
_AT_REST = 10
_INVISIBLE = 1e-3
# At most so many components get a colour and a label: as many as the palette has clear colours.
_MOST_NAMED = 6
# A component whose congruence stays above this is not worth a label.
_UNCHANGED = 0.995
# A component that ends so many times as large as it began, and as the tensor, is labelled for that.
_GROWN = 2.0
# The share of the lower panel's height that a label takes.
_LABEL_HEIGHT = 0.12
# Errors that span more than this factor get a logarithmic axis.
_WIDE = 20.0
_SWAMP = "#F3E3B5"
_FAINT = "0.72"
# Both stops may be at one sweep, so the square fits into the circle.
_STOP_MARKS: dict[str, dict[str, Any]] = {
    "tensorly": {"marker": "o", "markersize": 9},
    "pyttb": {"marker": "s", "markersize": 4.5},
}
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def plot_trajectory(result: Trajectory | Analysis, ax: Axes | None = None) -> Axes:
    """Plot the error of a run against its sweeps, and beneath it each component's congruence with the given one.

    Real sweeps are a solid line, and predicted ones a dashed line. Swamps are shaded, and the stops of the libraries
    are marked. The components that change most are labelled with their numbers, and the others are grey.

    Args:
        result: A trajectory, or an analysis that has one.
        ax: The axes to draw on, which give up their lower part to the congruences. By default, new ones are made.

    Returns:
        The axes of the error.

    Example:
        >>> tensor = cpa.gallery.collinear((8, 7, 6), 3, c=0.7)
        >>> t = cpa.trajectory(tensor, cpa.fit(tensor, 3, "als", max_iter=10), sweeps=100)
        >>> cpa.plots.plot_trajectory(t).get_ylabel()
        'relative error'
    """
    run = getattr(result, "trajectory", result)
    if not isinstance(run, Trajectory):
        raise ValueError(f"plot_trajectory needs a trajectory or a tensor's analysis, not a {type(result).__name__}")
    ax = axes(ax)
    below = _split(ax)
    _draw_error(run, ax)
    _draw_congruences(run, below)
    _draw_marks(run, ax, below)
    _set_sweep_axis(run, below)
    ax.set_title("The course of the run")
    ax.legend(loc="best")
    return ax


def _split(ax: Axes) -> Axes:
    """Shrink the axes, and return new ones in the lower part of their place."""
    cell = ax.get_subplotspec()
    if cell is None:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom + 0.48 * height, width, 0.52 * height))
        below = ax.figure.add_axes((left, bottom, width, 0.44 * height), sharex=ax)
    else:
        grid = cell.subgridspec(2, 1, height_ratios=(6, 5), hspace=0.08)
        ax.set_subplotspec(grid[0])
        below = ax.figure.add_subplot(grid[1], sharex=ax)
    ax.set_xscale("log")
    ax.tick_params(labelbottom=False)
    return below


def _placed(sweeps: Any) -> NDArray:
    return np.maximum(sweeps, _PLACE_OF_ZERO)


def _draw_error(run: Trajectory, ax: Axes) -> None:
    places = _placed(run.sweeps)
    real = np.searchsorted(run.sweeps, run.exact_until, side="right")
    ax.plot(places[:real], run.misfit[:real], color="black", linewidth=1.6, label="real sweeps")
    if real < len(places) and run.exact_until < _last_place(run):
        label = "at its limit" if run.sweeps[real] == run.horizon and run.converged else "predicted"
        ax.plot(places[real - 1 :], run.misfit[real - 1 :], color="black", linewidth=1.6, linestyle="--", label=label)
    ax.set_ylabel(run.measure)

    low = run.misfit.min()
    high = run.misfit.max()
    if run.fall and high > _WIDE * low:
        ax.set_yscale("log")
        return
    # A fall that makes no better fit is drawn as the level line that it is.
    margin = max(0.08 * (high - low), 10 * SAME_OBJECTIVE * high, run._rounding)
    ax.set_ylim(max(low - margin, -margin / 10), high + margin)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.locator_params(axis="y", nbins=4)


def _draw_congruences(run: Trajectory, ax: Axes) -> None:
    places = _placed(run.sweeps)
    curves = run.congruences
    labels = _labels(run)
    others = [r for r in range(curves.shape[1]) if r not in labels]
    if others:
        ax.plot(places, curves[:, others], color=_FAINT, linewidth=0.7)
    ax.axhline(SAME_COMPONENT, color="0.4", linewidth=0.7, linestyle=":")
    low = min(curves.min(), 2 * SAME_COMPONENT - 1)
    margin = 0.05 * (1 - low)
    ax.set(ylim=(low - margin, 1 + margin), ylabel="likeness to the start\n(congruence)")
    ax.locator_params(axis="y", nbins=4)

    named = list(labels)
    heights = _spread((curves[-1, named] - low + margin) / (1 - low + 2 * margin))
    for r, colour, height in zip(named, COLOURS, heights):
        ax.plot(places, curves[:, r], color=colour, linewidth=1.4)
        ax.text(1.01, height, labels[r], color=colour, weight="bold", va="center", transform=ax.transAxes)


def _labels(run: Trajectory) -> dict[int, str]:
    """Those of the components that change most, in shape or by growing."""
    least = run.congruences.min(axis=0)
    has_grown = run.norms[-1] > _GROWN * np.maximum(run.norms[0], 1 / _GROWN)
    ranked = [int(r) for r in np.argsort(least - has_grown, kind="stable") if has_grown[r] or least[r] < _UNCHANGED]
    return {r: f"{r} grows" if has_grown[r] else str(r) for r in ranked[:_MOST_NAMED]}


def _spread(heights: NDArray) -> NDArray:
    """The nearest heights, within the panel, at which labels do not overlap."""
    from scipy.optimize import isotonic_regression

    if not len(heights):
        return heights
    steps = _LABEL_HEIGHT * np.argsort(np.argsort(heights))
    order = np.argsort(steps)
    bases = np.empty(len(heights))
    bases[order] = isotonic_regression((heights - steps)[order]).x
    return steps + np.clip(bases, _LABEL_HEIGHT / 2, 1 - _LABEL_HEIGHT / 2 - steps.max())


def _draw_marks(run: Trajectory, ax: Axes, below: Axes) -> None:
    for number, swamp in enumerate(run.swamps):
        ax.axvspan(*_placed(swamp), color=_SWAMP, linewidth=0, zorder=0, label="_" if number else "swamp")
        below.axvspan(*_placed(swamp), color=_SWAMP, linewidth=0, zorder=0)
    for library, stop in run.stops.items():
        if stop is not None:
            mark: dict[str, Any] = _STOP_MARKS[library] | {"markerfacecolor": "white", "linestyle": ""}
            ax.plot([stop], [run.misfit_after(stop)], color="black", label=f"{LIBRARIES[library]} stops", **mark)
            below.axvline(stop, color="0.4", linewidth=0.7)
    if run.note:
        first, last = _placed([run.horizon, _last_place(run)])
        style: dict[str, Any] = {"facecolor": "none", "edgecolor": _FAINT, "hatch": "///", "linewidth": 0}
        ax.axvspan(first, last, label="not predicted", **style)
        below.axvspan(first, last, **style)


def _last_place(run: Trajectory) -> float:
    """The right end of the axis."""
    if run.note:
        return _BEYOND * max(run.horizon, 1)
    if not run.converged:
        return run.horizon
    levels = np.log(np.maximum(run.misfit, run._rounding))
    is_moving = np.abs(run.congruences - run.congruences[-1]).max(axis=1) > _INVISIBLE
    if run.fall:
        is_moving |= levels - levels[-1] > _INVISIBLE * (levels[0] - levels[-1])
    events = [_AT_REST, *run.sweeps[is_moving], *filter(None, run.stops.values()), *np.ravel(run.swamps)]
    return min(_AT_REST * max(events), run.horizon)


def _set_sweep_axis(run: Trajectory, ax: Axes) -> None:
    last = _last_place(run)
    decades = int(log10(last)) + 1
    powers = range(0, decades, 1 + decades // 9)
    labels = [f"{10**power}" if power < 4 else "10" + str(power).translate(_SUPERSCRIPTS) for power in powers]
    ax.set_xticks([_PLACE_OF_ZERO, *(10.0**power for power in powers)], ["0", *labels])
    ax.set_xticks([], minor=True)
    ax.set(xlim=(_PLACE_OF_ZERO, last), xlabel=f"further sweeps of {run._title}")
