"""The sizes of the unknowns and the noise of q: no result depends on units, or on how far the start was."""

from dataclasses import replace

import numpy as np
import pytest

import cpanalysis as cpa
import known_maps as known
from known_maps import analyzed, assert_right, curved
from sampling import seeds


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("centre", [0, 1])
def test_the_units_of_x_do_not_matter(scale, centre):
    a = cpa.analyze_map(lambda x: scale * (curved(x / scale + 1 - centre) - 1 + centre), np.full(3, scale / 2))
    assert a.rho == pytest.approx(0.8, abs=1e-7)
    assert a.runs["plain"].measured == pytest.approx(0.8, abs=0.005)


@pytest.mark.parametrize("family", [known.similar, known.lasso, known.on_the_edge])
@pytest.mark.parametrize("count", [1, pytest.param(3, marks=pytest.mark.survey)])
def test_the_units_of_the_unknowns_do_not_change_the_result(family, count):
    for seed in seeds(count):
        rng = np.random.default_rng(seed)
        case = family(rng)
        units = 10 ** rng.uniform(-12, 12, len(case.x0))
        run = cpa.accelerate(lambda y, case=case, units=units: units * case.q(y / units), units * case.x0)
        assert (run.status, run.repelling) == ("converged", False), seed
        np.testing.assert_allclose(run.x / units, known.iterated(case.q, case.x0, 20_000), atol=1e-7)


@pytest.mark.parametrize("s", [1e6, 1e40])
def test_two_unknowns_of_very_different_sizes(s):
    def q(x):
        return np.array([0.5 * x[0] + s, x[1] + (1 - (s * x[1]) ** 2) / (100 * s)])

    a = cpa.analyze_map(q, [s, 3 / s])
    assert_right(a, 0.98, 1e-8)
    assert a.runs["plain"].measured == pytest.approx(0.98, abs=1e-3)
    for x in (a.x, *(cpa.accelerate(q, [s, 3 / s], method).x for method in ("aa5", "squarem", "plain"))):
        np.testing.assert_allclose(x, [2 * s, 1 / s], rtol=1e-8)


def test_a_zero_that_is_only_rounding_error_is_not_taken_for_a_tiny_unknown():
    a = cpa.analyze_map(lambda x: 0.5 * x + (0.3 * np.exp(x) - 0.1 - 0.2), [0.1])
    assert_right(a, 0.8, 1e-7)


@pytest.mark.parametrize(
    "source", [pytest.param(np.eye(1, 150)[0], marks=pytest.mark.survey), np.exp(-(np.arange(150.0) ** 2) / 20)]
)
def test_a_solution_with_a_tail_that_decays_to_nothing(source):
    a = cpa.analyze_map(lambda x: np.convolve(x, [0.2, 0.1, 0.2], "same") + source, np.zeros(150))
    assert_right(a, 0.1 + 0.4 * np.cos(np.pi / 151), 1e-6)
    assert a.transient is None and "contradicts" not in a.verdict


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_sizes_whose_squares_are_out_of_range(size):
    a = cpa.analyze_map(lambda x: size * np.cos(x / size), [size])
    assert a.x / size == pytest.approx(0.7390851332)
    assert_right(a, np.sin(0.7390851332151607), 1e-8)


@pytest.mark.parametrize(
    ("q", "x0", "x", "rho"),
    [
        *((np.cos, start, 0.7390851332151607, 0.6736120291832148) for start in (1e9, 1e20, -1e100)),
        (lambda x: np.cos(x) + 1e20 * (x < -5), -10.0, 0.7390851332151607, 0.6736120291832148),
        (lambda x: 0.5 * x + 0.3 * np.sin(x), 1e30, 0, 0.8),
        (lambda x: 0.8 * x, 1e30, 0, 0.8),
        (lambda x: x % 7 / 2 + 1, 1e20, 2, 0.5),
    ],
)
def test_a_far_start_leaves_no_trace_in_the_result(q, x0, x, rho):
    run, a = cpa.accelerate(q, [x0]), cpa.analyze_map(q, [x0])
    assert (run.status, run.x, a.x) == ("converged", pytest.approx([x], abs=1e-9), pytest.approx([x], abs=1e-9))
    assert a.rho == pytest.approx(rho, abs=1e-7)


def test_a_state_that_has_only_shrunk_is_not_converged():
    case = known.sinkhorn(np.random.default_rng(0), 4, 0.3)
    run = cpa.accelerate(case.q, case.x0, max_iter=0)
    run = cpa.accelerate(case.q, replace(run, x=1e-14 * np.arange(1, 5)))
    assert (run.status, case.q(run.x) / run.x) == ("converged", pytest.approx(np.ones(4)))


def test_an_unknown_that_passes_close_by_zero_is_waited_for():
    def q(x):
        """The second unknown shrinks until the first has arrived, and then grows to 1."""
        return np.array([x[0] / 2, x[1] * (1e-30 if x[0] > 0.2 else 1.5 / (1 + x[1] / 2))])

    a = cpa.analyze_map(q, [1.0, 1.0])
    assert (a.x, a.rho) == (pytest.approx([0, 1], abs=1e-9), pytest.approx(2 / 3))
    for method in ("plain", "aa5", "squarem"):
        assert cpa.accelerate(q, [1.0, 1.0], method).x == pytest.approx([0, 1], abs=1e-9)


@pytest.mark.parametrize("family", [known.similar, known.lasso, known.convection])
@pytest.mark.parametrize("count", [1, pytest.param(3, marks=pytest.mark.survey)])
def test_single_precision_gives_fewer_digits_but_true_ones(family, count):
    cases = [known.in_single_precision(family(np.random.default_rng(seed))) for seed in seeds(count)]
    rated = [(a, case) for case in cases if (a := analyzed(case)).rho is not None]
    assert len(rated) >= 0.8 * len(cases)
    for a, case in rated:
        assert_right(a, case.rho, 0.05)


@pytest.mark.parametrize("returned", [np.float64, pytest.param(np.float32, marks=pytest.mark.survey)])
def test_the_floor_in_single_precision(returned):
    rates = np.linspace(0, 0.99, 50, dtype=np.float32)

    def q(x):
        return (rates * x.astype(np.float32) + 1).astype(returned)

    a = cpa.analyze_map(q, np.zeros(50, np.float32))
    assert_right(a, float(rates[-1]), 2e-3)
    assert a.runs["plain"].measured == pytest.approx(0.99, abs=1e-3)
    assert "factor 0.99:" in a.verdict
    assert 1e-7 < a.advice().tol < 1e-4


def test_the_noise_of_an_inner_solver_is_the_floor_unless_a_tolerance_was_asked_for():
    def q(x):
        return np.cos(x) + 1e-8 * np.sin(1e17 * x)

    found, strict = (cpa.accelerate(q, np.linspace(0.5, 1, 5), tol=tol) for tol in (None, 1e-12))
    assert (found.status, strict.status) == ("converged", "stalled")
    assert "floor" in found.note and "floor" in strict.note
