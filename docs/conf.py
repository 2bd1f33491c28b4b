"""Settings for Sphinx, which `make docs` runs."""

import re

import cpanalysis

project, release = "cpanalysis", cpanalysis.__version__
copyright = "the cpanalysis developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton", "sphinxcontrib.katex"]
html_theme, html_title = "furo", f"cpanalysis {release}"
html_static_path, html_css_files = ["static"], ["manual.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# As MathML the mathematics needs no fonts or styles from the network.
katex_options, katex_css_path = 'output: "mathml",', "katex-math.css"

# The tutorials run at every build, each in a folder of its own.
nb_execution_mode, nb_execution_in_temp, nb_execution_timeout = "force", True, 300
nb_execution_raise_on_error = nb_execution_show_tb = nb_merge_streams = True

default_role = "code"
autodoc_typehints, autodoc_member_order, autodoc_preserve_defaults = "none", "bysource", True
autodoc_default_options = {"members": True, "inherited-members": "ndarray,tuple,str,BaseException"}
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".linenos, .gp, .go"

_LINKS = {r"arXiv:(\d{4}\.\d{4,5})": "https://arxiv.org/abs/", r"doi:(10\.[\w./]*\w)": "https://doi.org/"}


# Napoleon takes whatever precedes a colon in an attribute's docstring for its type, so it is shown this in its place.
_COLON = "\N{RATIO}"


def _hide_colons(app, kind, name, value, options, lines):
    if kind in ("attribute", "property", "data") and lines:
        lines[0] = lines[0].replace(":", _COLON)


def _skips(app, kind, name, value, skip, options):
    """The fields of a named tuple are described by their class."""
    return True if type(value).__name__ == "_tuplegetter" else None


def _as_restructured_text(app, kind, name, value, options, lines):
    """A docstring writes a norm as |x|, which reStructuredText would read as markup, and cites papers by number."""
    for number, line in enumerate(lines):
        if ">>>" not in line:
            line = re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or r"\|", line.replace(_COLON, ":"))
            for pattern, address in _LINKS.items():
                line = re.sub(pattern, rf"`\g<0> <{address}\1>`__", line)
            lines[number] = line


def setup(app):
    app.connect("autodoc-skip-member", _skips)
    app.connect("autodoc-process-docstring", _hide_colons, priority=400)  # before Napoleon
    app.connect("autodoc-process-docstring", _as_restructured_text, priority=600)  # after Napoleon
