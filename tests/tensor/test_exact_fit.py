"""The analysis of a model without its tensor."""

import numpy as np
import pytest

import cpanalysis as cpa
import reference
from cpsolvers.engine import spread_out


def test_a_model_alone_can_lie_on_a_continuum_or_cancel():
    factors = [np.random.default_rng(size).standard_normal((size, 3)) for size in (6, 5, 4)]
    factors[0][:, 1] = factors[0][:, 0]
    a, real = cpa.analyze_model(factors), cpa.analyze(reference.full(factors), factors)
    assert (a.law.dimension, a.rho) == (2, pytest.approx(real.rho))
    cancelling = [f.T for f in spread_out([f.T[:2] + np.eye(2, len(f)) for f in factors], ((0, 1),), [1e-9], 0)]
    assert cpa.analyze_model(cancelling).to_dict()["rho"] is None
