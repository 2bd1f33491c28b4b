"""What a `Trajectory` says, against real runs: our own, TensorLy's and pyttb's."""

import json
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import pyttb
from scipy.sparse import coo_array
from tensorly.cp_tensor import CPTensor
from tensorly.datasets import load_covid19_serology, load_IL2data
from tensorly.decomposition import non_negative_parafac, non_negative_parafac_hals, parafac

import cpanalysis as cpa
import cpsolvers
from cpanalysis.tensor.swamps import swamps_in
from cpsolvers.engine import Ending

SHAPE = (9, 8, 7)


def positive_case(seed=0):
    """A positive tensor, a start, and a mask."""
    rng = np.random.default_rng(seed)
    tensor = cpa.Model([rng.random((size, 3)) for size in SHAPE]).full()
    tensor *= (1 + 0.1 * rng.standard_normal(SHAPE)).clip(0)
    return tensor, [rng.random((size, 3)) for size in SHAPE], rng.random(SHAPE) > 0.25


TENSOR, START, MASK = positive_case()
COUNTS = np.random.default_rng(1).poisson(20 * TENSOR).astype(float)
KINDS = {
    "plain": (TENSOR, "als", {"nonnegative": False}),
    "tiny": (1e-30 * TENSOR, "als", {"nonnegative": False}),
    "missing": (TENSOR, "emals", {"mask": MASK, "nonnegative": False}),
    "weights": (TENSOR, "als", {"weights": 3 + np.arange(7.0), "nonnegative": False}),
    "ridge": (TENSOR, "als", {"ridge": 1e-3, "nonnegative": False}),
    "nonnegative": (TENSOR, "ahals", {"nonnegative": True}),
    "multiplicative": (TENSOR, "mu", {"nonnegative": True}),
    "sparse": (coo_array(TENSOR * MASK), "als", {"nonnegative": False}),
    "complex": (TENSOR + 1j * TENSOR[::-1], "als", {}),
    "poisson": (COUNTS, "mu", {"loss": "poisson"}),
    "centred": (TENSOR, "als", {"center": 0, "scale": 1, "nonnegative": False}),
    "fixed": (TENSOR, "als", {"fixed_modes": 1}),
}


def real_run(tensor, start, base, sweeps, **options):
    return cpa.fit(tensor, None, base, start, tol=0, max_iter=sweeps, **options)


@cache
def plain():
    return cpa.trajectory(TENSOR, START, sweeps=300, nonnegative=False)


def with_path(run, **changes):
    """The trajectory of an altered path."""
    return cpa.Trajectory(run._posed, run._sweep, replace(run._path, **changes))


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_the_real_run_and_survives_a_pickle(kind):
    tensor, base, options = KINDS[kind]
    run = cpa.trajectory(tensor, START, base, 30, **options)
    assert (run.sweeps[0], run.sweeps[-1], run.horizon, run.note) == (0, 30, 30, "")
    assert cpa.match(START, run.model_after(0)).order == [0, 1, 2]
    real = real_run(tensor, START, base, 17, **options)
    assert run.error_after(17) == pytest.approx(real.relative_error, rel=1e-7)
    assert run.objective[17] == pytest.approx(real.objective, rel=1e-7)
    found = cpa.match(run.model_after(17), real)
    assert found.order == [0, 1, 2] and found.congruence == pytest.approx(1)
    assert run.model_after(17).predict() == pytest.approx(
        real.predict(), rel=1e-6, abs=1e-8 * abs(real.predict()).max()
    )
    assert run.congruence(17) == pytest.approx(run.congruences[17])

    record = json.dumps(run.to_dict(), allow_nan=False)
    assert len(record) < 1500 and run.measure in " ".join(str(run).split())
    twin = pickle.loads(pickle.dumps(run))
    assert json.dumps(twin.to_dict()) == record
    assert twin.model_after(17).predict() == pytest.approx(run.model_after(17).predict())


def test_block_terms_are_the_components():
    tensor = cpa.gallery.block_terms((6, 6, 3), (2, 1))
    start = cpa.fit(tensor, cpa.BlockTerms((2, 1)), "als", max_iter=2)
    run = cpa.trajectory(tensor, start, sweeps=20)
    assert run.norms.shape == run.congruences.shape == (21, 2) and run.end.block_sizes == (2, 1)
    assert run.stops == {"tensorly": None, "pyttb": None} and run._repr_html_()


