"""States as people have them, and iterations that settle only up to a sign."""

from collections import namedtuple
from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.linalg import norm

import cpanalysis as cpa
from known_maps import assert_right


@pytest.fixture(scope="module")
def tensor():
    rng = np.random.default_rng(0)
    factors = [1 + rng.standard_normal((size, 2)) for size in (6, 5, 4)]
    return np.einsum("ir,jr,kr->ijk", *factors) + rng.standard_normal((6, 5, 4)) / 10


@pytest.fixture(scope="module")
def start(tensor):
    from tensorly.decomposition import parafac

    return parafac(tensor, 2, n_iter_max=5, random_state=0)


@dataclass(frozen=True)
class Fit:
    factors: list
    weights: np.ndarray | None = None
    rank: int = 2
    name: str = "als"


@pytest.mark.parametrize("form", ["tensorly", "open weights", "no weights", "dataclass", "pyttb"])
def test_a_model_reaches_q_in_its_own_type(form, tensor, start):
    import pyttb
    from tensorly.decomposition import parafac

    def sweep(model):
        return parafac(tensor, 2, n_iter_max=1, init=model, tol=0)

    q, x0 = {
        "tensorly": (sweep, start),
        "open weights": (sweep, (None, start.factors)),
        "no weights": (lambda s: (s[0], sweep(s).factors), (None, start.factors)),
        "dataclass": (lambda s: replace(s, factors=sweep((s.weights, s.factors)).factors), Fit(start.factors)),
        "pyttb": (lambda s: pyttb.ktensor(sweep((s.weights, s.factor_matrices)).factors), pyttb.ktensor(start.factors)),
    }[form]
    seen = set()
    a = cpa.analyze_map(lambda state: seen.add(type(state)) or q(state), x0)
    assert (a.rho, a.neutral, seen | {type(a.x)}) == (pytest.approx(0.934770, abs=1e-6), 4, {type(x0)})


def test_a_list_is_stacked_unless_q_needs_it_as_a_list():
    seen, x0 = set(), [np.zeros(3), np.zeros(3)]
    assert cpa.analyze_map(lambda f: seen.add(type(f)) or 0.9 * f + 1, x0).rho == pytest.approx(0.9)
    assert seen == {np.ndarray}
    a = cpa.analyze_map(lambda f: f[1:] + [0.9 * f[0] + 1], x0)  # noqa: RUF005
    assert (a.rho, type(a.x)) == (pytest.approx(0.9**0.5), list)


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


def test_complex_maps_and_maps_that_work_in_place():
    def q(z):
        z *= 0.9j
        z += 1
        return z

    for method in ("plain", "aa2", "nesterov"):
        assert cpa.accelerate(q, np.zeros(2, complex), method).x == pytest.approx(1 / (1 - 0.9j))


def test_a_map_of_complex_matrices_that_is_not_complex_differentiable():
    a = cpa.analyze_map(lambda z: 0.5 * z + 0.3 * z.conj() + 1j, np.zeros((2, 2), complex))
    assert a.x.shape == (2, 2)
    assert np.unique(a.eigenvalues.real.round(8)) == pytest.approx([0.2, 0.8])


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


@pytest.mark.parametrize(("leading", "neutral"), [(-1, 0), (np.exp(1j), 1)])
def test_the_power_method_settles_up_to_a_sign_or_a_phase(leading, neutral):
    values = np.array([leading, 0.95, 0.5])

    def q(x):
        return values * x / norm(values * x)

    a, run = cpa.analyze_map(q, np.ones_like(values)), cpa.accelerate(q, np.ones_like(values))
    assert (a.rho, a.neutral, run.status, run.repelling) == (pytest.approx(0.95), neutral, "converged", False)
    assert "up to a sign" in a.verdict and "up to a sign" in run.note
    np.testing.assert_allclose(np.abs([a.x, run.x]), [[1, 0, 0]] * 2, atol=1e-9)


def test_an_overshoot_into_a_cycle_is_no_change_of_sign():
    run = cpa.accelerate(lambda x: x - 3 * np.arctan(x), [1.0, 2.0])
    assert (run.x, run.repelling) == (pytest.approx([0, 0], abs=1e-10), True)
