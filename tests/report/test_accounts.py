"""What the account of each result says, and that the commands it names can be pasted."""

import csv
import html
import re
import shlex
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import cpanalysis as cpa
from cpanalysis.cli import app
from cpanalysis.report.accounts.components import loading_files
from cpanalysis.report.accounts.rates import work_chart
from cpanalysis.report.document import document_of
from cpanalysis.report.html import as_page
from cpsolvers import Als
from reference import PROBLEMS

NOISY = PROBLEMS["real"][0]
FACTORS = np.linspace(0, 0.97, 8)
W = np.array([0, 1, 1, 0, 1, 0, 0, 0.0]).reshape(2, 2, 2)


def invoke(*words):
    result = CliRunner().invoke(app, list(words), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def visible(markup):
    return html.unescape(re.sub("<[^>]*>", "", markup))


@pytest.fixture(scope="module")
def minimum():
    return cpa.analyze(NOISY, 1, starts=1)


@pytest.fixture(scope="module")
def diverging():
    return cpa.analyze(W, 2, starts=2)


@pytest.fixture(scope="module")
def spectrum():
    return cpa.analyze_spectrum([*FACTORS, 1], neutral=1)


@pytest.mark.parametrize(
    ("analyze", "words"),
    [
        (lambda: cpa.analyze(np.ones((2, 3, 4)), 2, starts=1), ["degenerate", "lower rank"]),
        (lambda: cpa.analyze(NOISY, 2, starts=1, max_iter=1), ["has not reached a solution"]),
        (lambda: cpa.analyze_spectrum([0.0]), ["superlinearly"]),
        (lambda: cpa.analyze_spectrum([-1.5]), ["moves away", "safeguard=False", "changes its sign"]),
    ],
)
def test_the_first_screen_of_each_law(analyze, words, no_drawing):
    screen = visible(analyze()._repr_html_())
    assert [word for word in words if word not in screen] == []


def test_the_first_screens_that_have_a_picture_of_their_own(diverging, spectrum):
    slowing = cpa.analyze_map(lambda x: x - x**3, [0.5])
    for analysis, words in [
        (diverging, ["diverge, so more sweeps", "In a real run of", "ridge=", "against the law"]),
        (spectrum, ["needs 75.6 steps", "only its linearization", "at the predicted rates", "left out: 1 in all"]),
        (slowing, ["keeps slowing down", "/ k0.5", "from your own start"]),
    ]:
        screen = visible(analysis._repr_html_())
        assert [word for word in words if word not in screen] == []


def test_the_bars_put_the_best_first_and_keep_the_plain_iteration(spectrum):
    fields = spectrum.to_dict()
    best, plain = work_chart(fields, "steps").best(1)
    assert (plain.key, plain.predicted) == ("plain", pytest.approx(-1 / np.log10(0.97)))
    assert best.predicted == min(rate["iterations_per_digit"] for rate in fields["rates"].values())


def test_the_call_that_the_page_of_a_map_names_can_be_pasted(spectrum):
    def q(x):
        return FACTORS * x + 1

    step = document_of(spectrum).sequel()
    run = eval(step.command, {"cpa": cpa, "q": q, "x0": np.zeros(8)})
    assert run.status == "converged" and run.iterations < cpa.accelerate(q, np.zeros(8), "plain").iterations / 4


def test_the_same_input_gives_the_same_page(minimum, no_drawing):
    first, second = (as_page(document_of(each))[0] for each in (minimum, cpa.analyze(NOISY, 1, starts=1)))
    assert "relative work" in first and first == second


def test_a_rate_whose_key_is_no_method_has_its_words_and_coefficients(minimum):
    assert re.search(
        r"saa1-sd-short +stationary Anderson, window 1, on steepest descent +alpha=\S+ beta=", str(minimum)
    )


def test_a_sweep_that_has_no_registered_name_is_put_into_words(no_drawing):
    class Backwards(Als):
        def modes(self, problem):
            return list(super().modes(problem))[::-1]

    analysis = cpa.analyze(NOISY, 1, starts=1, base=Backwards())
    screen = visible(analysis._repr_html_())
    assert "A real run confirms the rate" in screen and "sweeps per digit" in screen
    assert re.search(rf"{re.escape(analysis.key('saa1'))} +stationary Anderson, window 1  ", str(analysis))


@pytest.mark.parametrize("line", ["fit -r2", "compare -r2 --starts 1 --methods als", "ranks --up-to 1 --starts 1"])
def test_every_page_names_a_command_for_the_same_problem(line, tmp_path, monkeypatch, no_drawing):
    monkeypatch.chdir(tmp_path)
    np.save("my t.npy", NOISY)
    verb, *flags = line.split()
    invoke(verb, "my t.npy", *flags, "--center", "0", "--out", "o")
    (page,) = tmp_path.glob("o/*.html")
    command = html.unescape(re.sub("</?span>", "", re.search("<pre>(.*?)</pre>", page.read_text())[1]))
    quick = ["--no-runs", "--starts", "1"] if "analyze" in command else []
    assert "centred across mode 0" in " ".join(invoke(*shlex.split(command)[1:], *quick).split())


def test_a_short_run_confirms_a_rate_that_is_too_slow_for_a_whole_one(monkeypatch):
    a = cpa.analyze(cpa.gallery.collinear((6, 7, 5), 2, 0.99, noise=(0, 0), seed=1), 2, starts=1)
    monkeypatch.setattr("cpanalysis.engine.summary.RUNS_BUDGET", 0)
    run = a.summary.runs["als"]
    assert a.runs["als"].measured is None and "slowest direction" in run.note
    assert 1 - run.measured == pytest.approx(1 - a.rho, rel=0.02)


def test_a_rate_that_no_run_confirms_says_why(monkeypatch):
    monkeypatch.setattr("cpanalysis.engine.summary.RUNS_BUDGET", 0)
    monkeypatch.setattr("cpanalysis.engine.summary.BASE_RUN_BUDGET", 0)
    a = cpa.analyze(NOISY, 1, starts=1)
    assert "switched off" in document_of(a, runs=False).summary()[0]
    assert re.match("No real run confirms this rate.*--all-runs", document_of(a).summary()[0])


def test_a_suspected_divergence_is_not_called_certain(monkeypatch):
    for module in ("minima", "point"):
        monkeypatch.setattr(f"cpanalysis.tensor.{module}.limit_of", lambda *_: None)
    assert "appear to diverge" in document_of(cpa.analyze(W, 2, starts=1, max_iter=300)).headline()


def test_a_run_that_disagrees_is_not_said_to_confirm(minimum):
    document = document_of(minimum)
    assert "confirms" in document.summary()[0] and not document.cautions()
    document.fields["runs"]["als"] |= {"agrees": False, "contradicts": True}
    assert "differs" in document.summary()[0]
    assert document.cautions() == ["Real runs contradict the rates of als, which are withdrawn."]


def test_a_law_that_no_run_confirms_says_why(diverging):
    assert "switched off" in document_of(diverging, runs=False).summary()[0]
    document = document_of(diverging)
    document.fields["law_run"] = None
    assert "rounding" in document.summary()[0]


def test_normalized_loadings_give_the_model_back(tmp_path):
    run = cpa.fit(NOISY, 2)
    found = cpa.analyze(NOISY, run)._errors_in_time
    errors = replace(found, loadings=[np.full(factor.shape, 0.25) for factor in run.factors])
    loading_files(run, errors)["loadings-normalized.csv"](tmp_path / "l.csv")
    header, weights, *rows = csv.reader((tmp_path / "l.csv").read_text().splitlines())
    table = np.array([row[2:] for row in rows], float)
    units = np.split(table[:, :2], np.cumsum(NOISY.shape)[:-1])
    np.testing.assert_allclose([np.linalg.norm(unit, axis=0) for unit in units], 1)
    np.testing.assert_allclose(np.einsum("r,ir,jr,kr", np.array(weights[2:4], float), *units), run.model.full())
    assert header[4:] == ["standard error 0", "standard error 1"] and (table[:, 2:] == 0.25).all()
