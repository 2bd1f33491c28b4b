"""Pickles name nothing internal, and those of every release open whole."""

import json
import pickle
from pathlib import Path

import pytest

import cpanalysis as cpa
import promises

HERE = Path(__file__).parent


def each_stored(pattern):
    paths = sorted(HERE.glob(f"*/{pattern}"))
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.relative_to(HERE).as_posix())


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
