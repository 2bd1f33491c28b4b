"""The report of a model whose run is not over: its first screen, its files and its limit on time."""

import html
import json
import re
import shlex
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import cpanalysis as cpa
from cpanalysis.cli import app
from cpanalysis.report import text
from cpanalysis.report.accounts.outlook import fates_of, fates_section
from cpanalysis.report.document import document_of

TENSOR = cpa.gallery.collinear((6, 5, 4), 2, 0.7)


@pytest.fixture(autouse=True)
def folder(tmp_path):
    with chdir(tmp_path):
        np.save("t.npy", TENSOR)
        cpa.fit(TENSOR, 2, "als", max_iter=2).save("m.npz")
        yield


def invoke(line):
    result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def visible(markup):
    return html.unescape(re.sub("<[^>]*>", "", markup))


def test_the_first_screen_of_an_unfinished_model_is_the_course_of_its_run(no_drawing):
    shown = invoke("analyze t.npy --model m.npz --no-runs --starts 1 --out d")
    outlook = json.loads(Path("d/analysis.json").read_text())["outlook"]
    page = Path("d/report.html").read_text()
    screen = visible(re.search("<header>(.*)</header>", page, re.DOTALL)[1])
    for words in ("Run this model on", f"{outlook['sweeps_to_90']} sweeps", "A sweep is", str(Path("d/model.npz"))):
        assert words in screen
    assert "x*" not in screen
    titles = [visible(title) for title in re.findall("<h2>(.*?)</h2>", page)]
    assert titles[:3] == ["What becomes of each component", "Why", "The speed near x*"]
    assert shown.splitlines()[1].startswith("Run this model on") and len(shown.splitlines()) <= 35
    assert cpa.load_model("d/model.npz").metadata["relative_error"] == pytest.approx(outlook["final_error"])
    assert {"trajectory.csv", "trajectory.png"} <= {path.name for path in Path("d").iterdir()}


def test_a_converged_model_keeps_the_first_screen_of_its_rate():
    document = document_of(cpa.analyze(TENSOR, cpa.fit(TENSOR, 2), starts=1), runs=False)
    assert text.opening(document, full=False)[0].paragraphs[0].startswith("Keep this model")
    assert "per digit" in document.figures()[1].meaning and document.picture().file != "trajectory.png"


def test_the_advice_without_a_folder_hands_over_the_better_model(no_drawing):
    tensor = np.zeros((3, 3, 3))
    tensor[range(3), range(3), range(3)] = [3, 2, 1]
    np.save("t.npy", tensor)
    np.savez("m.npz", *[np.array([[0.1], [1], [0.1]])] * 3)  # it leads to the second largest entry
    command = re.search("    cpanalysis (.*)", invoke("analyze t.npy --model m.npz --no-runs"))[1]
    invoke(f"{command} --no-runs")
    (better,) = Path().glob("*/better-model.npz")
    assert cpa.load_model(better).full()[0, 0, 0] == pytest.approx(3)
    assert "The better model, beside yours" in better.with_name("report.html").read_text()
    invoke(f"fit t.npy -r1 --out {better.parent}")
    assert not better.exists()


def test_the_fates_of_30_components_take_a_few_lines():
    outlook = cpa.analyze(TENSOR, "m.npz", starts=1).outlook
    fates = ("diverges", "stays", "diverges", "changes", "shifts") * 6
    groups = tuple((first, first + 2) for first in range(0, 30, 5))
    outlook = cpa.Outlook(**vars(outlook) | {"fates": fates, "groups": groups, "congruence": (0.5,) * 30})
    lines = text.plain([fates_section(outlook)]).splitlines()
    assert len(lines) <= 9 and max(map(len, lines)) <= 100
    assert sorted(map(int, re.findall(r"\d+", " ".join(lines[1:])))) == list(range(30))
    assert fates_of(outlook)[7].detail.startswith("with 5;")


def test_without_time_the_page_is_still_written_and_says_what_it_lacks(no_drawing):
    shown = invoke("analyze t.npy --model m.npz --max-time 1e-6 --out d")
    record = json.loads(Path("d/analysis.json").read_text())
    assert record["time_limit"]["reached"] and "pictures.loadings-0.png" in record["left_out"]
    assert record["files"] == sorted(path.name for path in Path("d").iterdir())
    assert "Left out:" in shown and "Left out:" in Path("d/report.html").read_text()


def test_the_start_up_counts_towards_the_limit(monkeypatch):
    line = "analyze t.npy -r1 --starts 1 --no-runs --max-time 500 --json"
    assert not json.loads(invoke(line))["time_limit"]["reached"]
    monkeypatch.setattr("cpanalysis.cli.analysis.seconds_running", lambda: 500.0)
    assert json.loads(invoke(line))["time_limit"]["reached"]


@pytest.mark.parametrize("limit", ["0", "-1", "nan"])
def test_a_bad_limit_is_refused(limit):
    result = CliRunner().invoke(app, ["analyze", "t.npy", "-r1", f"--max-time={limit}"])
    assert result.exit_code == 2 and "positive number of seconds" in result.stderr


def test_the_trajectory_command(no_drawing):
    fields = json.loads(invoke("trajectory t.npy --model m.npz --sweeps 20 --json --out d"))
    later = cpa.fit(TENSOR, init="m.npz", method="als", max_iter=20, tol=0)
    assert fields["horizon"] == 20
    np.testing.assert_allclose(cpa.load_model("d/model-at-horizon.npz").full(), later.model.full(), rtol=1e-6)
