"""The diagnosis, in figures and in words."""

import numpy as np
import pytest

import cpanalysis as cpa
import reference
from reference import PROBLEMS, surveyed

NOISY = PROBLEMS["real"][0]


@pytest.mark.parametrize("seed", [0, surveyed(1), surveyed(2)])
@pytest.mark.parametrize(("tensor", "rank"), [(np.ones((2, 3, 4)), 2), (reference.exact(), 3), (np.eye(3), 4)])
def test_too_high_a_rank_is_degenerate(tensor, rank, seed):
    a = cpa.analyze(tensor, rank, seed=seed)
    assert a.point == "degenerate" and a.next_step.options["rank"] < rank
    assert a.diagnosis.rank_too_high and not a.diagnosis.diverging


@pytest.mark.parametrize("seed", [0, surveyed(1), surveyed(2)])
def test_diverging_components_are_named(seed):
    a = cpa.analyze(np.array([0, 1, 1, 0, 1, 0, 0, 0]).reshape(2, 2, 2), 2, seed=seed)
    assert (a.point, a.rho, a.diagnosis.diverging) == ("degenerate", None, (0, 1))
    assert "Components 0, 1 are diverging" in a.diagnosis.findings[0]


def test_the_slowest_direction_points_at_the_collinear_pair():
    rng = np.random.default_rng(0)
    factors = [np.linalg.qr(rng.standard_normal((size, 3)))[0] for size in (7, 8, 9)]
    for factor in factors:
        factor[:, 2] = 0.9 * factor[:, 1] + np.sqrt(0.19) * factor[:, 2]
    factors[0] = factors[0] * [3, 2, 1]
    diagnosis = cpa.analyze(reference.full(factors), factors).diagnosis
    assert diagnosis.slowest.sum() == pytest.approx(1)
    assert diagnosis.slowest[0].sum() < 1e-10
    assert diagnosis.congruence[1, 2] == pytest.approx(0.9**3)
    assert diagnosis.core_consistency == pytest.approx(100)


@pytest.mark.parametrize("tensor", [NOISY, reference.with_holes(NOISY)])
def test_core_consistency_is_that_of_the_least_squares_core(tensor):
    a = cpa.analyze(tensor, 3, polish=False, init=cpa.fit(tensor, 3, "als", max_iter=10))
    filled = np.where(np.isnan(tensor), a.model.full(), tensor)
    design = np.kron(np.kron(*a.factors[:2]), a.factors[2])
    core = np.linalg.lstsq(design, filled.ravel())[0].reshape(3, 3, 3) - reference.full([np.eye(3)] * 3)
    assert a.diagnosis.core_consistency == pytest.approx(100 * (1 - np.sum(core**2) / 3))


def test_an_undetermined_component_and_a_bad_slice_are_named():
    tensor = cpa.gallery.random_cp((12, 11, 10), 2, noise=0.05)
    assert "hardly determined" not in (clean := " ".join(cpa.analyze(tensor, 2, starts=1).diagnosis.findings))
    assert "Some slices" not in clean
    assert "Component 2 is hardly determined" in " ".join(cpa.analyze(tensor, 3, starts=1).diagnosis.findings)
    tensor[:, 4] += 0.3 * tensor.std() * np.random.default_rng(0).standard_normal((12, 10))
    assert "mode 1 at index 4" in " ".join(cpa.analyze(tensor, 2, starts=1).diagnosis.findings)
