"""A number that its error swamps is not given, and one that a run contradicts is withdrawn wherever it appears."""

import json
import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest

import cpanalysis as cpa
from cpanalysis.engine.rates import Rate
from cpanalysis.engine.spectra import Spectrum
from cpanalysis.report.document import document_of
from cpanalysis.tensor import divergence
from cpsolvers import Als, Relaxed, Sweep
from cptheory import HypothesisError

TENSOR = cpa.gallery.collinear((5, 4, 3), 2, c=0.5)
W = np.array([0.0, 1, 1, 0, 1, 0, 0, 0]).reshape(2, 2, 2)


@dataclass(frozen=True)
class ShortSteps(Sweep):
    def update(self, mode, equations, block):
        return block + (equations.minimizer(block) - block) / 2


@dataclass(frozen=True)
class WrongDerivative(ShortSteps):
    def derivative(self, hessian):
        return Relaxed(Als(), omega=0.9).derivative(hessian)


@pytest.fixture(scope="module")
def true_rho():
    return cpa.analyze(TENSOR, 2, starts=1, base=ShortSteps()).rho


def wrong_analysis():
    return cpa.analyze(TENSOR, 2, starts=1, base=WrongDerivative())


def test_rho_pays_for_no_run_and_heeds_that_of_the_verdict(true_rho):
    a = wrong_analysis()
    predicted = a.rho
    assert a.to_dict(runs=False)["rho"] == predicted < true_rho - 0.05
    assert not a._study.known_runs
    assert "withdrawn" in a.verdict and list(a._study.known_runs) == [a.base]
    assert a.rho == pytest.approx(true_rho, abs=0.01) and a.law.measured
    assert a.rates[a.base].rho is None and a.rate(a.key("saa1"), beta=0.1).rho is None
    with pytest.raises(HypothesisError, match="withdrawn"):
        a.forecast(a.key("aa1"))
    assert pickle.loads(pickle.dumps(a)).rho == a.rho


def test_a_contradicted_rate_appears_nowhere():
    a = wrong_analysis()
    predicted = a.rho
    before = a.to_dict(runs=False)
    fields = a.to_dict()
    assert fields.keys() == before.keys() and fields["rates"].keys() == before["rates"].keys()
    assert fields["runs"][a.base]["contradicts"] and fields["runs"][a.base]["predicted"] is None
    assert not any([fields["spectrum"], fields["gmres_bound"], fields["conjectures"], *fields["forecasts"].values()])
    assert repr(predicted) not in json.dumps(fields) and f"{predicted:.4f}" not in str(a)
    assert "measured" in fields["headline"] and "measured" in document_of(a).figures()[1][1]
    assert fields["advice"]["ranking"] and fields["verdict"] == a.verdict


def test_the_contradicted_rate_of_an_accelerator_goes_alone(monkeypatch):
    true_optimum = Spectrum.accelerated

    def too_hopeful(spectrum, *arguments):
        found = true_optimum(spectrum, *arguments)
        return found._replace(rho=found.rho**3)

    monkeypatch.setattr(Spectrum, "accelerated", too_hopeful)
    a = cpa.analyze_map(lambda x: np.array([0.9, 0.5]) * x + 1, np.zeros(2))
    fields = a.to_dict()
    assert fields["rho"] == pytest.approx(0.9) and not fields["law"]["measured"]
    assert fields["rates"]["saa1"]["rho"] is None and "shows the factor 0.68" in fields["rates"]["saa1"]["note"]
    assert fields["runs"]["aa1"]["predicted"] is None


def test_a_wrong_jacobian_that_passes_the_checks_of_a_map_gives_way_to_the_measured_rate(monkeypatch):
    monkeypatch.setattr("cpanalysis.maps.derivative.GivenDerivative.check_against", lambda *_: None)
    monkeypatch.setattr("cpanalysis.maps.linearized.run_agrees", lambda *_: True)
    a = cpa.analyze_map(lambda x: 0.9 * x + 1, [0.0], jacobian=np.array([[0.5]]))
    fields = a.to_dict()
    assert fields["rho"] == pytest.approx(0.9, abs=0.01) and fields["law"]["measured"]
    assert "contradicts" in fields["verdict"] and not any(rate["rho"] for rate in fields["rates"].values())


@pytest.mark.survey
def test_a_contradicted_power_law_gives_way_to_the_measured_constant(monkeypatch):
    law_run = divergence.Divergence.law_run

    def twice_as_slow(regime):
        run = law_run(regime)
        return replace(run, errors=np.repeat(run.errors, 2))

    monkeypatch.setattr(divergence.Divergence, "law_run", twice_as_slow)
    a = cpa.analyze(W, 2, starts=1)
    constant = a.law.constant
    assert a.limit.milestones
    assert "withdrawn" in a.verdict and f"{constant:.4g}" not in a.verdict
    assert float(a.law.note.split()[-1]) == pytest.approx(2 * constant, rel=0.05)
    assert a.law.constant is None and a.law.groups and not a.limit.milestones
    assert len(cpa.plots.plot_runs(a).lines) == 1


@pytest.mark.parametrize(
    ("rho", "error", "is_given"),
    [(0.5, 0.01, True), (0, 1e-8, True), (0.5, 2, False), (0.01, 0.02, False), (0.9999, 2e-4, False)],
)
def test_a_factor_is_given_only_if_its_error_leaves_its_claims_standing(rho, error, is_given):
    assert (Rate("als", rho).within(error).rho is not None) is is_given


@pytest.mark.parametrize("error", [2.0, 0.04 + 1e-3])
def test_a_rho_that_its_error_swamps_is_not_given(monkeypatch, error):
    a = cpa.analyze(cpa.gallery.random_cp((5, 4, 3), 1, noise=0.01), 1, starts=1)
    monkeypatch.setattr(type(a._fixed_point.regime.iteration.spectrum), "error", property(lambda _: error))
    assert a.rho is None and a.law.kind == "unknown"
    assert "only that it is below" in a.verdict and "superlinear" not in a.verdict
