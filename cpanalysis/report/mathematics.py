"""The mathematics in a plain sentence, set as HTML. Messages spell it in ASCII, which every terminal can show."""

import re

from markupsafe import Markup, escape

# A symbol stands alone. Beside one of these characters it is part of a word, a file's name or an option to paste.
_BEFORE, _AFTER = r"(?<![\w=./\\'-])", r"(?![\w=]|\.\w)"
_SYMBOLS = {
    r"kappa-bar": '<var class="mean">κ</var>',
    r"rho": "<var>ρ</var>",
    r"beta": "<var>β</var>",
    r"([xf])\*": r"<var>\1</var>*",
    r"f_inf": "<var>f</var><sub>∞</sub>",
    r"q&#39;": "<var>q</var>′",
    r"k\^([\d.]*\d)": r"<var>k</var><sup>\1</sup>",
    r"([fkq])(?= |[,.;:]|$)": r"<var>\1</var>",
    r"sqrt": "√",
    r"\+-": "±",
    r"(?<!ridge )1e(?:\+|(-))0*(\d+)": r"10<sup>\1\2</sup>",
    r"(?<!ridge )([\d.]+)e(?:\+|(-))0*(\d+)": r"\1&nbsp;×&nbsp;10<sup>\2\3</sup>",
}
_SIGNS = {r"(?<=\d) x (?=\d)": " × ", r"(?<=[\d>I]) - (?=[\d<√])": " − ", r"(?<=[ >(])-(?=\d)": "−"}


def typeset(text: str) -> Markup:
    """Escape a sentence, and then set its symbols, powers and signs."""
    html = str(escape(text))
    for pattern, markup in _SYMBOLS.items():
        html = re.sub(_BEFORE + pattern + _AFTER, markup, html)
    for pattern, sign in _SIGNS.items():
        html = re.sub(pattern, sign, html)
    return Markup(html)
