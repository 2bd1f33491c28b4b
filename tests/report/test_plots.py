"""How the loadings are drawn."""

import io
import warnings

import numpy as np
import pytest
from matplotlib import rc_context
from matplotlib.figure import Figure

import cpanalysis as cpa
from cpanalysis import plots
from cpanalysis.plots.style import fonts_for
from reference import PROBLEMS

NOISY = PROBLEMS["real"][0]


def test_names_get_bars_or_points_and_an_axis_gets_lines():
    def drawn(labels, column, **options):
        model = cpa.Model([np.reshape(column, (-1, 1)), np.ones((2, 1))], labels=(labels, None))
        return plots.plot_loadings(model, Figure().subplots(), **options)

    rough, smooth = np.random.default_rng(0).standard_normal(70), np.sin(np.arange(70) / 9)
    bars = drawn(("a", "b"), [3, 4], errors=[[0.1], [0.1]])
    assert [bar.get_height() for bar in bars.patches] == pytest.approx([0.6, 0.8])
    assert bars.collections[0].get_segments()[0][:, 1] == pytest.approx([0.6 - 0.196, 0.6 + 0.196])
    cases = [(tuple(f"s{k}" for k in range(70)), smooth), (None, rough), (None, smooth), (range(0, 700, 10), rough)]
    assert [drawn(*case).lines[0].get_linestyle() for case in cases] == ["None", "None", "-", "-"]
    with pytest.raises(ValueError, match="shape"):
        drawn(None, smooth, errors=[1, 2])


def test_labels_in_any_script_are_drawn_without_warnings(tmp_path):
    labels = ["\u6837\u54c1", "\u5bf9\u7167", "Zo\u00eb", "\u2112"]
    rows = [f"{labels[i]},{j},{k},{NOISY[i, j, k]}" for i, j, k in np.ndindex(4, 2, 2)]
    (tmp_path / "t.csv").write_text("\n".join(["\u540d,j,k,value", *rows]), encoding="utf-8")
    with warnings.catch_warnings(action="error"), rc_context(fonts_for(labels)):
        ax = plots.plot_loadings(cpa.fit(tmp_path / "t.csv", 1), (figure := Figure(figsize=(2, 2))).subplots())
        figure.savefig(io.BytesIO())
    shown = [label.get_text() for label in ax.get_xticklabels()]
    assert len(set(shown)) == 4 and shown[2:] == labels[2:]  # a font that comes with Matplotlib has the last
    with rc_context({"font.family": ["DejaVu Sans"]}):
        assert plots.literal(labels[0]) == "<6837><54C1>"
