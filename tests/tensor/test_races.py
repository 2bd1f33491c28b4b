"""Several runs on one problem: `multistart` and `compare`."""

import numpy as np
import pytest

import cpanalysis as cpa
import cpsolvers
from reference import PROBLEMS

NOISY = PROBLEMS["real"][0]


def test_multistart_tells_minima_apart():
    tensor = np.zeros((2, 2, 2))
    tensor[0, 0, 0], tensor[1, 1, 1] = 1.0, 1.0  # two rank-1 fits of equal error
    found = cpa.multistart(tensor, 1, 12)
    assert len(found.minima) == 2
    assert sorted(k for minimum in found.minima for k in minimum.starts) == list(range(12))
    assert len(cpa.multistart(NOISY, 2, 4).minima) == 1


def test_a_race_counts_failures_and_its_profile_follows():
    race = cpa.compare(NOISY, 2, ["auto", "als", "sd"], starts=3, max_iter=150)
    summary = race.summary()
    assert [summary[name]["success_rate"] for name in race.methods] == [1, 1, 0]
    assert summary["sd"]["seconds"] is None
    assert summary["als"]["iterations"] == np.median([cpa.fit(NOISY, 2, "als", seed=k).iterations for k in range(3)])
    profile = cpa.performance_profile({"a": np.array([1, 4, np.inf]), "b": np.array([2, 2, np.inf])})
    np.testing.assert_array_equal(profile["a"], [1, 2, np.inf])


@pytest.mark.parametrize(
    "call", [cpa.multistart, cpa.compare, cpa.analyze, lambda *_, **more: cpa.scan_ranks(NOISY, **more)]
)
def test_too_many_starts_are_refused(call):
    with pytest.raises(cpa.limits.LimitError, match="limit of 10000"):
        call(NOISY, 2, starts=10**9)


def test_a_race_on_a_class_of_the_gallery_uses_the_mask():
    kind = cpa.gallery.CLASSES["sorber-complex"]
    mask = np.random.default_rng(0).random(kind.make(seed=0).shape) > 0.1
    race = cpa.compare(kind, methods=["als"], starts=2, max_iter=2, mask=mask)
    assert [entry.run.missing for entry in race.entries] == [(~mask).sum()] * 2


def test_a_race_takes_methods_among_its_names():
    relaxed = cpsolvers.Relaxed(cpsolvers.Als(), omega=1.2)
    race = cpa.compare(NOISY, 2, ["als", relaxed], starts=1)
    assert race.methods == ["als", str(relaxed)]
    assert race.entries[1].run.iterations == cpa.fit(NOISY, 2, "sor-als", omega=1.2).iterations
    assert cpa.compare(NOISY, 2, relaxed, starts=1).methods == [str(relaxed)]


def test_ctrl_c_between_runs_keeps_those_that_are_done():
    def interrupt(text):
        if text.startswith("run 3"):
            raise KeyboardInterrupt

    found = cpa.multistart(NOISY, 2, 5, progress=interrupt)
    assert (len(found.runs), found.interrupted, found.minima[0].starts) == (2, True, [0, 1])
    race = cpa.compare(NOISY, 2, ["auto"], 5, progress=interrupt)
    assert ([entry.success for entry in race.entries], race.interrupted) == ([True, True], True)
