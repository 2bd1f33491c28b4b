"""The resolvent against dense algebra, and the course of a run against the run itself."""

import pickle
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import coo_array

import cpanalysis as cpa
import cpsolvers
from cpsolvers import Als
from cpsolvers.engine import (
    BASES,
    Clock,
    Constraints,
    Ending,
    Hessian,
    Problem,
    Resolvent,
    Structure,
    as_data,
    follow,
    full,
    make_method,
    norm,
)
from cpsolvers.flow.following import EAGERNESS
from cpsolvers.flow.path import Recorder, swept

KINDS = [
    *("plain", "matrix", "order 4", "missing", "weights", "ridge", "nonnegative", "nonnegative and missing"),
    *("fixed mode", "sparse", "poisson", "block terms", "complex"),
]
SWEEPS = ["als", "hals", "ahals", "emals", "mu", "bgd", "qrals"]


@dataclass(frozen=True)
class Backwards(cpsolvers.Sweep):
    """A user's sweep, which has no derivative."""

    def update(self, mode, equations, block):
        return equations.feasible(block + 0.8 * (equations.minimizer(block) - block))

    def modes(self, problem):
        return problem.moving_modes[::-1]


def start_of(kind, seed=0):
    """A random positive start for a small problem whose components are alike, so that its runs are slow."""
    rng = np.random.default_rng(seed)
    shape = {"matrix": (7, 6), "order 4": (5, 2, 4, 4)}.get(kind, (7, 6, 5))
    tensor = cpa.gallery.random_cp(shape, 3, entries="positive", noise=0.02, seed=seed).clip(0)
    if "missing" in kind:
        tensor[rng.random(shape) < 0.2] = np.nan
    if kind == "complex":
        tensor = tensor + 0.3j * tensor[::-1]
    if kind == "poisson":
        tensor = 1.0 * rng.poisson(200 * tensor / tensor.mean())
    if kind == "sparse":
        tensor = coo_array(tensor * (tensor > np.quantile(tensor, 0.05)))
    weights = rng.uniform(0.2, 1, shape) if kind == "weights" else None
    data = as_data(tensor, weights=weights, **{"loss": kind} if kind == "poisson" else {})
    structure = Structure.of(shape, cpa.BlockTerms((2, 1)) if kind == "block terms" else 3, kind == "complex")
    is_bounded = "nonnegative" in kind or kind == "poisson"
    constraints = Constraints.of(structure, is_bounded, 1e-5 * (kind == "ridge"), (1,) * (kind == "fixed mode"))
    blocks = [rng.random(size).astype(structure.dtype) / 2 for size in structure.block_shapes]
    return Problem(data, structure, constraints).point(blocks)


PAIRS = [(kind, name) for kind in KINDS for name in SWEEPS if not make_method(name).unmet(start_of(kind).problem)]


def test_every_registered_sweep_is_covered():
    assert set(BASES) - set(SWEEPS) == {"sd"}


@pytest.mark.parametrize(("kind", "name"), PAIRS)
def test_the_resolvent_is_that_of_the_dense_jacobian(kind, name):
    sweep = make_method(name)
    point = swept(sweep, start_of(kind), 40)
    splitting = sweep.derivative(Hessian(point))
    identity = np.eye(len(point.x))
    jacobian = splitting(identity).T
    v = np.random.default_rng(0).standard_normal(len(point.x))
    for c in (3, 1e4):
        effort = point.problem.effort
        resolvent = Resolvent(splitting, c)
        expected = np.linalg.solve(identity + c * (identity - jacobian), v)
        np.testing.assert_allclose(resolvent(v), expected, atol=1e-7 * np.linalg.norm(expected))
        assert resolvent.error <= 1e-10
        assert point.problem.effort > effort


