"""`accelerate` goes where the plain iteration goes."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import cpanalysis as cpa
import cptheory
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


def test_random_starts_reach_the_limit_of_em_in_few_evaluations():
    arrived, evaluations = 0, []
    for start in map(mixture.random_start, range(100)):
        run = cpa.accelerate(mixture.em_step, start)
        # EM keeps the order of the two means.
        arrived += np.allclose(run.x, LIMIT if start[1] < start[2] else [1 - LIMIT[0], *LIMIT[:0:-1]], atol=1e-5)
        evaluations.append(run.evaluations)
    assert arrived >= 95
    assert np.mean(evaluations) < cpa.accelerate(mixture.em_step, START, "plain").evaluations / 50


@pytest.mark.parametrize("method", ["aa5", "squarem"])
def test_an_objective_never_rises(method):
    for start in map(mixture.random_start, seeds(3)):
        run = cpa.accelerate(mixture.em_step, start, method, objective=mixture.negative_log_likelihood)
        assert run.history.objective[0] == mixture.negative_log_likelihood(start)
        assert np.diff(run.history.objective).max() < 1e-10


@pytest.mark.parametrize(
    ("objective", "message"),
    [(lambda p: -mixture.negative_log_likelihood(p), "negate"), (lambda p: p, "one finite"), (3, "function")],
)
def test_bad_objectives(objective, message):
    with pytest.raises(ValueError, match=message):
        cpa.accelerate(mixture.em_step, START, objective=objective)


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


@pytest.mark.parametrize("family", [known.similar, known.lasso, known.on_the_edge])
def test_the_units_of_the_unknowns_do_not_change_the_result(family):
    for seed in seeds(3):
        rng = np.random.default_rng(seed)
        case = family(rng)
        units = 10 ** rng.uniform(-12, 12, len(case.x0))
        run = cpa.accelerate(lambda y, case=case, units=units: units * case.q(y / units), units * case.x0)
        assert (run.status, run.repelling) == ("converged", False), seed
        np.testing.assert_allclose(run.x / units, known.iterated(case.q, case.x0, 20_000), atol=1e-7)


def test_sinkhorn_scalings_stay_positive_and_each_converges():
    for seed in seeds(3):
        case = known.sinkhorn(np.random.default_rng(seed), 30)
        run = cpa.accelerate(case.q, case.x0)
        assert (run.status, run.repelling, run.x.min() > 0) == ("converged", False, True), seed
        np.testing.assert_allclose(case.q(run.x), run.x, rtol=1e-9)


@pytest.mark.parametrize("method", GUARDED)
def test_a_step_at_which_the_map_raises_is_refused(method):
    def q(x):
        if not 0 < x[0] <= 1.001:
            raise np.linalg.LinAlgError("not positive definite")
        return x**0.9

    assert cpa.accelerate(q, [1e-3], method).x == pytest.approx(1)
    with pytest.raises(np.linalg.LinAlgError):
        cpa.accelerate(q, [2.0], method)


def test_an_error_that_ends_a_run_is_quoted_and_a_bug_is_raised():
    def q(x, kind):
        if x[0] > 2:
            raise kind("too large")
        return x + 1

    run = cpa.accelerate(lambda x: q(x, ValueError), [0.0])
    assert run.status == "diverged" and "ValueError: too large" in run.note
    with pytest.raises(KeyError):
        cpa.accelerate(lambda x: q(x, KeyError), [0.0])


def test_a_map_that_takes_only_single_precision():
    def q(x):
        if x.dtype != np.float32:
            raise TypeError("expected float32")
        return np.linspace(0, 0.99, 50, dtype=np.float32) * x + 1

    run = cpa.accelerate(q, np.zeros(50, np.float32))
    assert (run.status, run.x.dtype) == ("converged", np.float32)
    assert "1e-07" in run.note
    np.testing.assert_allclose(run.x, 1 / (1 - np.linspace(0, 0.99, 50)), rtol=1e-3)


def test_the_noise_of_an_inner_solver_is_the_floor_unless_a_tolerance_was_asked_for():
    def q(x):
        return np.cos(x) + 1e-8 * np.sin(1e17 * x)

    found, strict = (cpa.accelerate(q, np.linspace(0.5, 1, 5), tol=tol) for tol in (None, 1e-12))
    assert (found.status, strict.status) == ("converged", "stalled")
    assert "floor" in found.note and "floor" in strict.note


def test_squarem_multiplies_each_mode_by_a_square():
    rates, x0 = np.array([0.9, 0.5]), np.array([1.0, 2.0])
    first, second = (cpa.accelerate(lambda x: rates * x, x0, "squarem", 0, k, safeguard=False).x for k in (1, 2))
    length = min(4, np.linalg.norm((1 - rates) * first) / np.linalg.norm((1 - rates) ** 2 * first))
    np.testing.assert_allclose(first, rates**3 * x0)
    np.testing.assert_allclose(second, rates * (1 - length * (1 - rates)) ** 2 * first)


def test_squarem_accelerates_als():
    tensor = cpa.gallery.collinear((12, 11, 10), 3, 0.8)
    plain, squared = (cpa.fit(tensor, 3, method) for method in ("als", "squarem-als"))
    assert squared.relative_error == pytest.approx(plain.relative_error)
    assert 3 * squared.history.passes[-1] < plain.history.passes[-1]


def test_windows_beyond_the_limits_are_refused_at_once():
    with pytest.raises(ValueError, match="at most 100"):
        cpa.fit(np.ones((2, 2, 2)), 1, "saa200-als")
    with pytest.raises(ValueError, match="at most 100"):
        cpa.analyze_spectrum([0.5]).rate("saa200")
    for refused in (lambda: cpa.analyze_spectrum([0.5]).rate("sngmres9"), lambda: cptheory.optimize([0.5], "saa200")):
        with pytest.raises(ValueError, match="windows up to 8"):
            refused()
    assert cpa.analyze_spectrum([0.5]).rate("saa20", beta=np.zeros(20)).rho == pytest.approx(0.5)


def test_the_comparison_in_the_manual():
    names = runpy.run_path(str(EXAMPLES / "accelerators.py"))
    cells = names["row"]("mixture", mixture.em_step, [np.array([0.4, 1.0, 3.0])]).strip("| ").split(" | ")
    assert 20 * max(int(cells[2]), int(cells[3])) < int(cells[1])
