"""When a run counts as agreeing with its prediction, and how the runs become advice."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cpanalysis as cpa
from cpanalysis.engine.advice import advise, confirmed
from cpanalysis.engine.law import Law, LawKind, LawRun
from cpanalysis.engine.measurement import mean_fall, measured_power, steady_factor
from cpanalysis.engine.runs import MeasuredRun, not_run
from cpsolvers import Als, Anderson, History, driver

TENSOR = cpa.gallery.collinear((8, 7, 6), 3, 0.7, seed=1)


@pytest.fixture(scope="module")
def analysis():
    return cpa.analyze(TENSOR, 3, starts=1)


def run_with(predicted_steps, measured_steps, **fields):
    predicted, measured = (steps and 10 ** (-1 / steps) for steps in (predicted_steps, measured_steps))
    return MeasuredRun(predicted, measured, not_run(None, {}, "").history, {}, **fields)


@pytest.mark.parametrize(
    ("run", "agrees", "contradicts"),
    [
        (run_with(100, 132), True, False),
        (run_with(100, 76), True, False),
        (run_with(100, 135), False, True),
        (run_with(100, 74), False, True),
        (run_with(0.1, 0.3), True, False),
        (run_with(100, 200, note="the norms are erratic"), False, False),
        (run_with(100, 200, reference="saa1"), False, False),
        (run_with(100, None, diverges=True), False, True),
        (run_with(100, None), False, False),
        (run_with(None, None, diverges=True), False, False),
    ],
)
def test_a_run_contradicts_a_rate_that_it_misses_by_a_third(run, agrees, contradicts):
    assert (run.to_dict()["agrees"], run.to_dict()["contradicts"]) == (agrees, contradicts)


@pytest.mark.parametrize(("constant", "contradicts"), [(1, False), (1.3, False), (1.4, True), (0.7, True)])
def test_a_run_contradicts_a_power_law_by_the_same_margin(constant, contradicts):
    law = Law(LawKind.POWER, exponent=1.0, constant=constant)
    assert LawRun("als", law, 1 / np.arange(100.0, 1000)).contradicts is contradicts


@given(st.floats(0.3, 0.9999), st.integers(12, 300))
def test_every_reading_gives_the_factor_of_a_geometric_run(rho, steps):
    norms = 3 * rho ** np.arange(steps)
    assert steady_factor(norms) == pytest.approx(rho, rel=1e-9)
    assert np.exp(-mean_fall(np.log(norms))) == pytest.approx(rho, rel=1e-9)


@given(st.floats(0.5, 3), st.floats(1, 300))
def test_a_power_law_is_read_whatever_its_offset(exponent, offset):
    norms = (offset + np.arange(1000)) ** -exponent
    assert measured_power(norms) == pytest.approx((exponent, offset + 999), rel=1e-2)
    assert measured_power(0.99 ** np.arange(1000)) is None
    assert steady_factor(norms) is None


def test_the_advice_ranks_all_the_methods_behind_one_that_arrives(analysis):
    advice = analysis.advice()
    works = {estimate.method: estimate.work for estimate in advice.ranking}
    assert list(works.values()) == sorted(works.values())
    assert len(works) >= len(analysis.runs) - 3
    assert not advice.ranking[0].extrapolated
    plain = next(estimate for estimate in advice.ranking if estimate.method == "als")
    assert advice.ranking[0].iterations < plain.iterations / 3
    assert plain.work == pytest.approx(plain.iterations, rel=0.1)


def test_the_advice_depends_neither_on_the_clock_nor_on_what_was_read_before(analysis, monkeypatch):
    def without_times(advice):
        return advice.text, [(estimate.method, estimate.iterations, estimate.work) for estimate in advice.ranking]

    expected = without_times(analysis.advice())
    ticks = iter(np.random.default_rng(0).exponential(size=10**5).cumsum())
    monkeypatch.setattr(driver, "perf_counter", lambda: next(ticks))
    again = cpa.analyze(TENSOR, 3, starts=1)
    for name in reversed(list(again.runs)):
        assert again.runs[name].iterations == analysis.runs[name].iterations
    assert without_times(again.advice()) == expected


def test_a_method_object_is_forecast_as_its_name_is(analysis):
    by_name, by_object = (analysis.forecast(method, starts=3) for method in ("aa3-als", Anderson(Als(), 3)))
    assert by_object.to_dict() == by_name.to_dict()


def test_any_adaptive_accelerator_is_measured_beside_its_reference(analysis):
    assert analysis.measure("aa10-als").to_dict() == analysis.runs["aa10-als"].to_dict()
    run = analysis.measure("squarem-hals")
    assert (run.reference, run.predicted) == ("saa1-hals", analysis.rate("saa1-hals").rho)
    assert run.measured < analysis.rate("hals").rho


def halving(steps):
    """A run whose gradient halves in each step, from 1."""
    counts = np.arange(steps + 1.0)
    history = History(*[counts] * 5)
    return MeasuredRun(0.5, 0.5, replace(history, gradient_norm=0.5**counts), {})


def test_the_iterations_of_several_starts_are_their_median():
    run = halving(40)
    histories = [replace(run.history, gradient_norm=rho ** np.arange(41.0)) for rho in (0.2, 0.6)]
    # Six digits take 19.9 steps at the factor 0.5, 8.6 at 0.2, and 27.05 at 0.6.
    assert replace(run, other_histories=tuple(histories)).iterations_for(6) == 20


@pytest.mark.parametrize(("steps", "extrapolated"), [(10, True), (20, False), (30, False)])
def test_an_estimate_is_extrapolated_only_beyond_the_end_of_its_run(steps, extrapolated):
    (estimate,) = advise({"plain": halving(steps)}, {}, {"plain": 0}, 1e-6, "plain").ranking
    assert (estimate.iterations, estimate.extrapolated) == (20, extrapolated)  # 2**19 < 1e6 < 2**20


def test_a_method_that_gets_nowhere_from_a_refit_leaves_the_ranking():
    runs = {"plain": halving(30), "fragile": halving(30)}
    trials = {"plain": halving(20).history, "fragile": SimpleNamespace(gradient_norm=np.array([1.0, 2, 4]))}
    refit = SimpleNamespace(x=np.ones(1), radius=1e-3, run_within=lambda _, name, limit, tol: (trials[name], True))
    advice = advise(runs, {}, dict.fromkeys(runs, 0), 1e-6, "plain")
    assert len(advice.ranking) == 2
    advice = confirmed(advice, runs, refit, refit, lambda name: name, list(runs))
    assert [estimate.method for estimate in advice.ranking] == ["plain"]