@pytest.mark.parametrize("kind", ["plain", "order 4", "nonnegative", "block terms", "complex", "fixed mode"])
@pytest.mark.parametrize("name", ["als", "hals", "bgd"])
def test_the_preconditioner_is_exact_where_the_residual_is_zero(kind, name):
    start = start_of(kind)
    point = swept(Als(), start, 5)
    data = as_data(full(point.factors))
    blocks = [point.blocks[0] / data.scale, *point.blocks[1:]]
    hessian = Hessian(start.problem.on(data).point(blocks))
    resolvent = Resolvent(make_method(name).derivative(hessian), 1e3, 1e-8)
    resolvent(np.random.default_rng(0).standard_normal(len(point.x)))
    assert resolvent.products <= 4


def real_run(sweep, start, sweeps):
    """The relative error after each sweep, the objective likewise, and the last point."""
    point = start.problem.fresh(interior=sweep.is_interior).point(start.blocks)
    values = [(point.relative_error, point.f)]
    for _ in range(sweeps):
        point = sweep(point)
        values.append((point.relative_error, point.f))
    return *np.transpose(values), point


def counts_of(sweeps, objectives, horizon):
    """The sweeps to 50, 90, 99 and 99.9% of the fall up to the horizon."""
    lowest = np.minimum.accumulate(objectives)
    end = np.interp(horizon, sweeps, lowest)
    levels = end + np.array([0.5, 0.1, 0.01, 0.001]) * (lowest[0] - end)
    return np.ceil(np.interp(-levels, -lowest, sweeps))


def check_against_the_run(sweep, start, sweeps, opening=100):
    """Steps are taken as early as they can be, whatever they cost."""
    start = swept(sweep, start, opening)
    _, objectives, end = real_run(sweep, start, sweeps)
    path = follow(sweep, start, sweeps, np.inf, eagerness=np.inf)
    assert path.horizon == sweeps
    assert path.steps or (path.converged and path.last_sweep < 300)
    real = counts_of(np.arange(sweeps + 1), objectives, sweeps)
    assert counts_of(path.sweeps, path.objectives, sweeps) == pytest.approx(real, rel=0.1, abs=5)
    predicted = full(path.end(start.problem).factors)
    assert norm(predicted - full(end.factors)) <= 0.02 * norm(full(start.factors) - full(end.factors)) + 1e-9


QUICK = [
    *(("plain", "als"), ("missing", "emals"), ("ridge", "als"), ("nonnegative", "hals")),
    *(("nonnegative", "mu"), ("block terms", "als"), ("complex", "hals"), ("fixed mode", "bgd")),
]
OTHERS = [(kind, name) for kind, name in PAIRS if name in ("als", "mu") or kind == "plain"]


@pytest.mark.parametrize(
    ("kind", "name"), QUICK + [pytest.param(*pair, marks=pytest.mark.survey) for pair in OTHERS if pair not in QUICK]
)
def test_steps_follow_the_real_run(kind, name):
    is_quick = kind in ("matrix", "fixed mode") and name == "als"
    check_against_the_run(make_method(name), start_of(kind), 700, opening=2 if is_quick else 100)


def test_a_sweep_without_a_derivative_is_integrated():
    check_against_the_run(Backwards(), start_of("nonnegative"), 700)


@pytest.mark.survey
def test_chunked_data_have_the_course_of_dense_data():
    dask_array = pytest.importorskip("dask.array")
    start = swept(Als(), start_of("plain"), 100)
    chunked = start.problem.on(as_data(dask_array.from_array(start.problem.data.array, chunks=(4, 6, 5))))
    path = follow(Als(), chunked.point(start.blocks), 60, np.inf, eagerness=np.inf)
    assert path.steps
    assert path.relative_errors[-1] == pytest.approx(swept(Als(), start, 60).relative_error, rel=1e-5)


