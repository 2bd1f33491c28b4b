"""The rates at a kink, against reference values and real runs."""

import json

import numpy as np
import pytest

import cpanalysis as cpa
import reference


def sparse_factors(seed):
    rng = np.random.default_rng(seed)
    return [rng.random((length, 3)) * (rng.random((length, 3)) > 0.25) for length in (6, 5, 4)]


@pytest.mark.parametrize(("seed", "low", "high"), [(115, 0.8870, 0.8870), (36, 0.7020, 0.9643)])
def test_the_rates_at_a_kink(seed, low, high):
    a = cpa.analyze(reference.full(sparse_factors(seed)), sparse_factors(seed), nonnegative=True)
    assert (a.point, a.law.kind, a.law.rho_range) == ("kink", "linear", pytest.approx((low, high), abs=1e-4))
    assert a.rho == (pytest.approx(high, abs=1e-4) if low == high else None)
    assert a.rates["als"].rho == pytest.approx(high, abs=1e-4)
    assert a.runs["als"].measured == pytest.approx(high, abs=1e-3)
    assert a.measure("als").measured == pytest.approx(high, abs=1e-3)
    assert a.measure("saa1-als").measured is None
    assert a.rate("saa1-als").rho is None and "nonnegative=True" in a._fresh_advice()
    json.dumps(a.to_dict(), allow_nan=False)


def test_another_sweep_at_a_kink_has_its_own_rate(monkeypatch):
    monkeypatch.setattr("cpanalysis.tensor.kink.KINK_BUDGET", 0)  # the fewest sides will do
    factors = sparse_factors(115)
    own, beside = (cpa.analyze(reference.full(factors), factors, nonnegative=True, base=b) for b in ("hals", "als"))
    rho = own.law.rho_range[1]
    assert rho > 0.89 and own.runs["hals"].measured == pytest.approx(rho, abs=1e-3)
    run = beside.measure("hals")
    assert (run.predicted, run.measured) == (pytest.approx(rho, abs=1e-6), pytest.approx(rho, abs=1e-3))


def test_a_sweep_that_is_not_piecewise_linear_has_no_rate_at_a_kink():
    a = cpa.analyze(reference.full(sparse_factors(36)), sparse_factors(36), nonnegative=True, base="mu", starts=1)
    assert (a.point, a.law.kind, dict(a.rates)) == ("kink", "unknown", {})
    assert "not piecewise linear" in a.verdict


@pytest.mark.survey
def test_the_kink_of_a_knowledge_graph_does_not_depend_on_the_seed(samples):
    tensor = cpa.load(samples / "multiway" / "umls.tns")
    for seed in (0, 1):
        a = cpa.analyze(tensor, 8, nonnegative=True, seed=seed, starts=4)
        assert (a.relative_error, a.point) == (pytest.approx(0.69734676), "kink")
        assert a.rho == pytest.approx(0.85405, abs=1e-5)
