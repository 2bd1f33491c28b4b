"""States as people have them, the common mistakes in wrapping a step, and the arguments of `analyze_map`."""

import doctest
import json
import time
from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np
import pytest

import cpanalysis as cpa

approx = pytest.approx


@pytest.fixture(scope="module")
def tensor():
    rng = np.random.default_rng(0)
    factors = [1 + rng.standard_normal((size, 2)) for size in (6, 5, 4)]
    return np.einsum("ir,jr,kr->ijk", *factors) + rng.standard_normal((6, 5, 4)) / 10


@dataclass(frozen=True)
class Fit:
    factors: list
    weights: np.ndarray | None = None
    rank: int = 2
    name: str = "als"


@pytest.mark.parametrize("form", ["tensorly", "open weights", "no weights", "dataclass", "pyttb"])
def test_a_model_reaches_q_in_its_own_type(form, tensor):
    import pyttb
    from tensorly.decomposition import parafac

    def sweep(model):
        return parafac(tensor, 2, n_iter_max=1, init=model, tol=0)

    start = parafac(tensor, 2, n_iter_max=5, random_state=0)
    q, x0 = {
        "tensorly": (sweep, start),
        "open weights": (sweep, (None, start.factors)),
        "no weights": (lambda s: (s[0], sweep(s).factors), (None, start.factors)),
        "dataclass": (lambda s: replace(s, factors=sweep((s.weights, s.factors)).factors), Fit(start.factors)),
        "pyttb": (lambda s: pyttb.ktensor(sweep((s.weights, s.factor_matrices)).factors), pyttb.ktensor(start.factors)),
    }[form]
    seen = set()
    a = cpa.analyze_map(lambda state: seen.add(type(state)) or q(state), x0)
    assert (a.rho, a.neutral, seen | {type(a.x)}) == (approx(0.934770, abs=1e-6), 4, {type(x0)})


def test_parafac2_whose_inner_solver_stops_erratically():
    from tensorly.decomposition import parafac2

    rng = np.random.default_rng(1)
    weights = 0.2 + rng.random((4, 2)) * [[1, 0.1], [0.1, 1], [1, 1], [1, 0.5]]
    loadings, slices = rng.standard_normal((4, 2)), []
    for row in weights:
        basis = np.linalg.qr(rng.standard_normal((5, 2)))[0] @ [[1, 0.2], [0, 1]]
        slices.append(basis * row @ loadings.T + rng.standard_normal((5, 4)) / 50)
    model = parafac2(slices, 2, n_iter_max=5, random_state=0, linesearch=False)

    def q(factors):
        return parafac2(slices, 2, 1, (None, factors, model.projections), tol=0, linesearch=False).factors

    run = cpa.accelerate(q, model.factors)
    a = cpa.analyze_map(q, run)
    assert (run.repelling, a.rho, a.neutral) == (False, approx(0.950, abs=5e-4), 5)


def test_a_list_is_stacked_unless_q_needs_it_as_a_list():
    seen, x0 = set(), [np.zeros(3), np.zeros(3)]
    assert cpa.analyze_map(lambda f: seen.add(type(f)) or 0.9 * f + 1, x0).rho == approx(0.9)
    assert seen == {np.ndarray}
    a = cpa.analyze_map(lambda f: f[1:] + [0.9 * f[0] + 1], x0)  # noqa: RUF005
    assert (a.rho, type(a.x)) == (approx(0.9**0.5), list)


@pytest.mark.parametrize(
    ("q", "x0", "message"),
    [
        (lambda x: (np.cos(x), {"steps": 1}), np.ones(2), r"returns 2 values.*q\(x\)\[0\]"),
        (lambda x: (0.1, np.cos(x), 3), np.ones(2), r"returns 3 values.*q\(x\)\[1\]"),
        (lambda s: (s, 0.1), (np.ones(2), np.ones(3)), "returns 2 values"),
        (lambda x: None, np.ones(2), "not None"),
        (lambda s: replace(s, rank=s.rank + 1), Fit([np.ones(2)]), "x0.rank.*counter"),
        (lambda s: s, (None, "text"), "array of numbers"),
    ],
)
def test_a_wrong_state_is_named(q, x0, message):
    for function in (cpa.analyze_map, cpa.accelerate):
        with pytest.raises(ValueError, match=message):
            function(q, x0)


def test_hidden_state_is_named_at_once():
    inner = [np.zeros(2)]

    def q(x):
        inner.append((inner[-1] + np.cos(x)) / 2)
        return inner[-1]

    with pytest.raises(ValueError, match="hidden state"):
        cpa.analyze_map(q, np.ones(2))
    assert len(inner) < 10
    run = cpa.accelerate(q, np.ones(2), "plain")
    assert run.x == approx([0.7390851332] * 2) and "hidden state" in run.notes[0]


