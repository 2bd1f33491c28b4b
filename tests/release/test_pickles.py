"""Pickles name nothing internal, and those of every release open whole."""

import copy
import json
import pickle
import pickletools
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cpanalysis as cpa
import cpsolvers
import cptheory
import promises
from cpanalysis import pickles
from cpanalysis.source import Numeral

HERE = Path(__file__).parent


def each_stored(pattern):
    paths = sorted(HERE.glob(f"*/{pattern}"))
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.relative_to(HERE).as_posix())


def named(stream):
    """The classes and functions of this project that a pickle of protocol 3 names."""
    found = {argument for opcode, argument, _ in pickletools.genops(stream) if opcode.name == "GLOBAL"}
    return {name for name in found if name.startswith(("cpanalysis", "cpsolvers", "cptheory"))}


def loaded_without_a_run(stream):
    """The pickle's object. Every fit and every real run goes through `drive`, which must not be called."""
    called = set()
    sys.setprofile(lambda frame, event, _: called.add(frame.f_code.co_name))
    try:
        result = pickle.loads(stream)
    finally:
        sys.setprofile(None)
    assert "restore" in called and "drive" not in called
    return result


@pytest.mark.parametrize("name", promises.EXAMPLES)
def test_a_result_comes_back_from_a_pickle_that_names_nothing_internal(name):
    result = promises.example(name)
    expected = promises.values(result)
    stream = pickle.dumps(result, protocol=3)
    assert named(stream) == {"cpanalysis.pickles restore"}
    for twin in (loaded_without_a_run(stream), copy.deepcopy(result)):
        assert type(twin) is type(result) and twin is not result
        assert promises.differences(promises.values(twin), expected) == []


def test_parts_and_inputs_name_nothing_internal():
    analysis = promises.example("given")
    label = Numeral.spelled(0.5, "0.50")
    model = cpa.Model([np.ones((1, 1))] * 2, labels=((label,), None))
    source = cpa.files.Source(None, "array", None, (1, 1), 0, ("a", "b"), ((label,), None))
    stationary = cpsolvers.Stationary(cpsolvers.Als(), "saa", 1, (0.3,))
    plain = [analysis.point, analysis.next_step, analysis.conjectures, analysis.run.status, stationary]
    plain += [cptheory.optimize([0.5], "saa1"), cpa.BlockTerms((2, 1)), promises.example("jacobian").point]
    stream = pickle.dumps([plain, model, cpa.files.Tensor(np.ones((1, 1)), source)], protocol=3)
    assert named(stream) == {"cpanalysis.pickles restore"}
    new_plain, new_model, tensor = pickle.loads(stream)
    assert new_plain == plain
    assert str(new_model.labels[0][0]) == str(tensor.source.labels[0][0]) == "0.50"


def test_an_analysis_keeps_what_it_has_computed():
    analysis = promises.example("minimum")
    run, diagnosis = analysis.runs["als"], analysis.diagnosis
    twin = pickle.loads(pickle.dumps(analysis))
    assert twin.runs["als"].history.seconds.tolist() == run.history.seconds.tolist()
    assert vars(twin)["diagnosis"].findings == diagnosis.findings
    assert twin.to_dict(runs=False) == analysis.to_dict(runs=False)


def test_a_trajectory_an_outlook_and_a_match_name_nothing_internal():
    analysis = promises.example("given")
    results = [analysis.trajectory, analysis.outlook, cpa.match(analysis, analysis.trajectory.end)]
    stream = pickle.dumps([analysis, *results], protocol=3)
    assert named(stream) == {"cpanalysis.pickles restore"}
    twin, *twins = loaded_without_a_run(stream)
    assert [each.to_dict() for each in twins] == [each.to_dict() for each in results]
    assert twin.trajectory is twins[0] and vars(twin)["outlook"] == analysis.outlook


@pytest.mark.parametrize("weights", [np.full((5, 4, 3), 4.0), 1 + np.arange(3.0)], ids=["equal", "unequal"])
def test_weights_keep_their_size(weights):
    analysis = cpa.analyze(promises.positive_tensor(), 1, weights=np.broadcast_to(weights, (5, 4, 3)), starts=1)
    np.testing.assert_allclose(copy.deepcopy(analysis).hessian.toarray(), analysis.hessian.toarray(), atol=1e-12)


