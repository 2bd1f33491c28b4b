"""One look for every plot: lines differ in colour and marker both, for print and for colour-blind readers."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from typing import TYPE_CHECKING, Any

from cpanalysis.engine.convergence import Convergence
from cpanalysis.wording import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
"""The palette of Okabe and Ito, without its yellow."""
_MARKERS = "os^DvPX*<"
_DASHES = ("-", "--", "-.")

NEUTRAL: dict[str, Any] = {"marker": "o", "markersize": 7, "fillstyle": "none", "linestyle": "", "color": "black"}
"""The mark of neutral directions. It is hollow, since the eigenvalue that sets the rate often lies beside it."""

STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.fontsize": 8,
    "legend.framealpha": 0.85,
    "legend.edgecolor": "none",
    "text.usetex": False,
}
"""Settings for `matplotlib.rc_context`."""


def line_style(index: int, **changes: Any) -> dict[str, Any]:
    """Choose the colour, dashes and marker of a line, as the other plots do.

    Args:
        index: The number of the line, from 0.
        changes: Keywords that replace or add to the usual ones.

    Returns:
        Keywords for Matplotlib's `plot`.

    Example:
        >>> cpa.plots.line_style(1)["marker"]
        's'
    """
    return {
        "color": COLOURS[index % len(COLOURS)],
        "linestyle": _DASHES[index // len(COLOURS) % len(_DASHES)],
        "linewidth": 1.3,
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 4,
        "markevery": (0.02 * (index % 7), 0.14),
        **changes,
    }


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def require_analysis(result: object) -> None:
    if not isinstance(result, Convergence):
        kind = type(result).__name__
        raise ValueError(f"this plot needs an analysis, as cpa.analyze makes, not an object of type {kind}")


def literal(text: object) -> str:
    r"""Make a user's text safe to draw, so that Matplotlib does not read it as mathematics.

    Args:
        text: A label, or anything that `str` accepts.

    Returns:
        The text to draw. A character that the current fonts lack is shown by its code, since empty boxes would all look
        alike.

    Example:
        >>> print(cpa.plots.literal("5 $"))
        5 \$
    """
    shown = printable(str(text)).replace("$", r"\$")
    absent = _undrawable(shown)
    return "".join(f"<{ord(letter):04X}>" if letter in absent else letter for letter in shown)


def fonts_for(texts: Iterable[object]) -> dict[Any, Any]:
    """Settings for `matplotlib.rc_context` that add installed fonts for the characters that the current ones lack."""
    from matplotlib import font_manager, rcParams

    families = list(rcParams["font.family"])
    absent = _undrawable(printable("".join(map(str, texts))))
    regular = {font.name for font in font_manager.fontManager.ttflist if (font.style, font.weight) == ("normal", 400)}
    for family in sorted(regular):
        if not absent:
            break
        if family.startswith("Last Resort"):  # this font of Matplotlib's claims every character, and draws a box for it
            continue
        found = absent & _characters(_font_file(family))
        if found:
            families.append(family)
            absent -= found
    return {"font.family": families}


def _undrawable(text: str) -> set[str]:
    if text.isascii():
        return set()
    from matplotlib import rcParams

    return set(text).difference(*(_characters(_font_file(family)) for family in rcParams["font.family"]))


def _font_file(family: str) -> str:
    from matplotlib import font_manager

    return font_manager.findfont(font_manager.FontProperties(family=[family]))


@cache
def _characters(font_file: str) -> frozenset[str]:
    from matplotlib import font_manager

    return frozenset(map(chr, font_manager.get_font(font_file).get_charmap()))
