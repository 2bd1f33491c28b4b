"""The pages and the terminal: what the first screen says for each law, and how a page behaves in a real browser."""

import csv
import html
import os
import re
import shlex
import shutil
from contextlib import chdir

import numpy as np
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import cpanalysis as cpa
from cpanalysis import plots
from cpanalysis.cli import app
from cpanalysis.report import folder
from cpanalysis.report.analyses import check_by_run
from cpanalysis.report.analysis_overview import analysis_overview
from cpanalysis.report.loadings import write_normalized_loadings
from cpanalysis.report.mathematics import typeset
from cpanalysis.report.pictures import Drawing
from cpanalysis.report.tables import Section, Table, as_text, in_brief
from cpanalysis.report.work import work_bars
from reference import PROBLEMS

NOISY = PROBLEMS["real"][0]
HOSTILE = ["<script>x=1</script>", '"><img src=a.png>', "</text></svg><b>", r"$\nope{$", "W" * 200, "]]>&amp;"]
MODE = "<iframe src=a.html></iframe>" + "W" * 80


def invoke(*words):
    result = CliRunner().invoke(app, list(words), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    """The page, and what the terminal shows, for a table whose labels are markup."""
    with chdir(where := tmp_path_factory.mktemp("hostile")):
        with (where / "t.csv").open("w", newline="") as file:
            rows = [[HOSTILE[i], 300 + 10 * j, f"k{k}", NOISY[i, j, k]] for i, j, k in np.ndindex(NOISY.shape)]
            csv.writer(file).writerows([[MODE, "nm", "third", "value"], *rows])
        return where / "out/report.html", invoke("analyze", "t.csv", "-r2", "--out", "out")


@pytest.fixture(scope="module")
def browser():
    """The browser that CPANALYSIS_BROWSER names, without which the tests fail, or else one on the path."""
    found = os.environ.get("CPANALYSIS_BROWSER") or shutil.which("chromium") or shutil.which("google-chrome")
    if not found:
        pytest.skip("needs Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
        yield playwright.chromium.launch(executable_path=found, args=quiet)


def test_a_page_in_a_browser(browser, hostile):
    # The page's own policy would block a request before it could be seen.
    tab, requests = browser.new_page(bypass_csp=True, offline=True, viewport={"width": 1280, "height": 720}), []
    tab.on("request", lambda request: requests.append(request.url))
    tab.goto(hostile[0].as_uri())
    for part in ("h1", "#verdict", "#next-step", "#main-picture img"):
        box = tab.locator(part).bounding_box()
        assert box["y"] + box["height"] <= 720 and box["width"] > 1000, part
    assert not tab.get_by_text("Predicted rates").is_visible()
    tab.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
    for width in (1280, 400):
        tab.set_viewport_size({"width": width, "height": 720})
        assert tab.evaluate("document.documentElement.scrollWidth") == width
        tab.evaluate("Promise.all([...document.images].map(image => image.decode()))")  # it fails on a broken picture
    assert [url for url in requests if not url.startswith("data:")] == [hostile[0].as_uri()]
    assert tab.locator("script, iframe, b, img:not([src^='data:'])").count() == 0
    assert MODE in tab.inner_text("body")
    drawn = tab.evaluate(
        """() => [...document.images].flatMap(image => {
            const svg = new DOMParser().parseFromString(atob(image.src.split(",")[1]), "image/svg+xml");
            return [...svg.querySelectorAll("text")].map(text => text.textContent);
        })"""
    )
    assert set(HOSTILE) - set(drawn) == {"W" * 200}  # that one is shortened


def test_the_terminal_shows_one_screen(hostile):
    text = hostile[1]
    assert len(text.splitlines()) <= 35 and "A real run confirms the rate" in text and "--full" in text
    assert "THEORY" not in text


def test_long_lists_are_cut_short_and_say_so():
    numbers = list(map(str, range(200)))
    text = as_text(in_brief([Section("", table=Table(["n"], [[n] for n in numbers])), Section("", numbers)]))
    assert len(text.splitlines()) <= 35 and text.count("--full") == 2


def test_the_bars_put_the_best_first_and_keep_the_plain_iteration():
    fields = cpa.analyze_spectrum([0.96, 0.1]).to_dict()
    best, plain = work_bars(fields, 1)
    assert (plain.key, plain.predicted) == ("plain", pytest.approx(-1 / np.log10(0.96)))
    assert best.predicted == min(rate["iterations_per_digit"] for rate in fields["rates"].values())


def test_the_call_that_the_page_of_a_map_names_can_be_pasted():
    def q(x):
        return np.linspace(0, 0.97, 8) * x + 1

    step = analysis_overview(cpa.analyze_spectrum(np.linspace(0, 0.97, 8)).to_dict(), "plain").step
    run = eval(step.command, {"cpa": cpa, "q": q, "x0": np.zeros(8)})
    assert run.status == "converged" and run.iterations < cpa.accelerate(q, np.zeros(8), "plain").iterations / 4


@pytest.mark.parametrize("line", ["fit -r2", "compare -r2 --starts 1 --methods als", "ranks --up-to 1 --starts 1"])
def test_every_page_names_a_command_for_the_same_problem(line, tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "drawn", lambda *_, **__: Drawing(b"", b"", b""))
    monkeypatch.chdir(tmp_path)
    np.save("my t.npy", NOISY)
    verb, *flags = line.split()
    invoke(verb, "my t.npy", *flags, "--center", "0", "--out", "o")
    (page,) = tmp_path.glob("o/*.html")
    command = html.unescape(re.sub("</?span>", "", re.search("<pre>(.*?)</pre>", page.read_text())[1]))
    quick = ["--no-runs", "--starts", "1"] if "analyze" in command else []
    assert "centred across mode 0" in " ".join(invoke(*shlex.split(command)[1:], *quick).split())


W = np.array([0, 1, 1, 0, 1, 0, 0, 0.0]).reshape(2, 2, 2)


@pytest.mark.parametrize(
    ("analyze", "words"),
    [
        (lambda: cpa.analyze(W, 2, starts=2), ["diverge, so more sweeps", "In a real run of", "ridge="]),
        (lambda: cpa.analyze(np.ones((2, 3, 4)), 2, starts=1), ["degenerate", "lower rank"]),
        (lambda: cpa.analyze(NOISY, 2, starts=1, max_iter=1), ["has not reached a solution"]),
        (lambda: cpa.analyze_map(lambda x: x - x**3, [0.5]), ["keeps slowing down", "/ k0.5", "from your own start"]),
        (lambda: cpa.analyze_spectrum([0.0]), ["superlinearly"]),
        (lambda: cpa.analyze_spectrum([-1.5]), ["moves away", "safeguard=False"]),
        (lambda: cpa.analyze_spectrum([1, 0.9], neutral=1), ["21.9 steps", "only its linearization"]),
    ],
)
def test_the_first_screen_of_each_law(analyze, words):
    text = html.unescape(re.sub("<[^>]*>", "", analyze()._repr_html_()))
    assert [word for word in words if word not in text] == []


def test_a_short_run_confirms_a_rate_that_is_too_slow_for_a_whole_one(monkeypatch):
    a = cpa.analyze(cpa.gallery.collinear((6, 7, 5), 2, 0.99, noise=(0, 0), seed=1), 2, starts=1)
    monkeypatch.setattr("cpanalysis.engine.summary.RUNS_EFFORT", 0)
    run = a.summary.runs["als"]
    assert a.runs["als"].measured is None and "slowest direction" in run.note
    assert 1 - run.measured == pytest.approx(1 - a.rho, rel=0.02)


def test_a_rate_that_no_run_confirms_says_why(monkeypatch):
    monkeypatch.setattr("cpanalysis.engine.summary.RUNS_EFFORT", 0)
    monkeypatch.setattr("cpanalysis.engine.summary.HEADLINE_EFFORT", 0)
    a = cpa.analyze(NOISY, 1, starts=1)
    assert "switched off" in check_by_run(a.to_dict(runs=False))
    assert re.match("No real run confirms this rate.*--all-runs", check_by_run(a.to_dict()))


def test_a_law_that_no_run_confirms_says_why_and_a_suspected_divergence_is_not_called_certain():
    fields = cpa.analyze(W, 2, starts=2).to_dict(runs=False)
    assert "switched off" in check_by_run(fields) and "rounding" in check_by_run(fields | {"runs_enabled": True})
    fields["law"] |= {"kind": "unknown", "groups": []}
    assert "appear to diverge" in analysis_overview(fields, "als").headline


def test_mathematics_is_set_but_options_and_file_names_are_not():
    assert typeset("rho, x* and k^2") == "<var>ρ</var>, <var>x</var>* and <var>k</var><sup>2</sup>"
    assert typeset("below 1e-08 <b>") == "below 10<sup>−8</sup> &lt;b&gt;"
    assert typeset(literal := "beta=0.4 tol=1e-10 --ridge 1e-05 rho.npy a/k") == literal


def test_normalized_loadings_give_the_model_back(tmp_path):
    run = cpa.fit(NOISY, 2)
    write_normalized_loadings(run, tmp_path / "l.csv", [np.full(f.shape, 0.25) for f in run.factors])
    header, weights, *rows = csv.reader((tmp_path / "l.csv").read_text().splitlines())
    table = np.array([row[2:] for row in rows], float)
    units = np.split(table[:, :2], np.cumsum(NOISY.shape)[:-1])
    np.testing.assert_allclose([np.linalg.norm(unit, axis=0) for unit in units], 1)
    np.testing.assert_allclose(np.einsum("r,ir,jr,kr", np.array(weights[2:4], float), *units), run.model.full())
    assert header[4:] == ["standard error 0", "standard error 1"] and (table[:, 2:] == 0.25).all()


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
