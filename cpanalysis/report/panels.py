"""The small panels of a component's row, as SVG that stands in the page itself.

A page may have a hundred of them, and Matplotlib would take a tenth of a second and 20 kB for each. These are a few
paths on a grid of whole numbers, which the page stretches to any width. Their size does not grow with the mode's.
"""

import numpy as np
from markupsafe import Markup
from numpy.typing import NDArray

from cpanalysis.plots.loadings import ModeAxis
from cpanalysis.report.document import Panel
from cpanalysis.wording import listing

# The grid is a little finer than the pixels of a panel on a wide screen.
_WIDTH = 600
_HEIGHT = 99
# So many bars can be told apart on a phone.
_MOST_BARS = 30
# Fewer loadings may vary smoothly by chance, so without labels they are not taken for a curve.
_SHORTEST_CURVE = 16
# So many entries fill a panel. Of a longer mode, half as many are an even sample. The others are the least and the
# greatest loading in each stretch of the axis, so that no peak or outlier is lost.
_MOST_ENTRIES = 600
_STRETCHES = _MOST_ENTRIES // 4
# The names that are listed above the rows.
_MOST_NAMES = 30


def as_svg(panel: Panel, axis: ModeAxis) -> Markup:
    """A line for an axis, bars for a few things, and points for many."""
    series = {"earlier": panel.earlier, "later": panel.values}
    shown = {name: values for name, values in series.items() if values is not None}
    scale = _Scale(*shown.values(), *_reach(panel))
    has_bars = _has_bars(axis)
    x = _places(axis, has_bars)

    paths = [("zero", f"M0 {scale.zero}H{_WIDTH}")]
    width = 0.8 * _WIDTH / len(x) / len(shown)
    for place, (name, values) in enumerate(shown.items()):
        if has_bars:
            middles = x + width * (place - (len(shown) - 1) / 2)
            paths.append((f"bars {name}", _bars(middles, scale.heights(values), scale.zero, width)))
        elif axis.is_continuous:
            paths.append((f"line {name}", _line(*_thinned(x, scale.heights(values)))))
        else:
            paths.append((f"points {name}", _points(*_thinned(x, scale.heights(values)))))
    if panel.margins is not None:
        lows = scale.heights(panel.values - panel.margins)
        highs = scale.heights(panel.values + panel.margins)
        if has_bars:
            paths.append(("margin", _whiskers(middles, lows, highs)))
        else:
            paths.insert(1, _intervals(x, lows, highs, axis.is_continuous))

    content = "".join(f'<path class="{classes}" d="{outline}"/>' for classes, outline in paths)
    opening = Markup('<svg role="img" aria-label="Loadings of {}" viewBox="0 0 {} {}" preserveAspectRatio="none">')
    return opening.format(axis.name, _WIDTH, _HEIGHT) + Markup(f"{content}</svg>")


def legends(panel: Panel, axis: ModeAxis) -> tuple[str, str, str]:
    """The words under a panel: at its left end, in its middle, and at its right end."""
    if not axis.has_names:
        return axis.label(0), axis.name, axis.label(-1)
    if not panel.values.any():
        return "", axis.name, ""
    return "", f"{axis.name}: most in {axis.label(int(np.abs(panel.values).argmax()))}", ""


def remarks(axis: ModeAxis) -> list[str]:
    """What the panels of a mode have no room to say."""
    said = []
    if axis.has_names:
        said.append(f"From left to right: {listing(map(str, axis.labels or ()), _MOST_NAMES)}.")
    if len(axis.x) > _MOST_ENTRIES:
        said.append(f"Of its {len(axis.x):,} entries, the panels show the highest, the lowest and an even sample.")
    return said


class _Scale:
    """The heights on the grid, which count from the top, at which these loadings and zero fill a panel."""

    def __init__(self, *series: NDArray) -> None:
        self._top = np.max(series, initial=0)
        self._span = self._top - np.min(series, initial=0)
        if not self._span:
            self._top = self._span = 1
        self.zero = round(_HEIGHT * self._top / self._span)

    def heights(self, values: NDArray) -> NDArray:
        """An interval that reaches beyond the panel, or is unknown, ends at its edge."""
        shares = np.nan_to_num((self._top - values) / self._span).clip(0, 1)
        return np.rint(_HEIGHT * shares).astype(int)


def _reach(panel: Panel) -> list[NDArray]:
    """The ends of the intervals, as far as a panel makes room for them: its loadings keep a third of its height."""
    if panel.margins is None:
        return []
    margins = np.fmin(panel.margins, np.abs(panel.values).max())
    return [panel.values - margins, panel.values + margins]


def _has_bars(axis: ModeAxis) -> bool:
    if not axis.is_continuous:
        return len(axis.x) <= _MOST_BARS
    return axis.labels is None and len(axis.x) < _SHORTEST_CURVE


def _places(axis: ModeAxis, has_bars: bool) -> NDArray:
    if has_bars:
        return _WIDTH * (np.arange(len(axis.x)) + 0.5) / len(axis.x)
    return _WIDTH * (axis.x - axis.x[0]) / (np.ptp(axis.x) or 1)


def _stretches(x: NDArray) -> list[NDArray]:
    """The numbers of the entries in each stretch of the axis that has any."""
    stretch = (x * _STRETCHES / (_WIDTH + 1)).astype(int)
    return np.split(np.arange(len(x)), 1 + np.flatnonzero(np.diff(stretch)))


def _thinned(x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
    if len(x) <= _MOST_ENTRIES:
        return x, y
    extremes = [entries[[y[entries].argmin(), y[entries].argmax()]] for entries in _stretches(x)]
    sample = np.linspace(0, len(x) - 1, _MOST_ENTRIES // 2, dtype=int)
    kept = np.union1d(np.ravel(extremes), sample)
    return x[kept], y[kept]


def _line(x: NDArray, y: NDArray) -> str:
    return "M" + " ".join(f"{place:.0f} {height}" for place, height in zip(x.tolist(), y.tolist()))


def _points(x: NDArray, y: NDArray) -> str:
    """A stroke of no length is a dot, and stays round however the panel is stretched."""
    return "".join(f"M{place:.0f} {height}h0" for place, height in zip(x.tolist(), y.tolist()))


def _bars(middles: NDArray, y: NDArray, zero: int, width: float) -> str:
    return "".join(f"M{x - width / 2:.0f} {zero}V{height}h{width:.0f}V{zero}" for x, height in zip(middles, y))


def _whiskers(x: NDArray, lows: NDArray, highs: NDArray) -> str:
    return "".join(f"M{place:.0f} {low}V{high}" for place, low, high in zip(x, lows, highs))


def _intervals(x: NDArray, lows: NDArray, highs: NDArray, is_continuous: bool) -> tuple[str, str]:
    """The class and the outline of a band around a line, or of whiskers on points."""
    if len(x) > _STRETCHES:
        firsts = [entries[0] for entries in _stretches(x)]
        x = x[firsts]
        lows = np.maximum.reduceat(lows, firsts)
        highs = np.minimum.reduceat(highs, firsts)
    if is_continuous:
        return "band", _line(np.r_[x, x[::-1]], np.r_[lows, highs[::-1]])
    return "margin", _whiskers(x, lows, highs)
