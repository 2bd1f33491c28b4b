"""Maps as people write them: badly scaled, with kinks and domains, in single precision, on nested states, large."""

import pickle
from collections import namedtuple

import numpy as np
import pytest

import cpanalysis as cpa
import cptheory
import known_maps as known
from cpanalysis.engine.spectra import spectrum
from sampling import seeds


def analyzed(case, **options):
    return cpa.analyze_map(case.q, case.x0, **{"neutral": case.neutral} | options)


def assert_right(a, rho, at_most):
    rate = a.rate("plain")
    assert abs(a.rho - rho) <= rate.error + 1e-14 and rate.error <= at_most  # the known value has its own rounding


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("family", known.SMOOTH)
def test_rho_lies_within_its_error(family, scaled):
    for seed in seeds(3):
        if (case := known.drawn(family, seed, scaled)).rho < 0.9999:
            assert_right(a := cpa.analyze_map(case.q, case.x0), case.rho, 1e-3)
            assert a.neutral == case.neutral, seed


@pytest.mark.parametrize("family", known.KINKED)
def test_the_range_of_real_runs_holds_the_rate_from_x0(family):
    for seed in seeds(2):
        case = known.drawn(family, seed, scaled=seed % 2)
        assert known.outcome(case) == "right", seed


@pytest.mark.parametrize("family", [known.similar, known.lasso, known.convection])
def test_single_precision_gives_fewer_digits_but_true_ones(family):
    cases = [known.in_single_precision(family(np.random.default_rng(seed))) for seed in seeds(3)]
    rated = [(a, case) for case in cases if (a := analyzed(case)).rho is not None]
    assert len(rated) >= 0.8 * len(cases)
    for a, case in rated:
        assert_right(a, case.rho, 0.05)


def test_accelerated_rates_lie_within_their_errors():
    values = np.array([0.96, 0.5, -0.1])
    a = cpa.analyze_map(lambda x: values * np.sin(x - 1) + 1, np.full(3, 0.8))
    for name in ("saa1", "saa2", "sngmres1"):
        rate = a.rates[name]
        assert abs(rate.rho - cptheory.spectral_radius(values, name, rate.beta)) <= rate.error < 5e-3


def test_a_lasso_whose_threshold_is_close():
    case = known.lasso(np.random.default_rng(0), (60, 120))
    a = analyzed(case)
    assert_right(a, case.rho, 1e-6)
    assert a.runs["plain"].measured == pytest.approx(case.rho, abs=2e-3)


@pytest.mark.parametrize("width", [1e-3, 1e-7, 1e-11])
def test_a_narrow_dead_zone_is_seen(width):
    a = cpa.analyze_map(lambda x: 0.5 * x + 0.4 * (x - np.clip(x, -width, width)), [1.0])
    assert_right(a, 0.5, 1e-6)


def test_a_kink_at_the_fixed_point_leaves_x_and_a_measured_rate():
    a = cpa.analyze_map(lambda x: np.abs(x - 1) / 2 + 1, [0.5])
    assert (a.x, a.point, a.rho, dict(a.rates)) == (
        pytest.approx([1]),
        "undetermined",
        pytest.approx(0.5, abs=1e-4),
        {},
    )
    assert "not smooth" in str(a)


def test_sinkhorn_is_degenerate_only_if_its_scale_is_denied():
    case = known.sinkhorn(np.random.default_rng(1), 30)
    assert analyzed(case, neutral=0).point == "degenerate"
    for neutral in (None, 1, lambda v: v):
        assert_right(analyzed(case, neutral=neutral), case.rho, 1e-6)


@pytest.mark.parametrize("s", [1, 1e6, 1e12, 1e40])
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


def test_convection_gets_its_rate_and_the_length_of_its_transient():
    a = analyzed(known.tridiagonal(200, 0.9, 0.0, 0.1))
    assert_right(a, 0.6 * np.cos(np.pi / 201), 1e-8)
    assert a.transient.iterations > 5 * a.transient.asymptotic_iterations


