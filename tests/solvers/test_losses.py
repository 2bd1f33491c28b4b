"""A loss is all in one class: a new one needs only its words, its value, its slope and its curvature."""

import numpy as np
import pytest
from scipy.sparse import coo_array

import cpanalysis as cpa
import reference
from cpsolvers.engine import LOSSES, Constraints, Hessian, Problem, Structure, as_data, loss_named
from cpsolvers.losses.entrywise import EntrywiseLoss


class LogCosh(EntrywiseLoss):
    name = "logcosh"
    title = "log-cosh loss"
    summary = "for data with outliers"

    def value(self, model, seen):
        return np.logaddexp(model - seen, seen - model) - np.log(2)

    def slope(self, model, seen):
        return np.tanh(model - seen)

    def curvature(self, model, seen):
        return 1 - np.tanh(model - seen) ** 2


class EntrywiseSquares(EntrywiseLoss):
    name = "entrywise"
    title = "entrywise squared loss"
    summary = "for comparison"
    value = LOSSES["squares"].value
    slope = LOSSES["squares"].slope
    curvature = LOSSES["squares"].curvature


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(LOSSES, "logcosh", LogCosh())
    monkeypatch.setitem(LOSSES, "entrywise", EntrywiseSquares())


RNG = np.random.default_rng(0)
SHAPE = (7, 6, 5)
CLEAN = 8 * reference.full([RNG.random((size, 2)) ** 2 for size in SHAPE])
NOISY = CLEAN + 0.05 * RNG.standard_normal(SHAPE)
SPOILED = NOISY + 6 * (RNG.random(SHAPE) < 0.04)
COUNTS = RNG.poisson(3 * CLEAN).astype(float)
WEIGHTS = (0.2 + RNG.random(SHAPE)) * (RNG.random(SHAPE) < 0.9)


@pytest.mark.parametrize("name", ["squares", "poisson", "logcosh"])
def test_slope_and_curvature_are_the_derivatives_of_the_value(name):
    loss, model, step = loss_named(name), CLEAN + 0.5, 1e-6
    for function, derivative in ((loss.value, loss.slope), (loss.slope, loss.curvature)):
        difference = (function(model + step, COUNTS) - function(model - step, COUNTS)) / (2 * step)
        np.testing.assert_allclose(derivative(model, COUNTS), difference, atol=1e-7)
    np.testing.assert_allclose(loss.value(COUNTS, COUNTS), 0, atol=1e-15)


@pytest.mark.parametrize(("name", "ridge"), [("squares", 0), ("poisson", 0), ("logcosh", 0), ("logcosh", 0.01)])
def test_f_and_its_derivatives_are_those_of_the_entrywise_loss(name, ridge):
    loss, rng = loss_named(name), np.random.default_rng(1)
    data = as_data(COUNTS, weights=WEIGHTS, loss=name)
    problem = Problem(data, Structure.of(SHAPE, 2, False), Constraints(ridge=ridge))
    point = problem.point([0.1 + 0.3 * rng.random((2, size)) for size in SHAPE])
    model = data.scale * reference.full([factor.T for factor in point.factors])
    total = np.sum(WEIGHTS * loss.value(model, COUNTS))
    assert point.misfit == pytest.approx(total / np.sum(WEIGHTS * loss.size(COUNTS)))
    assert data.deviance(point.misfit) == (None if loss.is_least_squares else pytest.approx(2 * total))
    slopes = reference.differences(lambda x: np.array([point.at(x).f]), point.x)
    np.testing.assert_allclose(point.gradient, slopes.ravel(), atol=1e-8)
    curvatures = reference.differences(lambda x: point.at(x).gradient, point.x)
    np.testing.assert_allclose(Hessian(point).dense(), curvatures, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"ridge": 1e-3}, {"weights": WEIGHTS}], ids=list)
def test_squares_given_entrywise_have_the_sweep_and_the_rate_of_least_squares(options):
    start = cpa.fit(NOISY, 2, "als", "svd", max_iter=2, **options).factors
    losses = ("squares", "entrywise")
    own, general = (cpa.fit(NOISY, 2, "als", start, max_iter=3, loss=loss, **options) for loss in losses)
    np.testing.assert_allclose(general.history.objective, own.history.objective, rtol=1e-9)
    own, general = (cpa.analyze(NOISY, start, starts=1, loss=loss, **options) for loss in losses)
    assert general.rho == pytest.approx(own.rho, abs=1e-8)
    for kind in ("sandwich", "classical"):
        np.testing.assert_allclose(general.standard_errors(kind)[0], own.standard_errors(kind)[0], atol=1e-9)


def test_a_new_loss_is_fitted_analyzed_and_reported():
    analysis = cpa.analyze(SPOILED, 2, loss="logcosh", starts=2)
    errors = [np.linalg.norm(run.model.full() - CLEAN) for run in (analysis.run, cpa.fit(SPOILED, 2))]
    assert errors[0] < errors[1] / 3
    assert analysis.run.deviance == pytest.approx(2 * LogCosh().value(analysis.run.model.full(), SPOILED).sum())
    assert analysis.runs["als"].measured == pytest.approx(analysis.rho, abs=1e-3)
    assert analysis.to_dict()["fit"]["loss"] == "logcosh"
    assert "log-cosh loss" in " ".join(str(analysis).split())


@pytest.mark.parametrize(
    ("tensor", "loss", "method", "message"),
    [
        (NOISY, "absolute", "als", "loss must be 'squares' or 'poisson'"),
        (coo_array(NOISY), "logcosh", "als", "sparse tensor cannot take the log-cosh loss"),
        (1j * NOISY, "logcosh", "als", "complex data cannot take the log-cosh loss"),
        (1e200 * NOISY, "logcosh", "als", "rescale"),
        (COUNTS, "logcosh", "mu", "cannot take the log-cosh loss; use auto, als or an accelerator"),
        (COUNTS, "poisson", "hals", "cannot take the Poisson loss; use auto, als, mu or an accelerator"),
    ],
)
def test_what_a_loss_cannot_take_is_refused_in_its_own_words(tensor, loss, method, message):
    with pytest.raises(ValueError, match=message):
        cpa.fit(tensor, 2, method, loss=loss)