def test_a_run_stands_for_its_start():
    def q(x):
        return 0.5 * x + (0.3 * np.exp(x) - 0.3)

    begun = cpa.accelerate(q, [0.1], max_iter=2)
    run = cpa.accelerate(q, begun)
    assert (begun.status, run.status, run.x0) == ("max_iter", "converged", approx([0.1]))
    assert cpa.analyze_map(q, run).rho == approx(0.8, abs=1e-7)


def test_a_run_has_notes_and_a_dict():
    run = cpa.accelerate(lambda x: 2 * x + 1, [1.0], "aa2")
    fields = json.loads(json.dumps(run.to_dict(), allow_nan=False))
    assert (fields["method"], fields["repelling"], fields["notes"]) == ("aa2", True, [run.note])
    assert len(fields["history"]["gradient_norm"]) == fields["iterations"] + 1


def test_a_loose_tolerance_shows_in_the_error():
    a = cpa.analyze_map(np.cos, [1.0], tol=1e-4)
    assert 1e-8 < a.residual <= 1e-4 and abs(a.rho - 0.6736120291832148) <= a.rate("plain").error


def test_the_search_has_a_time_limit():
    with pytest.raises(ValueError, match="raise max_time"):
        cpa.analyze_map(lambda x: time.sleep(0.002) or np.cos(x), [1.0], max_time=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"tol": 0}, "tol"), ({"max_time": -1}, "max_time"), ({"objective": 3}, "function"), ({"gradient": abs}, "too")],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        cpa.analyze_map(np.cos, [1.0], **options)


HESSIAN = np.array([[4.0, 1.9, 0.5], [1.9, 1.0, 0.3], [0.5, 0.3, 2.0]])


def gauss_seidel(x):
    return x - np.linalg.solve(np.tril(HESSIAN), gradient(x))


def energy(x):
    return (x - 1) @ gradient(x) / 2


def gradient(x):
    return HESSIAN @ (x - 1)


@pytest.mark.parametrize("given", [None, gradient])
def test_with_an_objective_ngmres_and_nesterov_use_its_gradient(given):
    x0, options = np.array([2.0, 3.0, 1.5]), {"objective": energy, "gradient": given, "tol": 0}
    x1 = gauss_seidel(x0)
    change = gradient(x1) - gradient(x0)
    weight = -gradient(x1) @ change / (change @ change)  # the least-squares problem (1.9) of De Sterck and He
    run = cpa.accelerate(gauss_seidel, x0, "ngmres1", max_iter=1, safeguard=False, **options)
    assert run.x == approx(x1 + weight * (x1 - x0))
    ratio = np.linalg.norm(gradient(x1)) / np.linalg.norm(gradient(x0))  # the weight of Mitchell et al.
    run = cpa.accelerate(gauss_seidel, x0, "nesterov-rn", max_iter=2, **options)
    assert run.history.objective[-1] == approx(energy(gauss_seidel(x1 + ratio * (x1 - x0))))


def test_an_analysis_runs_and_forecasts_them_on_the_gradient():
    a, bare = (cpa.analyze_map(gauss_seidel, np.zeros(3), objective=f) for f in (energy, None))
    assert a.rho == approx(bare.rho)
    assert (a.runs["ngmres20"].options, bare.runs["ngmres20"].options) == ({}, {"safeguard": False})
    assert a.runs["ngmres20"].iterations_for() == approx(a.forecast("ngmres20", starts=5).median, abs=1)
    starts = a._iteration.linear_starts(np.eye(3))
    assert np.array([start.gradient / start.x.max() for start in starts]) == approx(HESSIAN, abs=1e-5)


def test_at_a_constrained_minimum_the_residual_takes_the_place_of_the_gradient():
    def q(x):
        return np.maximum(x - gradient(x) / 6, [2, 0, 0])

    run = cpa.accelerate(q, np.full(3, 3.0), "ngmres5", objective=energy)
    assert run.status == "converged" and run.evaluations < cpa.accelerate(q, np.full(3, 3.0), "plain").evaluations
    assert cpa.analyze_map(q, run, objective=energy).runs["ngmres20"].options == {"safeguard": False}


@pytest.mark.parametrize("module", ["analysis.maps", "analysis.spectral", "maps.accelerate"])
def test_the_examples_in_the_docstrings(module):
    failed, tried = doctest.testmod(import_module(f"cpanalysis.{module}"))
    assert tried and not failed
