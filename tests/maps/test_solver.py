"""The way to the fixed point goes where the plain iteration goes."""

import runpy
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import cpanalysis as cpa
import known_maps as known
from sampling import seeds

EXAMPLES = Path(__file__).parents[2] / "examples"


mixture = SimpleNamespace(**runpy.run_path(str(EXAMPLES / "poisson_mixture.py")))


START, LIMIT = [0.8, 1.6, 2.2], np.array([0.35989, 1.25610, 2.66340])


GUARDED = ["aa5", "aa1", "aainf", "ngmres5", "squarem", "nesterov"]


@pytest.mark.parametrize("objective", [None, mixture.negative_log_likelihood])
@pytest.mark.parametrize("method", GUARDED)
def test_a_saddle_is_passed_by(method, objective):
    run = cpa.accelerate(mixture.em_step, START, method, objective=objective)
    assert (run.status, run.repelling, run.note) == ("converged", False, "")
    assert run.x == pytest.approx(LIMIT, abs=1e-5)


@pytest.mark.parametrize("count", [20, pytest.param(100, marks=pytest.mark.survey)])
def test_random_starts_reach_the_limit_of_em_in_few_evaluations(count):
    arrived, evaluations = 0, []
    for start in map(mixture.random_start, range(count)):
        run = cpa.accelerate(mixture.em_step, start)
        # EM keeps the order of the two means.
        arrived += np.allclose(run.x, LIMIT if start[1] < start[2] else [1 - LIMIT[0], *LIMIT[:0:-1]], atol=1e-5)
        evaluations.append(run.evaluations)
    assert arrived >= 0.95 * count
    assert np.mean(evaluations) < cpa.accelerate(mixture.em_step, START, "plain").evaluations / 50


@pytest.mark.parametrize("method", ["aa5", "squarem"])
def test_an_objective_never_rises(method):
    for start in map(mixture.random_start, seeds(3)):
        run = cpa.accelerate(mixture.em_step, start, method, objective=mixture.negative_log_likelihood)
        assert run.history.objective[0] == mixture.negative_log_likelihood(start)
        assert np.diff(run.history.objective).max() < 1e-10


def test_a_point_that_repels_by_overshooting_is_given_up_for_the_one_that_attracts():
    def q(x):
        return np.where(x < 1, -1.2 * x, 2 + (x - 2) / 2)

    assert cpa.accelerate(q, [0.01], safeguard=False).x == pytest.approx(0, abs=1e-9)
    run = cpa.accelerate(q, [0.01])
    assert (run.x, run.repelling) == (pytest.approx(2), False)
    assert run.evaluations >= run.history.passes[-1] > run.iterations


@pytest.mark.parametrize(
    ("q", "x"),
    [(lambda x: 2 * x + 1, -1), (lambda x: 1 - 3 * x, 0.25), (lambda x: 3.3 * x * (1 - x), 2.3 / 3.3),
     (lambda x: 3.9 * x * (1 - x), 2.9 / 3.9)],
)  # fmt: skip
def test_a_repelling_point_that_is_all_there_is_is_named(q, x):
    run = cpa.accelerate(q, [0.6])
    assert (run.status, run.x, run.repelling) == ("converged", pytest.approx(x), True)
    assert "repels" in run.note
    assert run.evaluations < 1500


@pytest.mark.parametrize("method", ["plain", "aa5"])
def test_a_bottleneck_is_no_stall(method):
    run = cpa.accelerate(lambda x: x + 0.005 * ((x - 1) ** 2 + 1e-2) * (3 - x), [0.5], method)
    assert (run.status, run.x) == ("converged", pytest.approx(3))


def test_a_method_that_fails_is_rescued_by_the_plain_iteration():
    options = {"method": "saa1", "beta": -30.0, "max_iter": 500}
    assert cpa.accelerate(np.cos, [1.0], safeguard=False, **options).status != "converged"
    assert cpa.accelerate(np.cos, [1.0], **options).x == pytest.approx(0.7390851332)


@pytest.mark.parametrize("method", ["aa5", "squarem"])
def test_a_drift_is_no_convergence(method):
    run = cpa.accelerate(lambda x: x + 0.1, [0.5], method, max_iter=200)
    assert run.status != "converged" and run.iterations <= 200


def test_sinkhorn_scalings_stay_positive_and_each_converges():
    for seed in seeds(3):
        case = known.sinkhorn(np.random.default_rng(seed), 30)
        run = cpa.accelerate(case.q, case.x0)
        assert (run.status, run.repelling, run.x.min() > 0) == ("converged", False, True), seed
        np.testing.assert_allclose(case.q(run.x), run.x, rtol=1e-9)


def test_the_fixed_point_is_the_one_that_the_iteration_finds():
    a = cpa.analyze_map(lambda x: x + 0.02 * x * (1 - x * x), [1e-4])
    assert (a.x, a.rho) == (pytest.approx([1]), pytest.approx(0.96))


def test_on_a_continuum_the_rate_is_that_where_the_plain_iteration_ends():
    def q(x):
        """A slow gradient step for (x y - 1)**2 / 2, whose factor at a solution is 1 - 0.002 |x|**2."""
        return x - 0.002 * (x.prod() - 1) * x[::-1]

    end = known.iterated(q, np.array([2.0, -1.0]), 10_000)
    assert 1 - cpa.analyze_map(q, [2.0, -1.0]).rho == pytest.approx(0.002 * end @ end, rel=5e-3)


def test_a_loose_tolerance_shows_in_the_error():
    a = cpa.analyze_map(np.cos, [1.0], tol=1e-4)
    assert 1e-8 < a.residual <= 1e-4 and abs(a.rho - 0.6736120291832148) <= a.rate("plain").error


def test_the_search_has_a_time_limit():
    with pytest.raises(ValueError, match="raise max_time"):
        cpa.analyze_map(lambda x: time.sleep(0.002) or np.cos(x), [1.0], max_time=0.01)


def test_a_search_that_is_cut_short_near_its_end_says_so(clock):
    def q(x):
        clock.now += abs(x[0] - 2) < 1e-11
        return x / 2 + 1

    a = cpa.analyze_map(q, [0.0], max_time=0.5)
    assert a.rho == pytest.approx(0.5) and "search for x* reached max_time" in a.verdict
    assert "max_time" not in cpa.analyze_map(q, [0.0]).verdict
