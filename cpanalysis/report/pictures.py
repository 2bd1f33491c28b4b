"""Drawing a plot once, and saving it for a page and as a file.

Most of Matplotlib's time goes into laying a figure out, into ticks, and into its parser of mathematics. So a figure is
laid out once for all its formats, and an axis gets few ticks, with plain labels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from io import BytesIO
from math import ceil, log10
from typing import Any, NamedTuple

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, MaxNLocator, NullLocator

from cpanalysis.plots.style import STYLE, fonts_for

# Widths in inches at which the text of a plot is legible on a phone, in a notebook, and across a wide screen.
_PHONE, NOTEBOOK, SCREEN = 4.7, 8.0, 11.0
_HEIGHT = 2.9
# The letters of a legend that fit across the narrow size, and those whose room a line's sample takes.
_LETTERS, _SAMPLE = 78, 7
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_FOR_PAGES: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "cpanalysis", "axes.titley": 1.0}


@dataclass(frozen=True, eq=False)
class Picture:
    """A plot that is yet to be drawn."""

    caption: str
    draw: Callable[[Axes], object]
    file: str | None = None
    """The name of its PNG file among the results, if it has one."""
    texts: Sequence[object] = ()
    """The user's own words on it, for which fonts must be found."""


class Drawing(NamedTuple):
    """A picture as SVG for narrow and for wide places, and as PNG. A form that was not asked for is empty."""

    narrow: bytes
    wide: bytes
    png: bytes


def drawn(picture: Picture, *, wide: float | None = None, png: bool = False) -> Drawing:
    """`wide` is the width of the wide form, if there is to be one."""
    with rc_context(STYLE | _FOR_PAGES | fonts_for(picture.texts)):
        figure = Figure(dpi=130)
        canvas = FigureCanvasAgg(figure)
        picture.draw(ax := figure.subplots())
        _few_plain_ticks(ax)
        has_legend = (legend := ax.get_legend()) is not None
        if legend:
            legend.remove()
        _lay_out(ax, canvas, has_legend, _PHONE)
        narrow, image = _svg(figure), BytesIO()
        if png:
            canvas.print_png(image, pil_kwargs={"compress_level": 3})
        if wide:
            ax.set_title("")  # the caption says the same
            _lay_out(ax, canvas, has_legend, wide)
        return Drawing(narrow, _svg(figure) if wide else b"", image.getvalue())


def _lay_out(ax: Axes, canvas: FigureCanvasAgg, has_legend: bool, width: float) -> None:
    """The legend stands beside or below the axes, where it hides nothing."""
    figure, height, is_wide, area = canvas.figure, _HEIGHT, width > _PHONE, (0.0, 0.0, 1.0, 1.0)
    figure.legends.clear()
    if has_legend and (labels := ax.get_legend_handles_labels()[1]):
        longest = max(map(len, labels))
        columns = 1 if is_wide else max(1, _LETTERS // (longest + _SAMPLE))
        columns = ceil(len(labels) / ceil(len(labels) / columns))  # no row is left nearly empty
        legend = figure.legend(loc="center right" if is_wide else "lower center", ncols=columns, columnspacing=1)
        box = legend.get_window_extent(canvas.get_renderer())
        across, up = box.width / figure.dpi + 0.2, box.height / figure.dpi + 0.05
        height += 0 if is_wide else up
        area = (0, 0, 1 - across / width, 1) if is_wide else (0, up / height, 1, 1)
    figure.set_size_inches(width, height)
    figure.tight_layout(pad=0.6, rect=area)
    figure.set_layout_engine(None)


def _few_plain_ticks(ax: Axes) -> None:
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(locator := axis.get_major_locator(), MaxNLocator):
            locator.set_params(nbins=6)
        if isinstance(axis.get_major_formatter(), LogFormatterSciNotation):
            low, high = sorted(axis.get_view_interval())
            if high > 100 * low:  # there are at least two powers of ten to label
                axis.set_major_locator(LogLocator(numticks=7))
                axis.set_major_formatter(lambda value, _: "10" + f"{round(log10(value))}".translate(_SUPERSCRIPTS))
                axis.set_minor_locator(NullLocator())


def _svg(figure: Figure) -> bytes:
    figure.savefig(image := BytesIO(), format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return image.getvalue()