def test_convection_in_a_rotated_basis_gets_no_number():
    case, basis = known.tridiagonal(100, 0.9, 0.0, 0.1), np.linalg.qr(np.random.default_rng(0).random((100, 100)))[0]
    a = cpa.analyze_map(lambda x: basis @ case.q(basis.T @ x), case.x0)
    assert (a.point, a.rho) == ("undetermined", None)
    assert "ill-conditioned" in a.verdict and "12 digits take" in a.verdict


def test_a_transient_is_reported_with_its_length():
    matrix = (np.eye(200) + np.eye(200, k=-1)) / 2
    a = cpa.analyze_map(lambda x: matrix @ x + 1, np.zeros(200))
    steps = a.transient.iterations
    errors = [np.linalg.norm(np.linalg.matrix_power(matrix, k) @ a.x) for k in (0, steps - 5, steps + 5)]
    assert errors[2] < 1e-12 * errors[0] < errors[1]
    assert (a.rho, steps) == (pytest.approx(0.5), pytest.approx(534, rel=0.01))
    assert f"a transient comes first: 12 digits take {steps} iterations, not 40" in a.verdict
    assert cpa.analyze_spectrum(matrix).transient.iterations == pytest.approx(534, rel=0.03)
    assert cpa.analyze_spectrum(matrix + matrix.T - np.eye(200) * 1.1).transient is None


def test_a_run_that_belies_its_prediction_is_named_in_the_verdict():
    a = cpa.analyze_map(lambda x: 0.5 * x + 0.45 * (x - np.clip(x, -1e-13, 1e-13)), [1.0])
    assert (a.rho, a.runs["plain"].measured) == pytest.approx((0.5, 0.95), abs=0.02)
    assert "contradict" in a.verdict


def test_tightly_clustered_eigenvalues(monkeypatch):
    case = known.tridiagonal(700, 0.35, 0.2, 0.35)
    assert_right(analyzed(case), case.rho, 1e-9)
    monkeypatch.setattr(spectrum, "FALLBACK_UP_TO", 0)
    monkeypatch.setattr(spectrum, "_MAX_PRODUCTS", 200)
    assert_right(analyzed(case), case.rho, 5e-3)


def test_rho_of_a_large_map_takes_few_evaluations():
    case, calls = known.random_surfer(50_000), []
    a = cpa.analyze_map(lambda x: calls.append(0) or case.q(x), case.x0)
    assert_right(a, 0.85, 1e-6)
    assert len(calls) < 1000


def test_neutral_directions_of_a_large_map_may_be_counted():
    rates = np.r_[1, 1, 0.9, np.linspace(0, 0.5, 2100)]
    assert_right(cpa.analyze_map(lambda x: rates * x + (rates < 1), np.ones(2103), neutral=2), 0.9, 1e-7)


def test_x_survives_a_part_that_fails():
    for options, message in (({"jacobian": [[0.5]]}, "disagrees"), ({"neutral": lambda x: x}, "not neutral")):
        a = cpa.analyze_map(np.cos, [1.0], **options)
        with pytest.raises(ValueError, match=message):
            _ = a.rho
        assert a.x == pytest.approx(0.7390851332)


def test_nothing_is_computed_before_it_is_asked_for():
    calls = []
    a = cpa.analyze_map(np.cos, [1.0], jvp=lambda x, v: calls.append(0) or -np.sin(x) * v)
    assert not calls
    assert a.rho == pytest.approx(np.sin(0.7390851332)) and calls


def test_a_map_that_raises_outside_its_domain_prints():
    case = known.on_the_edge(np.random.default_rng(0))
    a = analyzed(case)
    assert a.runs["plain"].measured == pytest.approx(case.rho, abs=0.01)
    assert "converges" in str(a)
    with pytest.raises(ValueError, match="a negative amount"):
        cpa.analyze_map(case.q, -case.x0)