def test_real_sweeps_are_the_run_itself():
    start = start_of("plain")
    errors, objectives, end = real_run(Als(), start, 300)
    path = follow(Als(), start, 300, np.inf, eagerness=0)
    assert (path.ending, path.exact_until, path.horizon, path.steps) == (Ending.COMPLETE, 300, 300, 0)
    np.testing.assert_allclose(path.objectives, objectives[path.sweeps], rtol=1e-9)
    np.testing.assert_allclose(path.changes[1:], -np.diff(errors)[path.sweeps[1:] - 1], atol=1e-12)
    np.testing.assert_allclose(path.point(Als(), start.problem, 277).x, swept(Als(), start, 277).x, atol=1e-9)
    np.testing.assert_allclose(path.end(start.problem).x, end.x, atol=1e-9)


def w_tensor_start():
    """Its best fit of rank 2 does not exist, and the error of ALS falls as the root of 1 / k."""
    tensor = 1.0 * (np.indices((2, 2, 2)).sum(axis=0) == 1)
    problem = Problem(as_data(tensor), Structure.of(tensor.shape, 2, False))
    return problem.point(list(np.random.default_rng(0).standard_normal((3, 2, 2))))


def test_a_diverging_pair_is_followed_for_the_logarithm_of_its_sweeps():
    start = w_tensor_start()
    path = follow(Als(), start, 10**7, 5)
    assert path.ending is Ending.COMPLETE
    assert path.steps < 80
    assert (np.diff(path.sweeps) <= np.maximum(1, 0.01 * path.sweeps[1:])).all()
    late = path.sweeps > 10**6
    errors = path.relative_errors[late]
    np.testing.assert_allclose(errors * path.sweeps[late] ** 0.5, errors[-1] * 10**3.5, rtol=0.02)
    np.testing.assert_allclose(path.changes[late], errors / path.sweeps[late] / 2, rtol=0.03)
    between = path.point(Als(), start.problem, 3_456_789)
    assert between.relative_error == pytest.approx(np.interp(3_456_789, path.sweeps[late], errors), rel=0.01)


def test_a_run_at_its_minimum_is_known_for_ever():
    start = start_of("plain")
    path = follow(Als(), start, 10**12, 5)
    assert (path.converged, path.horizon) == (True, 10**12)
    assert path.end(start.problem).gradient_norm < 1e-11


def test_a_run_at_a_saddle_is_not():
    """ALS keeps the first term of this tensor as it is, but the least error would make it leave."""
    tensor = np.zeros((3, 3, 3))
    tensor[0, 0, 0] = 1
    tensor[0, 2, 2] = tensor[2, 0, 2] = tensor[2, 2, 0] = 0.6
    problem = Problem(as_data(tensor), Structure.of(tensor.shape, 1, False))
    start = problem.point([np.eye(3)[:1]] * 3)
    assert np.linalg.eigvalsh(Hessian(Als()(start)).dense())[0] < -0.01
    path = follow(Als(), start, 10**6, 5)
    assert path.ending is Ending.SENSITIVE
    assert path.horizon == path.exact_until < 10


def test_the_estimate_of_the_error_ends_the_horizon_or_calls_a_second_pass(monkeypatch):
    """The tolerance is a hundred times the usual, so the first pass goes wrong."""
    tensor = cpa.gallery.random_cp((12, 10, 8), 5, entries="positive", noise=0.05, seed=1)
    rng = np.random.default_rng(0)
    blocks = [rng.standard_normal((6, size)) for size in tensor.shape]
    start = swept(Als(), Problem(as_data(tensor), Structure.of(tensor.shape, 6, False)).point(blocks), 100)
    objectives = real_run(Als(), start, 3000)[1]
    twice = follow(Als(), start, 3000, 5, eagerness=np.inf, tolerance=1)
    monkeypatch.setattr("cpsolvers.flow.following._SECOND_PASS_COST", np.inf)
    once = follow(Als(), start, 3000, 5, eagerness=np.inf, tolerance=1)
    assert (once.ending, twice.ending) == (Ending.SENSITIVE, Ending.COMPLETE)
    assert once.exact_until < once.horizon < once.last_sweep == 3000
    for path in (once, twice):
        real = counts_of(np.arange(3001), objectives, path.horizon)
        assert counts_of(path.sweeps, path.objectives, path.horizon) == pytest.approx(real, rel=0.1, abs=5)


