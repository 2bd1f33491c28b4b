"""The command line, from arguments to exit codes and files."""

import csv
import json
import pickle
import re
import shlex
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from typer.testing import CliRunner

import cpanalysis as cpa
from cpanalysis.cli import app
from reference import PROBLEMS

NOISY = PROBLEMS["real"][0]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("t.npy", NOISY)
    return tmp_path


def invoke(line, *more, code=0):
    result = CliRunner().invoke(app, [*line.split(), *more], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def as_json(line, *more, code=0):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads(invoke(f"{line} --json", *more, code=code).stdout, parse_constant=refuse)


def test_demo_prints_the_documented_keys_and_writes_its_files(folder):
    fields = as_json("demo --out a/b")
    assert (fields["point"], fields["rho"]) == ("minimum", pytest.approx(0.6879293))
    assert fields["condition_number"] == pytest.approx(22.7555, abs=1e-4)
    assert fields["rates"]["saa1-als"]["beta"] == [pytest.approx(0.2832, abs=1e-4)]
    assert fields["conjectures"]["closed_form_optimal"] is True
    assert fields["field_of_values"]["energy"]["rho_box"] == pytest.approx(0.8421, abs=1e-4)
    assert {"predicted", "measured", "iterations"} <= fields["runs"]["als"].keys()
    assert json.loads((folder / "a/b/analysis.json").read_text()) == fields
    page = (folder / "a/b/report.html").read_text()
    assert (page.count("<img"), page.count("<svg"), len(list(folder.glob("a/b/*.png")))) == (8, 9, 11)
    assert not re.search(r'(src|srcset|href)="(?!data:)', page)
    assert cpa.load_model("a/b/model.npz").rank == 3


def test_fit_then_analyze_the_model_and_resume():
    assert "max_iter" in invoke("fit t.npy --rank 2 --method als --max-iter 4", code=1).stdout
    fields = as_json("analyze t.npy --model t-rank2.npz --no-runs")
    assert fields["diagnosis"]["given"]["converged"] is False
    assert fields["runs"] == {}
    resumed = as_json("fit t.npy --init t-rank2.npz")
    assert resumed["model"] == "t-rank2-2.npz"  # the earlier model is not replaced
    assert resumed["relative_error"] == pytest.approx(fields["relative_error"])
    text = invoke("analyze t.npy --model t-rank2-2.npz --full").stdout
    assert "Read t.npy: 6 x 7 x 5, 0 missing" in text
    assert re.search(rf"\nals +alternating least squares +{fields['rho']:.4f} ", text)


def test_fit_with_options_terms_and_starts(folder):
    fields = as_json("fit t.npy -r 2 --method saa2-als --option beta=0.3,-0.02 --option safeguard=false --out o")
    assert (fields["status"], fields["notes"]) == ("converged", [])
    assert {path.name for path in folder.glob("o/*")} == {
        *("model.npz", "fit.html", "fit.json", "history.png", "loadings.csv", "loadings-normalized.csv")
    }
    np.save("b.npy", PROBLEMS["blocks"][0])
    assert as_json("fit b.npy --terms 2,1 --starts 3 --save b.mat")["minima"][0]["starts"]
    assert cpa.load_model("b.mat").block_sizes == (2, 1)


def test_a_model_that_its_file_cannot_hold_is_not_lost():
    np.save("z.npy", PROBLEMS["complex"][0])
    assert "z-rank3.npz" in invoke("fit z.npy --rank 3 --save z.tns", code=2).stderr
    assert np.iscomplexobj(cpa.load_model("z-rank3.npz").factors[0])


@pytest.mark.parametrize(
    "line",
    [
        "t.npy --rank 2 --methods als gn-dl",
        "--methods als,gn-dl t.npy --rank 2",
        "--methods als gn-dl --gallery sorber-complex --max-iter 100",
    ],
)
def test_compare(line):
    fields = as_json(f"compare {line} --starts 2")
    assert list(fields["methods"]) == ["als", "gn-dl"]
    assert len(fields["runs"]) == 4
    assert fields["methods"]["gn-dl"]["success_rate"] > 0


def test_compare_writes_csv_and_plots(folder):
    assert "100%" in invoke("compare t.npy --rank 2 --starts 2 --methods auto als --out r").stdout
    rows = list(csv.DictReader((folder / "r/race.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert [row["method"] for row in rows] == ["auto", "als"] * 2
    assert len(list(folder.glob("r/*.png"))) == 4


def test_spectrum(folder):
    (folder / "s.txt").write_text("1\n0.96\n0.1+0.1i\n0.1-0.1i\n")
    assert as_json("spectrum s.txt")["rho"] is None
    assert as_json("spectrum s.txt --neutral 1 --out s")["rates"]["saa1"]["rho"] == pytest.approx(0.8)
    np.save("j.npy", np.diag([0.5, 0.2]))
    assert "taken as a Jacobian" in invoke("spectrum j.npy").stdout


def test_methods_and_verify(two_claims):
    listed = as_json("methods")["methods"]
    assert {"nesterov-als-rg-sn-d2", "aainf-als", "gn-cg", "lm", "ibpg", "bro-als"} <= listed.keys()
    assert "aaM-BASE" in invoke("methods").stdout
    assert r"\sqrt" in invoke("verify --latex").stdout
    text = invoke("verify").stdout
    assert text.index("PROVED") < text.index("CHECKED AT SAMPLE POINTS ONLY")
    assert "FAILED" not in text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.npy --rank 2", "absent.npy"),
        ("fit t.npy", "--rank"),
        ("fit t.npy --rank 0", "positive integer"),
        ("fit t.npy --rank 2 --terms 2,2", "not both"),
        ("fit t.npy --terms 2,x", "--terms takes integers"),
        ("fit t.npy --rank 2 --method alss", "did you mean als"),
        ("fit t.npy --rank 2 --option beta", "NAME=VALUE"),
        ("fit t.npy --rank 2 --option tol=3", "no option 'tol'"),
        ("fit absent.npy --rank 2 --save no/such/m.npz", "no/such"),
        ("fit absent.npy --rank 2 --out t.npy/x", "t.npy"),
        ("fit t.npy --rank 2 --save t.npy", "would replace the tensor"),
        ("fit t.npy --rank 2 --workers 0", "workers"),
        ("analyze t.npy --model t.npy", "t.npy"),
        ("analyze t.npy --rank 2 --variable X", "variable"),
        ("compare --rank 2", "give a FILE"),
        ("compare --gallery nope", "mitchell-1"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(line, message):
    result = invoke(f"{line} --json", code=2)
    assert result.stdout == ""
    assert message in result.stderr


def test_a_point_without_a_rate_is_a_result_and_one_that_was_not_reached_is_not():
    np.save("ones.npy", np.ones((2, 3, 4)))
    assert as_json("analyze ones.npy --rank 2 --out d")["point"] == "degenerate"
    assert as_json("analyze t.npy --rank 2 --max-iter 1", code=1)["point"] == "not_stationary"


def test_labels_and_file_names_stay_text(folder):
    labels = ["<script>x</script>", r"$\nope{$", "=SUM(A1)", "a_b & 5%"]
    name = "<b>&$x_1$.csv" if sys.platform != "win32" else "&$x_1$.csv"
    with (folder / name).open("w", newline="") as file:
        rows = [[labels[i], f"j{j}", f"k{k}", NOISY[i, j, k]] for i, j, k in np.ndindex(4, 7, 5)]
        csv.writer(file).writerows([[r"<i>$\bad$", "second", "third", "value"], *rows])
    invoke("analyze --rank 2 --no-runs --out o", name)
    page, latex = ((folder / "o" / file).read_text() for file in ("report.html", "tables.tex"))
    assert "<b>" not in page and "<i>" not in page and "&amp;$x_1$.csv" in page
    assert r"\&\$x\_1\$.csv" in latex and r"\bad" not in latex
    cells = [row[1] for row in csv.reader((folder / "o/loadings.csv").read_text(encoding="utf-8-sig").splitlines())]
    assert "'=SUM(A1)" in cells


def test_a_report_from_python():
    page = cpa.analyze_map(np.cos, [1.0]).write_report("new/folder").read_text()
    assert "converges with factor 0.673612" in page
    assert page.count("<img") == 7


def test_results_show_in_a_notebook():
    for result in (cpa.fit(NOISY, 2), cpa.multistart(NOISY, 2, 2), cpa.compare(NOISY, 2, ["als"], 1)):
        assert f"{cpa.fit(NOISY, 2).relative_error:.8g}" in result._repr_html_()
    cell = cpa.analyze_spectrum([0.9])._repr_html_()
    assert "needs 21.9 steps" in cell and "<table" in cell and cell.count("<img") == 1 and "<details" not in cell


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_writes_the_best_iterate(folder):
    # The marker appears at the tenth sweep, so that the signal cannot arrive during start-up.
    script = """
import itertools, pathlib, signal, cpsolvers, cpanalysis.cli
signal.signal(signal.SIGINT, signal.default_int_handler)
sweep, count = cpsolvers.Als.__call__, itertools.count()
def marked(self, point):
    if next(count) == 10:
        pathlib.Path("running").touch()
    return sweep(self, point)
cpsolvers.Als.__call__ = marked
cpanalysis.cli.main()
"""
    arguments = ["fit", "t.npy", "-r2", "--method=als", "--tol=0", "--max-iter=100000000", "--max-time=60", "--json"]
    with subprocess.Popen([sys.executable, "-c", script, *arguments], stdout=subprocess.PIPE) as process:
        while not (folder / "running").exists() and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGINT)
        fields = json.loads(process.communicate()[0])
    assert (process.returncode, fields["status"]) == (1, "interrupted")
    error = np.linalg.norm(cpa.load_model(fields["model"]).full() - NOISY) / np.linalg.norm(NOISY)
    assert error == pytest.approx(fields["relative_error"])


def test_import_and_help_load_nothing_heavy():
    script = """
import sys, cpanalysis.cli
try:
    cpanalysis.cli.app(["--help"])
except SystemExit:
    print("loaded:", sorted({"sympy", "matplotlib", "dask", "h5py", "jinja2"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip().endswith("loaded: []")


def test_the_commands_that_a_verdict_names_can_be_pasted():
    np.savez("two arrays.npz", other=NOISY, w=np.array([0, 1, 1, 0, 1, 0, 0, 0]).reshape(2, 2, 2))
    diverging = as_json("analyze --variable w -r2 --starts 2", "two arrays.npz")
    assert diverging["rho"] is None and "--ridge" in diverging["verdict"]
    text = invoke("", *shlex.split(diverging["next_step"]["command"])[1:], "--no-runs", "--starts=2").stdout
    assert text.startswith("VERDICT\nx* is a minimum")
    fresh = next(line for line in text.splitlines() if line.startswith("    cpanalysis fit"))
    assert json.loads(invoke("", *shlex.split(fresh)[1:], "--json").stdout)["status"] == "converged"


def test_constraints_and_ranks(folder):
    assert as_json("fit t.npy -r2 --nonnegative-modes 1,2 --ridge 1e-3 --sparse")["nonnegative"] == [1, 2]
    assert "gn-dl" not in as_json("compare t.npy -r1 --nonnegative --starts 1")["methods"]
    assert "cannot keep" in invoke("fit t.npy -r2 --nonnegative --method lm", code=2).stderr
    assert [row["rank"] for row in as_json("ranks t.npy --up-to 2 --starts 1 --out r")["ranks"]] == [1, 2]
    assert {"ranks.png", "ranks.csv", "model-rank2.npz"} <= {path.name for path in folder.glob("r/*")}


def test_help_is_grouped_and_whole():
    assert "..." not in invoke("--help").stdout.partition("COMMAND [ARGS]...")[2]
    assert all(topic in invoke("analyze --help").stdout for topic in ("The model", "Reading the file", "Output"))
    for command in ("analyze", "fit", "compare", "ranks", "spectrum"):
        text = invoke(f"{command} --help").stdout
        assert "--seed INTEGER " in text and "FILE" in text.splitlines()[0] and not re.search(r"[<{]", text)
    assert "kernels:" in invoke("--version").stdout


@pytest.mark.parametrize("file", ["m.pickle", "objects.npy", "objects.npz", "factor.npy"])
def test_the_advice_on_a_pickled_model_works_as_it_is_written(folder, file):
    model = pytest.importorskip("tensorly.decomposition").parafac(NOISY, 2, normalize_factors=True)
    (folder / "m.pickle").write_bytes(pickle.dumps(model))
    np.save("objects.npy", np.array(model.factors, object))
    np.savez("objects.npz", factors=np.array(model.factors, object))
    np.save("factor.npy", model.factors[0])
    lines = re.findall("`(.*?)`", invoke(f"analyze t.npy --model {file}", code=2).stderr)
    assert len(lines) == 2
    for line in lines:
        eval(line, {"numpy": np, "cpanalysis": cpa, "model": model})
        np.testing.assert_allclose(cpa.load_model("model.npz").full(), model.to_tensor())
        (folder / "model.npz").unlink()


def test_a_mask_of_tensorly_with_its_model():
    mask = 1.0 * (np.random.default_rng(0).random(NOISY.shape) > 0.2)
    model = pytest.importorskip("tensorly.decomposition").parafac(mask * NOISY, 2, mask=mask, n_iter_max=5)
    np.save("zeroed.npy", mask * NOISY)
    np.save("mask.npy", mask)
    np.savez("model.npz", *model.factors, weights=model.weights)
    fields = as_json("analyze zeroed.npy --mask mask.npy --model model.npz --no-runs --starts 1")
    error = np.linalg.norm(mask * (NOISY - model.to_tensor())) / np.linalg.norm(mask * NOISY)
    assert fields["diagnosis"]["given"]["relative_error"] == pytest.approx(error)
    assert fields["fit"]["missing"] == np.sum(mask == 0)
