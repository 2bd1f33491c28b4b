"""Combinations of options that are refused, or that lose something and must say so."""

import warnings

import numpy as np
import pytest

import cpanalysis as cpa
from reference import surveyed


def counts(seed):
    return np.random.default_rng(seed).poisson(1.0, (3, 3, 2))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", [2, *map(surveyed, (0, 1, 3, 4, 5, 6, 7, 8, 9))])
def test_few_counts_have_a_summary_under_multiplicative_updates(seed):
    fields = cpa.analyze(counts(seed), 2, loss="poisson", base="mu", starts=1).to_dict()
    assert fields["verdict"] and not any(run["contradicts"] for run in fields["runs"].values())


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_hessian_of_a_model_that_is_zero_at_a_count_divides_by_no_zero():
    """A probe along a valley can reach such a model."""
    point = cpa.analyze(counts(2) + 1, 1, loss="poisson", starts=1)._point
    blocks = [block.copy() for block in point.blocks]
    blocks[0][:, 0] = 0
    coupling = point.problem.data.coupling(blocks)
    assert np.isfinite(coupling.dense(0, 1)).all()


@pytest.mark.parametrize("modes", [False, (0, 1)])
def test_the_poisson_loss_cannot_drop_nonnegativity(modes):
    with pytest.raises(ValueError, match="Poisson loss needs every mode to be nonnegative"):
        cpa.fit(counts(0), 2, loss="poisson", nonnegative=modes)


@pytest.mark.parametrize("library", ["tensorly", "pyttb"])
def test_a_conversion_that_loses_the_preprocessing_warns(library):
    pytest.importorskip(library)
    tensor = cpa.gallery.random_cp((5, 4, 3), 1, noise=0.1)
    with pytest.warns(UserWarning, match="leaves out this model's preprocessing"):
        getattr(cpa.fit(tensor, 1, center=0, scale=1).model, f"to_{library}")()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        getattr(cpa.fit(tensor, 1).model, f"to_{library}")()