@pytest.mark.parametrize("returned", [np.float32, np.float64])
def test_the_floor_in_single_precision(returned):
    rates = np.linspace(0, 0.99, 50, dtype=np.float32)

    def q(x):
        return (rates * x.astype(np.float32) + 1).astype(returned)

    a = cpa.analyze_map(q, np.zeros(50, np.float32))
    assert_right(a, float(rates[-1]), 2e-3)
    assert a.runs["plain"].measured == pytest.approx(0.99, abs=1e-3)
    assert "factor 0.99:" in a.verdict
    assert 1e-7 < a.advice().tol < 1e-4


State = namedtuple("State", "scale table")


@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (lambda a, b: (a, b), tuple),
        (State, lambda state: (state.scale, state.table)),
        (lambda a, b: {"b": [b, 0.0], "a": a}, lambda state: (state["a"], state["b"][0])),
    ],
)
def test_nested_states(pack, unpack):
    def q(state):
        a, b = unpack(state)
        return pack(0.9 * a + 1e8, 0.5j * b + 1e-17 * a)

    x0 = pack(1.0, np.zeros((2, 3), complex))
    a = cpa.analyze_map(q, x0)
    assert_right(a, 0.9, 1e-8)
    for x in (a.x, cpa.accelerate(q, x0).x):
        assert type(x) is type(x0)
        np.testing.assert_allclose(unpack(x)[1], np.full((2, 3), 1e-8 / (1 - 0.5j)), rtol=1e-9)


def test_a_nested_state_with_its_derivative_and_neutral_direction():
    def q(state):
        return {"kept": state["kept"], "rest": 0.7 * state["rest"]}

    x0, along = {"kept": np.ones(1), "rest": np.ones(2)}, {"kept": np.ones(1), "rest": np.zeros(2)}
    for given in ({"jvp": lambda _, v: q(v)}, {"jacobian": np.diag([1, 0.7, 0.7])}):
        assert cpa.analyze_map(q, x0, neutral=along, **given).rho == pytest.approx(0.7)
    with pytest.raises(ValueError, match=r"parts \['kept', 'rest'\], but q\(x\) has the parts \['kept'\]"):
        cpa.analyze_map(lambda state: {"kept": state["kept"]}, x0)


def test_analyses_can_be_pickled_at_any_stage():
    for a in (cpa.analyze_map(np.cos, [1.0]), cpa.analyze_spectrum(np.diag([0.5, 0.2]))):
        fresh = pickle.loads(pickle.dumps(a))
        _ = a.rates["saa1"], a.field_of_values["euclidean"], a.runs.get("plain"), a.verdict
        for copy in (fresh, pickle.loads(pickle.dumps(a))):
            assert (copy.rates["saa1"], copy.verdict) == (a.rates["saa1"], a.verdict)
            assert copy.field_of_values["euclidean"].rho == a.field_of_values["euclidean"].rho


@pytest.mark.parametrize("source", [np.eye(1, 150)[0], np.exp(-(np.arange(150.0) ** 2) / 20)])
def test_a_solution_with_a_tail_that_decays_to_nothing(source):
    a = cpa.analyze_map(lambda x: np.convolve(x, [0.2, 0.1, 0.2], "same") + source, np.zeros(150))
    assert_right(a, 0.1 + 0.4 * np.cos(np.pi / 151), 1e-6)
    assert a.transient is None and "contradicts" not in a.verdict


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_sizes_whose_squares_are_out_of_range(size):
    a = cpa.analyze_map(lambda x: size * np.cos(x / size), [size])
    assert a.x / size == pytest.approx(0.7390851332)
    assert_right(a, np.sin(0.7390851332151607), 1e-8)


def test_a_given_jacobian_that_is_slightly_off_has_that_error():
    assert_right(cpa.analyze_map(lambda x: 0.9 * x + 1, [0.0], jacobian=[[0.90001]]), 0.9, 1e-3)


def test_a_given_jacobian_serves_at_a_kink():
    assert_right(cpa.analyze_map(lambda x: np.maximum(x - 1, 0) / 2 + 1, [2.0], jacobian=[[0.5]]), 0.5, 1e-9)