def test_the_figures_of_the_components_are_those_of_the_models():
    run = plain()

    def terms(model):
        return np.array([cpa.Model([f[:, [r]] for f in model.factors]).full().ravel() for r in range(3)])

    def cosines(first, second):
        return abs(np.vecdot(first, second)) / np.linalg.norm(first, axis=1) / np.linalg.norm(second, axis=1)

    given, middle, end = terms(cpa.Model(START)), terms(run.model_after(5)), terms(run.end)
    assert run.congruence(5) == pytest.approx(cosines(given, middle))
    assert run.congruence() == pytest.approx(cosines(given, end))
    assert run.congruence_with_end(5) == pytest.approx(cosines(middle, end))
    assert run.norms[5] == pytest.approx(np.linalg.norm(middle, axis=1) / np.linalg.norm(TENSOR))


def test_the_given_order_holds():
    order = [2, 0, 1]
    run = cpa.trajectory(TENSOR, [factor[:, order] for factor in START], sweeps=300, nonnegative=False)
    assert run.congruence() == pytest.approx(plain().congruence()[order])
    assert run.end.factors[1] == pytest.approx(plain().end.factors[1][:, order])


def test_counts_of_sweeps_are_the_first_to_reach_their_level():
    run = plain()
    errors = real_run(TENSOR, START, "als", 300, nonnegative=False).history.relative_error
    for share in (0.5, 0.99, 0.9999):
        level = errors[0] - share * (errors[0] - errors[-1])
        assert run.sweeps_to_share(share) == run.sweeps_to(level) == np.argmax(errors <= level)
    assert [run.sweeps_to(run.error_after(k)) for k in (0, 1, 150, 211)] == [0, 1, 150, 211]
    assert run.sweeps_to(1e9) == run.sweeps_to_share(0) == 0 and run.sweeps_to(0.999 * errors[-1]) is None
    assert run.fall == pytest.approx(1 - errors[-1] / errors[0])


def test_nothing_is_told_beyond_the_horizon():
    run = with_path(plain(), horizon=40, ending=Ending.SENSITIVE)
    assert run.sweeps[-1] == 40 == len(run.congruences) - 1 and "saddle" in run.note and "saddle" in str(run)
    assert run.sweeps_to(plain().error_after(41)) is None
    assert run.stops == {"tensorly": None, "pyttb": plain().stops["pyttb"]}
    assert run.end.full() == pytest.approx(plain().model_after(40).full())
    for ask in (run.error_after, run.misfit_after, run.model_after, run.congruence, run.congruence_with_end):
        with pytest.raises(ValueError, match=r"sweep 41 lies beyond the horizon.*saddle"):
            ask(41)


@pytest.mark.parametrize("ending", Ending)
def test_each_short_horizon_has_its_reason(ending):
    assert bool(with_path(plain(), ending=ending).note) == (ending not in (Ending.COMPLETE, Ending.CONVERGED))


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_converged_model_stays(noise):
    tensor = cpa.gallery.random_cp(SHAPE, 2, noise=noise)
    run = cpa.trajectory(tensor, cpa.fit(tensor, 2, tol=1e-14))
    assert run.converged and run.horizon == 10**6 and run.error_after(1e6) == pytest.approx(run.error_after(0))
    assert (run.fall, run.sweeps_to_share(0.99), run.swamps) == (0, 0, [])
    assert run.stops == {"tensorly": 2, "pyttb": 2} and "has converged" in str(run)


def test_under_a_ridge_the_error_may_rise_while_the_misfit_falls():
    best = cpa.fit(TENSOR, 3)
    run = cpa.trajectory(TENSOR, best, sweeps=50, ridge=1e-2)
    real = real_run(TENSOR, best, "als", 50, ridge=1e-2)
    assert run.relative_error[-1] > run.relative_error[0] and run.sweeps_to(run.relative_error[-1]) == 0
    assert run.measure == "penalized error" and run.fall > 0 and run.sweeps_to_share(0.9) > 0
    assert run.misfit[-1] == pytest.approx(np.sqrt(real.relative_error**2 + 2 * real.penalty))


def test_counts_are_judged_by_their_deviance():
    run = cpa.trajectory(COUNTS, START, sweeps=10, loss="poisson")
    model = run.end.full()
    deviance = 2 * (COUNTS * np.log(np.maximum(COUNTS, 1) / model) - COUNTS + model).sum()
    assert run.measure == "deviance" and run.misfit_after(10) == pytest.approx(deviance)
    assert "deviance" in run._repr_html_()
    assert run.error_after(10) == pytest.approx(np.linalg.norm(COUNTS - model) / np.linalg.norm(COUNTS))


