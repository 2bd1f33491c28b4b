"""What `accelerate` returns, also after Ctrl-C."""

import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import cpanalysis as cpa
from known_maps import curved

EXAMPLES = Path(__file__).parents[2] / "examples"


mixture = SimpleNamespace(**runpy.run_path(str(EXAMPLES / "poisson_mixture.py")))


def test_a_run_stands_for_its_start():
    def q(x):
        return 0.5 * x + (0.3 * np.exp(x) - 0.3)

    begun = cpa.accelerate(q, [0.1], max_iter=2)
    run = cpa.accelerate(q, begun)
    assert (begun.status, run.status, run.x0) == ("max_iter", "converged", pytest.approx([0.1]))
    assert cpa.analyze_map(q, run).rho == pytest.approx(0.8, abs=1e-7)


def test_a_run_has_notes_and_a_dict():
    run = cpa.accelerate(lambda x: 2 * x + 1, [1.0], "aa2")
    fields = json.loads(json.dumps(run.to_dict(), allow_nan=False))
    assert (fields["method"], fields["repelling"], fields["notes"]) == ("aa2", True, [run.note])
    assert len(fields["history"]["gradient_norm"]) == fields["iterations"] + 1


def test_a_run_that_ends_by_the_tolerance_of_q_says_so():
    run = cpa.accelerate(lambda x: x if abs(x - 1).max() < 1e-4 else 1 + 0.9 * (x - 1), np.zeros(2), "plain")
    assert "its own test" in run.note and not cpa.accelerate(lambda x: 0 * x + 1, np.zeros(2)).notes


def interrupted(q, at_call):
    """The map, with Ctrl-C pressed once, in this call."""
    calls = []

    def step(x):
        calls.append(x)
        if len(calls) == at_call:
            raise KeyboardInterrupt
        return q(x)

    return step


def test_ctrl_c_in_accelerate_gives_the_best_iterate_so_far():
    whole = cpa.accelerate(curved, np.zeros(3))
    first_step = whole.history.passes[1]
    # The calls are in the run, in the review of its end, and in the test for stability.
    for call in range(first_step, whole.evaluations + 1):
        run = cpa.accelerate(interrupted(curved, call), np.zeros(3))
        assert run.status == "interrupted"
        assert np.linalg.norm(curved(run.x) - run.x) <= np.linalg.norm(curved(np.zeros(3)))
    assert run.x == pytest.approx(whole.x)


def test_ctrl_c_in_an_analysis_is_raised_and_changes_no_later_result():
    with pytest.raises(KeyboardInterrupt):
        cpa.analyze_map(interrupted(np.cos, 20), [1.0])
    calls = []

    def kinked(x):
        calls.append(x)
        return np.where(x > 0, 0.8, 0.4) * x

    law = cpa.analyze_map(kinked, [1.0]).law
    a = cpa.analyze_map(interrupted(kinked, len(calls) - 5), [1.0])
    with pytest.raises(KeyboardInterrupt):
        _ = a.law
    assert a.law == law


def test_the_comparison_in_the_manual():
    names = runpy.run_path(str(EXAMPLES / "accelerators.py"))
    cells = names["row"]("mixture", mixture.em_step, [np.array([0.4, 1.0, 3.0])]).strip("| ").split(" | ")
    assert 20 * max(int(cells[2]), int(cells[3])) < int(cells[1])