def test_a_map_without_a_jacobian_gets_real_sweeps_within_the_budget():
    path = follow(cpsolvers.SteepestDescent(), start_of("plain"), 10**6, 0.05, eagerness=np.inf)
    assert (path.ending, path.steps) == (Ending.SWEEPS_ONLY, 0)
    assert path.horizon == path.exact_until == path.last_sweep
    assert 0.05 <= path.effort < 0.1


def test_a_sweep_that_breaks_down_ends_the_path():
    class Overflowing(cpsolvers.Sweep):
        def update(self, mode, equations, block):
            return 1e20 * block

    path = follow(Overflowing(), start_of("plain"), 100, 5)
    assert path.ending is Ending.BREAKDOWN
    assert np.isfinite(path.objectives).all()
    assert path.horizon == path.model_sweeps[-1] < 100


def test_the_clock_ends_a_path():
    with Clock(1e-9).running():
        assert follow(Als(), start_of("plain"), 10**6, np.inf).ending is Ending.TIME


def test_a_path_is_plain_and_the_same_each_time():
    start = w_tensor_start()
    paths = [pickle.dumps(follow(Als(), start, 10**4, 5)) for _ in range(2)]
    assert paths[0] == paths[1]
    assert pickle.loads(paths[0]).steps


def test_the_models_kept_are_bounded_and_crowd_where_the_path_turns():
    recorder = Recorder(np.zeros(200_000), np.ones(2))
    for count in range(1, 60):
        recorder.add_model(count, np.full(200_000, 1.0 + (count >= 40)))
    kept = recorder.path(0, 0, Ending.COMPLETE, 0, 0).model_sweeps
    assert len(kept) == 12
    assert {0, 39, 40, 59} <= set(kept)


# For real tensors from a Gaussian start and 100 sweeps: the length of a real run, and the counts in it.
REAL_RUNS = {
    ("brod", 4): (50_000, [37, 52, 85, 133]),
    ("bus", 4): (50_000, [131, 1147, 10017, 36934]),
    ("covid", 3): (50_000, [149, 1210, 7427, 23891]),
    ("covid", 8): (50_000, [66, 127, 2133, 3644]),
    ("il2", 8): (50_000, [468, 3456, 4382, 13119]),
    ("digits", 10): (30_000, [139, 688, 2631, 27143]),
    ("digits", 20): (30_000, [209, 6776, 26545, 29741]),
    ("covid", 15): (30_000, [182, 1115, 12899, 27465]),
    ("claus", 8): (30_000, [505, 3470, 27512, 29208]),
}


@pytest.mark.parametrize("eagerness", [EAGERNESS, np.inf])
@pytest.mark.parametrize(
    ("name", "rank"), [key if key[1] < 5 else pytest.param(*key, marks=pytest.mark.survey) for key in REAL_RUNS]
)
def test_the_counts_of_real_runs(name, rank, eagerness, monkeypatch):
    pytest.importorskip("tensorly")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "figures")
    from real_tensors import at_hand, real_tensor

    if not at_hand(name):
        pytest.skip(f"the tensor {name} is not at hand")
    tensor = real_tensor(name)
    rng = np.random.default_rng(0)
    blocks = [rng.standard_normal((size, rank)).T.copy() for size in tensor.shape]
    start = swept(Als(), Problem(as_data(tensor), Structure.of(tensor.shape, rank, False)).point(blocks), 100)
    sweeps, real = REAL_RUNS[name, rank]
    path = follow(Als(), start, sweeps, np.inf, eagerness=eagerness)
    assert path.horizon == sweeps
    assert counts_of(path.sweeps, path.objectives, sweeps) == pytest.approx(real, rel=0.1, abs=5)
