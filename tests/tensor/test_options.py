"""Each option of a problem is declared once, and reaches every entry point, flag, model and command."""

import inspect
import json
import re
import shlex
from pathlib import Path

import dask.array
import numpy as np
import pytest
from scipy.sparse import coo_array
from typer.testing import CliRunner

import cpanalysis as cpa
from cpanalysis.cli import app
from cpanalysis.tensor.commands import Invocation
from cpanalysis.tensor.options import OPTIONS, ProblemOptions, described, unsupported_pairs
from cpanalysis.tensor.posing import pose, restored, start_point

RNG = np.random.default_rng(0)
COUNTS = 1.0 + RNG.poisson(3, (4, 3, 3))
MASK = RNG.random(COUNTS.shape) > 0.1
MODEL = cpa.fit(COUNTS, 1).model
USES = {
    "mask": {"mask": MASK},
    "nonnegative": {"nonnegative": (1, 2)},
    "ridge": {"ridge": 1e-3},
    "loss": {"loss": "poisson"},
    "weights": {"weights": 1 / COUNTS},
    "center": {"center": 0},
    "scale": {"scale": (1, 2)},
    "fixed_modes": {"fixed_modes": 1, "init": MODEL},
}
ENTRY_POINTS = {
    cpa.fit: lambda **problem: cpa.fit(COUNTS, 1, **problem),
    cpa.multistart: lambda **problem: cpa.multistart(COUNTS, 1, 2, **problem).best,
    cpa.compare: lambda **problem: cpa.compare(COUNTS, 1, ["auto"], 1, **problem).entries[0].run,
    cpa.analyze: lambda **problem: cpa.analyze(COUNTS, 1, starts=1, **problem).run,
}


@pytest.fixture(scope="module", params=USES)
def use(request):
    """The keywords that use one option, and their fit."""
    run = cpa.fit(COUNTS, 1, **USES[request.param])
    assert request.param in ProblemOptions.of_fit(run.model).in_use()
    return USES[request.param], run


def assert_same_problem(summary, run):
    posed = ProblemOptions.of_fit(run.model).to_dict()
    assert {key: summary[key] for key in posed} == posed
    assert summary["objective"] == pytest.approx(run.objective)


@pytest.mark.parametrize("function", [*ENTRY_POINTS, cpa.scan_ranks], ids=lambda function: function.__name__)
def test_each_entry_point_shows_each_option(function):
    parameters = inspect.signature(function).parameters
    assert "problem" not in parameters
    for name, option in OPTIONS.items():
        assert parameters[name].kind is inspect.Parameter.KEYWORD_ONLY
        assert f"{name}: {option.doc}" in " ".join(function.__doc__.split())
    with pytest.raises(TypeError, match="problem"):
        function(COUNTS, 1, problem={})


def test_each_entry_point_poses_the_same_problem(use):
    keywords, run = use
    for call in ENTRY_POINTS.values():
        assert_same_problem(call(**keywords).summary(), run)
    if "init" in keywords:
        with pytest.raises(ValueError, match="a kind of start"):
            cpa.scan_ranks(COUNTS, [1], **keywords)
    else:
        scan = cpa.scan_ranks(COUNTS, [1], starts=1, split_mode=1, **keywords)
        assert_same_problem(scan.rows[0].analysis.run.summary(), run)


def test_a_pasted_call_poses_the_same_problem(use):
    keywords, run = use
    call = Invocation().spell("fit", run.model)
    assert_same_problem(eval(call, {"cpa": cpa, "tensor": COUNTS, "model": MODEL, **keywords}).summary(), run)


def test_a_pasted_command_poses_the_same_problem(use, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("t.npy", COUNTS)
    np.save("m.npy", MASK)
    np.save("w.npy", 1 / COUNTS)
    MODEL.save("start.npz")
    files = {"mask": "m.npy", "weights": "w.npy", "init": "start.npz"}
    command = Invocation(("t.npy",), files).spell("fit", use[1].model)
    result = CliRunner().invoke(app, [*shlex.split(command)[1:], "--json"], catch_exceptions=False)
    assert_same_problem(json.loads(result.stdout), use[1])


def test_a_saved_model_hands_on_all_but_its_arrays(use, tmp_path):
    keywords, run = use
    run.save(tmp_path / "model.npz")
    arrays = {name: keywords[name] for name in ("mask", "weights") if name in keywords}
    assert_same_problem(cpa.fit(COUNTS, init=tmp_path / "model.npz", **arrays).summary(), run)
    without = ProblemOptions.of_fit(cpa.fit(COUNTS, init=run).model)
    assert not without.mask and not without.weights


def test_a_problem_is_restored_from_its_arrays_and_its_model(use):
    keywords, run = use
    data = pose(COUNTS, 1, keywords.get("init"), keywords).problem.data
    own = data.units or data
    again = restored(own.array, own.weights, run.model, None, equilibrate=data.units is not None)
    assert start_point(again.problem, again.init, 0).f == pytest.approx(run.objective)


def test_a_command_overrides_what_its_starting_model_remembers():
    run = cpa.fit(COUNTS, init=MODEL, fixed_modes=1, nonnegative=True)
    call = Invocation().spell("fit", run.model, nonnegative=())
    assert eval(call, {"cpa": cpa, "tensor": COUNTS, "model": run.model}).nonnegative == ()


def test_the_options_of_a_fit_in_words():
    run = cpa.fit(COUNTS, 1, nonnegative=[1], ridge=1e-3, weights=1 / COUNTS, center=0, scale=(1, 2))
    words = "nonnegative in mode(s) 1; ridge 0.001; weighted; centred across mode 0; scaled within modes 1,2"
    assert "; ".join(described(run.summary())) == words
    assert described(cpa.fit(COUNTS, 1, loss="Poisson").summary()) == ["nonnegative", "Poisson loss"]


@pytest.mark.parametrize("pair", unsupported_pairs(), ids=" and ".join)
def test_each_unsupported_pair_is_refused_and_is_in_the_manual(pair):
    keywords = {"tensor": COUNTS, "rank": 1}
    kinds = {
        "sparse": {"tensor": coo_array(COUNTS)},
        "Dask": {"tensor": dask.array.from_array(COUNTS)},
        "complex": {"tensor": 1j * COUNTS},
        "block terms": {"rank": cpa.BlockTerms((2,))},
    }
    for feature in pair:
        keywords |= (kinds | USES).get(feature, {"loss": feature})
    with pytest.raises(ValueError, match=re.escape(unsupported_pairs()[pair])):
        cpa.fit(**keywords)
    manual = (Path(__file__).parents[2] / "docs" / "data.md").read_text().replace("`", "")
    assert any(re.search(rf"(?m)^\| {first} \|[^|]*\b{second}\b", manual) for first, second in (pair, pair[::-1]))


def test_a_race_and_a_scan_record_the_options_of_their_problem():
    tensor = cpa.gallery.random_cp((4, 4, 4), 1, entries="positive")
    race = cpa.compare(tensor, 1, "als", starts=1, ridge=0.01)
    scan = cpa.scan_ranks(tensor, [1], starts=1, ridge=0.01)
    assert race.to_dict()["settings"]["ridge"] == scan.to_dict()["settings"]["ridge"] == 0.01
