"""What a method knows of itself, and what a new method or sweep gets without another edit."""

from dataclasses import dataclass

import numpy as np
import pytest

import cpanalysis as cpa
import reference
from cpsolvers import Als, Anderson, BaseMap, EmAls, Hals, Her, Method, Relaxed, Sweep, names
from cpsolvers.auto import Compressed
from cpsolvers.base.linear_map import LinearStep
from cpsolvers.engine import FAMILIES, Hessian, coefficient_names, in_words, make_method, method_on

TENSOR = cpa.gallery.collinear((6, 5, 4), 2, 0.7)


@pytest.mark.parametrize("name", [name for family in FAMILIES for name in family.examples])
def test_a_method_spells_a_name_that_makes_it_again(name):
    method = make_method(name)
    assert make_method(str(method)) == method
    assert str(method) == name or name in ("nesterov-gd",)
    assert method.words != type(method).__name__


class Backward(Als):
    def modes(self, problem):
        return problem.moving_modes[::-1]


class BackwardEm(EmAls):
    modes = Backward.modes


def test_other_methods_are_told_apart():
    assert str(Anderson(Hals(cycles=2), 5, safeguard=False)) == "aa5-hals(cycles=2, safeguard=False)"
    assert str(Anderson(Backward(), 5)) == "aa5-Backward"
    assert str(Backward()) == "Backward()" and Backward().title == "The sweep Backward"
    assert "Backward" in str(Compressed(Backward()))
    assert make_method("saa2-Backward", Backward()).base == Backward()


@pytest.mark.parametrize(
    ("name", "base", "words"),
    [
        ("aa10-als", "als", "Anderson, window 10"),
        ("saa1-sd", "als", "stationary Anderson, window 1, on steepest descent"),
        ("ngmresinf", "plain", "NGMRES, unlimited window"),
        ("plain", "plain", "the plain iteration"),
        ("sor-Backward", "Backward", "over-relaxation"),
        ("mine", "als", "mine"),
    ],
)
def test_words(name, base, words):
    assert in_words(name, base) == words


def test_what_the_analysis_asks_of_a_method():
    assert [coefficient_names(name) for name in ("saa1-sd", "sor-als", "als")] == [("alpha", "beta"), ("omega",), ()]
    compared = {"aa10-als": "saa1", "ngmres1-als": "sngmres1", "nesterov-als": "saa1", "saa1-als": None, "als": None}
    assert {name: make_method(name).reference for name in compared} == compared
    crowded = {"saa2-als": False, "sngmres0-als": True, "sor-als": True, "sher-als": True, "her-als": False}
    assert {name: make_method(name).needs_whole_spectrum for name in crowded} == crowded
    assert make_method("aa1-als").studied_options(has_objective=True) == {"safeguard": False}
    assert make_method("ngmres1-als").studied_options(has_objective=True) == {}
    assert make_method("ngmres1-als").studied_options(has_objective=False) == {"safeguard": False}


@pytest.mark.parametrize("method", ["als", "lbfgs-LinearStep", "sor-als", Als(), Her(), Relaxed()], ids=str)
def test_only_an_accelerator_that_needs_no_objective_goes_on_a_general_map(method):
    with pytest.raises(ValueError, match="does not apply to a general map"):
        method_on(LinearStep(), method)


@dataclass(frozen=True)
class Leaping(Method):
    """Every second step is stretched."""

    base: BaseMap
    stretch: float = 1.5

    @property
    def name(self):
        return f"leap{self.base.suffix}"

    def iterates(self, start):
        point = start
        while True:
            plain = self.base(point)
            yield plain
            point = self.base(plain).extrapolated(plain, self.stretch - 1)
            yield point


@pytest.fixture
def registered():
    names.register("leap-BASE", "leap-BASE", Leaping, "every second step stretched", "leap-als")
    yield
    FAMILIES.pop()


@pytest.mark.parametrize("by_name", [True, False])
def test_a_new_accelerator_goes_wherever_the_others_do(registered, by_name):
    method = "leap-als" if by_name else Leaping(Als())
    run = cpa.fit(TENSOR, 2, method)
    assert (run.method, run.status) == ("leap-als", "converged")
    assert cpa.compare(TENSOR, 2, [method], starts=1).methods == ["leap-als"]
    analysis = cpa.analyze(TENSOR, run)
    assert analysis.forecast(method, starts=3).median < analysis.forecast(method, starts=3, stretch=1).median
    assert cpa.accelerate(lambda x: 0.9 * x + 1, [0.0], "leap" if by_name else method).x == pytest.approx(10)
    assert in_words(method) == "every second step stretched"


@pytest.mark.parametrize(
    "method",
    [Backward(), Relaxed(Backward()), Her(Backward(), 0.3, adaptive=False), Relaxed(BackwardEm())],
    ids=str,
)
def test_a_sweep_in_another_order_has_its_own_step_and_derivative(method):
    tensor = reference.with_holes(TENSOR, 0.1)
    best = cpa.analyze(tensor, 2, starts=1)._point

    def step(x):
        return next(method.iterates(best.at(x))).x

    jacobian = method.derivative(Hessian(best))(np.eye(len(best.x))).T
    np.testing.assert_allclose(jacobian, reference.differences(step, best.x), atol=1e-6)

    # It is the usual order on the tensor whose modes are reversed.
    usual = make_method(method.name.replace("BackwardEm", "emals").replace("Backward", "als"), **method.coefficients)
    start = [np.random.default_rng(size).random((size, 2)) for size in TENSOR.shape]
    own = cpa.fit(tensor, 2, method, start, max_iter=4).history.objective
    np.testing.assert_allclose(own, cpa.fit(tensor.T, 2, usual, start[::-1], max_iter=4).history.objective, rtol=1e-9)


class OwnStep(Als):
    def __call__(self, point):
        return point.sweep(self.update, modes=(1, 0, 2))


@pytest.mark.parametrize("method", [Relaxed, Her])
def test_a_sweep_whose_step_is_not_its_block_rule_cannot_be_reached_into(method):
    with pytest.raises(ValueError, match="OwnStep overrides __call__"):
        method(OwnStep())


def test_a_sweep_must_take_each_mode_once():
    class Forgetful(Sweep):
        update = Als.update

        def modes(self, problem):
            return (1, 0)

    with pytest.raises(ValueError, match=r"each of the modes \[0, 1, 2\] once"):
        cpa.fit(TENSOR, 2, Forgetful())