def test_a_scan_stores_its_tensor_once():
    tensor = np.ascontiguousarray(promises.positive_tensor())
    assert pickle.dumps(cpa.scan_ranks(tensor, [1, 2], starts=1)).count(tensor.tobytes()) == 1


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match=r"format version 99.*upgrade cpanalysis"):
        pickles.restore("Rate", 99, {"method": "als", "rho": 0.5})


@each_stored("pickles/*.pickle")
def test_a_stored_pickle_has_its_recorded_values(path):
    recorded = json.loads((path.parent.parent / "values.json").read_text())[path.stem]
    assert promises.differences(promises.values(pickle.loads(path.read_bytes())), recorded) == []


@each_stored("results.pickle")
def test_pickled_results_open(path):
    tensor, found, rate, run = pickle.loads(path.read_bytes())
    assert tensor.source.path == "t.npy"
    assert cpa.analyze(tensor, found.best).relative_error == pytest.approx(found.to_dict()["relative_error"])
    assert "converged" in str(found)
    assert (rate.to_dict()["rho"], run.x[0]) == (0.5, pytest.approx(0.7390851332))


@each_stored("analyses.pickle")
def test_pickled_analyses_open(path):
    *then, scan, forecast = pickle.loads(path.read_bytes())
    *now, new_scan, new_forecast = promises.analyses()
    for old, new in zip([*then, scan.rows[1].analysis], [*now, new_scan.rows[1].analysis], strict=True):
        assert (type(old), old.rho) == (type(new), pytest.approx(new.rho))
        assert old.to_dict(runs=False).keys() == new.to_dict(runs=False).keys()
    assert then[0].runs["als"].measured == pytest.approx(now[0].runs["als"].measured, abs=1e-3)
    assert (scan.favoured, forecast.median) == (new_scan.favoured, new_forecast.median)
    assert then[0].next_step.command == now[0].next_step.command


@each_stored("map.cloudpickle")
def test_what_cloudpickle_wrote_opens(path):
    assert pickle.loads(path.read_bytes()).rho == pytest.approx(0.673612, abs=1e-6)


class _WithEveryModuleGone(pickle.Unpickler):
    """It loads as `pickle` will when no module of the project is where it was."""

    def find_class(self, module, name):
        if module.startswith(("cpanalysis", "cpsolvers", "cptheory")) and module != "cpanalysis.pickles":
            return pickles._released_class(name)
        return super().find_class(module, name)


@each_stored("pickles/*.pickle")
def test_a_stored_pickle_needs_none_of_the_classes_that_it_names(path):
    with path.open("rb") as file:
        result = _WithEveryModuleGone(file).load()
    recorded = json.loads((path.parent.parent / "values.json").read_text())[path.stem]
    assert promises.differences(promises.values(result), recorded) == []


def test_stored_pickles_open_before_anything_is_imported():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))[0].point)"
    output = subprocess.check_output([sys.executable, "-c", code, HERE / "5ead824/analyses.pickle"], text=True)
    assert output == "minimum\n"


def test_no_code_imports_what_only_old_pickles_may():
    """Such an import would succeed, and give a record in place of the class."""
    stale = []
    for folder in ("cpanalysis", "solvers", "theory", "tests", "figures", "benchmarks", "examples"):
        for path in (HERE.parents[1] / folder).rglob("*.py"):
            for module, names in re.findall(r"^ *from (cp[\w.]+) import (\([^)]*\)|.*)", path.read_text("utf-8"), re.M):
                held = vars(sys.modules[module]) if module in sys.modules else {}
                is_retired = isinstance(sys.modules.get(module), pickles._RetiredModule)
                if is_retired or any(
                    isinstance(held.get(name), pickles._OldClass) for name in re.findall(r"\w+", names)
                ):
                    stale.append(f"{path.name}: {module}")
    assert stale == []
