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


def test_many_components_are_stacked_under_their_numbers():
    model = cpa.Model([np.random.default_rng(0).standard_normal((40, 12))] * 2)
    ax = plots.plot_loadings(model, Figure().subplots(), marked={3: "diverges"})
    assert [label.get_text() for label in ax.get_yticklabels()][2:5] == ["2", "3 (diverges)", "4"]
    for upper, lower in zip(ax.lines, ax.lines[1:]):
        assert upper.get_ydata().min() > lower.get_ydata().max()
    overlaid = plots.plot_loadings(model, Figure().subplots(), stacked=False)
    np.testing.assert_array_equal(overlaid.lines[5].get_ydata(), model.factors[0][:, 5])


def test_each_plot_takes_the_natural_result():
    analysis = cpa.analyze(NOISY, 1, starts=1)
    starts = cpa.multistart(NOISY, 1, 2)
    race = cpa.compare(NOISY, 1, ["als", "gn-dl"], starts=1)
    scan = cpa.scan_ranks(NOISY, [1], starts=1)
    for plot, result, lines in [
        (plots.plot_loadings, analysis, 1),
        (plots.plot_loadings, starts, 1),
        (plots.plot_loadings, scan, 1),
        (plots.plot_loadings, (np.ones(1), analysis.factors), 1),
        (plots.plot_histories, analysis, 1),
        (plots.plot_histories, analysis.run, 1),
        (plots.plot_histories, {"mine": analysis.run}, 1),
        (plots.plot_histories, starts, 2),
        (plots.plot_histories, race, 2),
        (plots.plot_profile, race, 2),
        (plots.plot_eigenvalues, analysis, 2),
    ]:
        assert len(plot(result, Figure().subplots()).lines) == lines, plot


@pytest.mark.parametrize("name", ["runs", "spectrum", "companion", "field_of_values", "rho_beta", "windows", "gmres"])
def test_a_plot_of_an_analysis_says_so_to_a_fit(name):
    with pytest.raises(ValueError, match="needs an analysis"):
        getattr(plots, f"plot_{name}")(cpa.fit(NOISY, 1))