def test_another_tools_nonnegative_model_is_kept_so():
    tensor = TENSOR * MASK
    model = non_negative_parafac_hals(tensor, 3, 20, tensorly_model(START))
    run = cpa.trajectory(tensor, model, sweeps=20)
    assert min(factor.min() for factor in run.end.factors) >= 0 and "looks nonnegative" in str(run)
    free = cpa.trajectory(tensor, model, sweeps=20, nonnegative=False)
    assert min(factor.min() for factor in free.end.factors) < 0 and not free.notes


def test_a_time_limit_shortens_the_horizon_and_progress_is_told():
    run = cpa.trajectory(TENSOR, START, nonnegative=False, max_time=1e-6)
    assert run.horizon < 10 and "time limit" in run.note and run.to_dict() and run._repr_html_()
    lines = []
    cpa.trajectory(TENSOR, START, sweeps=5, progress=lines.append)
    assert "sweep" in lines[-1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cpa.trajectory(TENSOR, 3), "starts at a model"),
        (lambda: cpa.trajectory(TENSOR, START, "aa5"), "base must be one of"),
        (lambda: cpa.trajectory(TENSOR, START, "mu", nonnegative=False), "nonnegative"),
        (lambda: cpa.trajectory(TENSOR, START, sweeps=0), "sweeps must be"),
        (lambda: cpa.trajectory(TENSOR, START, sweeps=2.5), "sweeps must be"),
        (lambda: cpa.trajectory(TENSOR, START, sweeps=10**30), "sweeps must be at most"),
        (lambda: cpa.trajectory(TENSOR, START, max_time=-1), "max_time must be"),
        (lambda: cpa.trajectory(TENSOR[1:], START), "shape"),
        (lambda: plain().error_after(-1), "k must be"),
        (lambda: plain().model_after(1.5), "k must be"),
        (lambda: plain().error_after(301), "raise `sweeps`"),
        (lambda: plain().sweeps_to(np.nan), "error must be"),
        (lambda: plain().sweeps_to_share(90), "share must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


# The libraries' stops.


def tensorly_model(factors):
    return CPTensor((np.ones(factors[0].shape[1]), [factor.copy() for factor in factors]))


def pyttb_model(factors):
    return pyttb.ktensor([np.asfortranarray(factor) for factor in factors])


def tensorly_sweeps(function, tensor, start, mask=None):
    keywords = {}
    if mask is not None:
        tensor = np.where(mask, tensor, cpa.Model(start).full())
        keywords["mask"] = 1.0 * mask
    rank = start[0].shape[1]
    return len(function(tensor, rank, 10**5, tensorly_model(start), return_errors=True, **keywords)[1])


@pytest.mark.parametrize(
    ("function", "base", "mask"),
    [
        (parafac, "als", None),
        (parafac, "emals", MASK),
        (non_negative_parafac, "mu", None),
        (non_negative_parafac, "mu", MASK),
        (non_negative_parafac_hals, "ahals", None),
    ],
)
def test_tensorly_stops_where_it_is_said_to(function, base, mask):
    real = tensorly_sweeps(function, TENSOR, START, mask)
    run = cpa.trajectory(TENSOR, START, base, real + 50, mask=mask, nonnegative=function is not parafac)
    assert run.stops["tensorly"] == real


def test_pyttb_stops_where_it_is_said_to():
    output = pyttb.cp_als(pyttb.tensor(TENSOR), 3, init=pyttb_model(START), printitn=0)[2]
    assert plain().stops["pyttb"] == output["iters"] + 1


def counts_case(seed):
    tensor, start, _ = positive_case(seed)
    counts = np.random.default_rng(seed).poisson(20 * tensor).astype(float)
    return counts, start, cpa.trajectory(counts, start, cpsolvers.Multiplicative(10), 400, loss="poisson")


def cp_apr_sweeps(counts, factors):
    output = pyttb.cp_apr(pyttb.tensor(counts), 3, init=pyttb_model(factors), maxiters=400, printitn=0)[2]
    return len(output["kktViolations"])


def test_cp_apr_accepts_the_model_at_its_stop_and_not_one_before():
    counts, _, run = counts_case(1)
    stop = run.stops["pyttb"]
    assert cp_apr_sweeps(counts, run.model_after(stop).factors) == 1
    assert cp_apr_sweeps(counts, run.model_after(stop - 4).factors) > 1
    assert run.stops["tensorly"] is None and "may differ" in " ".join(str(run).split())


@pytest.mark.survey
def test_cp_apr_usually_stops_near_where_it_is_said_to():
    """Its run is not quite ours, so single counts can be far apart."""
    cases = map(counts_case, range(1, 8))
    ratios = [(run.stops["pyttb"] or 400) / cp_apr_sweeps(counts, start) for counts, start, run in cases]
    assert np.median(np.abs(np.log(ratios))) < 0.1


@pytest.mark.parametrize(
    ("base", "options"),
    [("als", {"mask": MASK}), ("als", {"ridge": 1e-3}), ("als", {"weights": 1 + TENSOR}), ("hals", {}), ("bgd", {})],
)
def test_an_iteration_that_no_library_runs_has_no_stop(base, options):
    best = cpa.fit(TENSOR, 2, **options)
    assert cpa.trajectory(TENSOR, best, base, 5, **options).stops == {"tensorly": None, "pyttb": None}


@pytest.mark.survey
def test_the_stops_on_real_data():
    covid = load_covid19_serology().tensor
    start = parafac(covid, 4).factors
    assert cpa.trajectory(covid, start).stops["tensorly"] == pytest.approx(tensorly_sweeps(parafac, covid, start), 0.05)
    il2 = load_IL2data().tensor
    mask = ~np.isnan(il2)
    start = non_negative_parafac(np.nan_to_num(il2), 8, init="random", random_state=0, mask=1.0 * mask).factors
    real = tensorly_sweeps(non_negative_parafac, il2, start, mask)
    assert cpa.trajectory(il2, start, "mu", 2 * real).stops["tensorly"] == pytest.approx(real, rel=0.05)


# Swamps.

SWEEPS = np.unique(np.geomspace(1, 1e6, 1400).round().astype(int)) - 1


@pytest.mark.parametrize("seed", range(5))
def test_linear_and_power_laws_have_no_swamp_even_under_rounding(seed):
    rng = np.random.default_rng(seed)
    modes = rng.random(4) @ np.exp(-np.outer(10 ** rng.uniform(-5, 0, 4), SWEEPS))
    noise = 1e-13 * rng.random(len(SWEEPS))
    for errors in (modes, 0.3 + modes, 0.3 + (1.0 + SWEEPS) ** -0.5, np.full(len(SWEEPS), 0.3)):
        assert swamps_in(SWEEPS, errors + noise, 1e-12) == []


def test_a_swamp_is_the_slow_stretch_before_a_faster_one():
    paces = np.repeat([1e-2, 1e-6, 1e-4, 5e-5, 1e-4, 1e-8], [50, 2950, 1000, 1000, 1000, 10**6])
    errors = np.exp(-np.cumsum([0, *paces]))[SWEEPS]
    assert np.ravel(swamps_in(SWEEPS, errors, 1e-12)) == pytest.approx([50, 3000], rel=0.02)
    assert swamps_in(SWEEPS[SWEEPS < 2900], errors[SWEEPS < 2900], 1e-12) == []


def test_a_run_that_starts_near_a_saddle_is_in_a_swamp():
    """The second term of this orthogonal tensor is a saddle, which a run leaves at a rate set by the first."""
    tensor = np.diag([1.0, 0.99])
    run = cpa.trajectory(tensor, [np.array([[1e-6], [1.0]])] * 2, sweeps=5000, nonnegative=False)
    halfway = np.log(1e6) / np.log(1 / 0.99**2)
    [(first, last)] = run.swamps
    assert run.sweeps_to_share(0.5) == pytest.approx(halfway, rel=0.02)
    assert first <= 1 and 0.9 * halfway < last < halfway


def test_a_run_that_diverges_from_the_start_has_no_swamp():
    tensor = np.zeros((2, 2, 2))
    tensor[0, 0, 1] = tensor[0, 1, 0] = tensor[1, 0, 0] = 1
    run = cpa.trajectory(tensor, cpa.fit(tensor, 2, "als", max_iter=50), sweeps=3000)
    assert run.swamps == [] and (run.norms[-1] > 2 * run.norms[0]).all()


@pytest.mark.survey
def test_a_predicted_swamp_and_stop_are_those_of_the_real_run():
    covid = load_covid19_serology().tensor
    model = parafac(covid, 15, init="random", random_state=0)
    run = cpa.trajectory(covid, model, sweeps=50_000)
    errors = real_run(covid, model, "als", 50_000, check_every=10**6).history.relative_error
    real = swamps_in(run.sweeps, errors[run.sweeps], 1e-12)
    assert run.exact_until < run.stops["tensorly"] < real[-1][0]
    assert run.swamps[-1] == pytest.approx(real[-1], rel=0.1)
    assert run.stops["tensorly"] == pytest.approx(1 + np.argmax(np.abs(np.diff(errors)) < 1e-8), rel=0.1)
