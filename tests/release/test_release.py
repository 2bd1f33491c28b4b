"""Programs and files made for a release keep working. Additions are allowed."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import cpanalysis as cpa
import promises

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/names.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def promised(release, part):
    return json.loads((release / f"{part}.json").read_text())


def accepts(now, then):
    """Whether every call that suited the arguments `then` suits those `now`."""
    if then is None or now is None:
        return then is None

    def by_position(listed):
        return [name for name, kind, _ in listed if kind.startswith("POSITIONAL")]

    def required(listed):
        return {name for name, _, needed in listed if needed}

    def by_keyword(listed):
        return {kind if kind.startswith("VAR") else name for name, kind, _ in listed if kind != "POSITIONAL_ONLY"}

    return (
        by_position(now)[: len(by_position(then))] == by_position(then)
        and by_keyword(then) <= by_keyword(now)
        and required(now) <= required(then)
    )


@pytest.mark.parametrize(
    ("changed", "allowed"),
    [
        (lambda a, b=1, new=2, *, c=3, more=4: 0, True),
        (lambda a=0, b=1, c=3: 0, True),
        (lambda a, renamed=1, *, c=3: 0, False),
        (lambda a, b=1, *, renamed=3: 0, False),
        (lambda a, new=2, b=1, *, c=3: 0, False),
        (lambda a, *, b=1, c=3: 0, False),
        (lambda a, b, *, c=3: 0, False),
        (lambda a, b=1, *, c=3, new: 0, False),
    ],
)
def test_which_changes_of_arguments_are_allowed(changed, allowed):
    assert accepts(promises.arguments(changed), promises.arguments(lambda a, b=1, *, c=3: 0)) is allowed


@each_release
def test_names_and_arguments(release):
    now, then = promises.names(), promised(release, "names")
    assert [name for name in then if name not in now or not accepts(now[name], then[name])] == []


@each_release
def test_commands_and_flags(release):
    now = promises.flags()
    for command, flags in promised(release, "flags").items():
        assert set(flags) - set(now[command]) == set(), command


@each_release
@pytest.mark.parametrize("command", [*promises.COMMANDS, "analyze_map"])
def test_json_keys_and_result_files(release, command):
    assert set(promised(release, "keys")[command]) - set(promises.keys(command)) == set()


@each_release
@pytest.mark.parametrize("name", promises.models())
def test_model_files_open_whole(release, name):
    expected, extensions = promises.models()[name]
    for extension in extensions:
        model = cpa.load_model(release / f"{name}{extension}")
        for factor, stored in zip(model.factors, expected.factors, strict=True):
            np.testing.assert_array_equal(factor, stored, strict=True)
        assert (model.block_sizes, model.shared_modes) == (expected.block_sizes, expected.shared_modes)
        assert model.metadata == ({} if extension == ".ktensor" else expected.metadata)


@each_release
def test_pickled_results_open(release):
    tensor, found, rate, run = pickle.loads((release / "results.pickle").read_bytes())
    assert tensor.source.path == "t.npy"
    assert cpa.analyze(tensor, found.best).relative_error == pytest.approx(found.to_dict()["relative_error"])
    assert "converged" in str(found)
    assert (rate.to_dict()["rho"], run.x[0]) == (0.5, pytest.approx(0.7390851332))
