"""Every method against every kind of problem, and against the methods that it must coincide with."""

from functools import cache
from itertools import islice

import numpy as np
import pytest

import cpanalysis as cpa
import cpsolvers
import reference
from cpsolvers.accelerators.quasi_newton import SecantPairs
from cpsolvers.engine import FAMILIES, make_method
from reference import PROBLEMS

METHODS = [name for family in FAMILIES for name in family.examples if name != "mu"]  # it needs nonnegativity
NEED_COMPLETE_DATA = ("qrals", "tucker-als", "tucker-gn-cg")


@cache
def minimum_and_start(problem):
    """The best fit, and a start 15% away from it."""
    tensor, rank = PROBLEMS[problem]
    best = cpa.multistart(tensor, rank, 4).best
    rng, model = np.random.default_rng(0), best.model
    owners = np.repeat(np.arange(len(model.block_sizes)), model.block_sizes) if model.block_sizes else None
    factors = []
    for mode, factor in enumerate(model.factors):
        noise = rng.standard_normal(factor.shape)[:, owners if mode in model.shared_modes else slice(None)]
        factors.append(factor + 0.15 * np.sqrt(np.mean(np.abs(factor) ** 2)) * noise)
    return best, cpa.Model(factors, model.block_sizes, model.shared_modes)


def pairings():
    """The quick suite gives each method two of the problems, in rotation. The survey has all the others."""
    for row, method in enumerate(METHODS):
        for column, problem in enumerate(PROBLEMS):
            is_quick = (column - 2 * row) % len(PROBLEMS) < 2 or method in ("auto", "als", *NEED_COMPLETE_DATA)
            yield pytest.param(method, problem, marks=() if is_quick else pytest.mark.survey)


@pytest.mark.parametrize(("method", "problem"), list(pairings()))
def test_every_method_reaches_the_same_minimum(method, problem):
    (tensor, rank), (best, start) = PROBLEMS[problem], minimum_and_start(problem)
    if "missing" in problem and method in NEED_COMPLETE_DATA:
        with pytest.raises(ValueError, match="complete data"):
            cpa.fit(tensor, rank, method, init=start)
        return
    options = {"halve_every": 5} if method == "reg-als" else {}
    run = cpa.fit(tensor, rank, method, init=start, tol=1e-7, **options)
    assert run.status == "converged"
    assert run.relative_error == pytest.approx(best.relative_error, rel=1e-8)
    assert np.linalg.norm(run.model.full() - best.model.full()) < 1e-4 * np.linalg.norm(best.model.full())


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("method", sorted(set(METHODS) - {"nesterov-gd", "reg-als"}))
def test_every_method_gets_far_below_the_rounding_of_f(method, noise):
    tensor = cpa.gallery.random_cp((6, 5, 7), 2, noise=noise, seed=2)
    run = cpa.fit(tensor, 2, method, init="svd", tol=1e-13)
    gradient = reference.flatten(reference.gradient(tensor, run.factors))
    assert run.status == "converged"
    assert np.linalg.norm(gradient) / np.linalg.norm(tensor) ** (5 / 3) < 1.1e-13
    assert run.relative_error == pytest.approx(
        np.linalg.norm(tensor - reference.full(run.factors)) / np.linalg.norm(tensor), abs=1e-14
    )


@pytest.mark.parametrize("problem", ["real", "order 4", "complex", "missing"])
def test_als_is_the_textbook_sweep(problem):
    tensor, rank = PROBLEMS[problem]
    start = expected = minimum_and_start(problem)[1].factors
    for _ in range(3):
        expected = reference.als_sweep(tensor, expected)
    run = cpa.fit(tensor, rank, "als", init=start, tol=0, max_iter=3)
    np.testing.assert_allclose(run.model.full(), reference.full(expected), atol=1e-11)


def test_hals_updates_one_column_at_a_time():
    tensor, rank = PROBLEMS["complex"]
    start = minimum_and_start("complex")[1].factors
    factors = [factor.copy() for factor in start]
    for mode in range(3):
        for r in range(rank):
            squares = np.prod([np.linalg.norm(f[:, r]) ** 2 for n, f in enumerate(factors) if n != mode])
            factors[mode][:, r] -= reference.gradient(tensor, factors)[mode][:, r] / squares
    run = cpa.fit(tensor, rank, "hals", init=start, tol=0, max_iter=1)
    np.testing.assert_allclose(run.model.full(), reference.full(factors), atol=1e-11)


@pytest.mark.parametrize("problem", ["real", "complex blocks"])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (("als", {}), ("qrals", {})),
        (("als", {}), ("ahals", {"cycles": 300})),
        (("als", {}), ("saa1-als", {"beta": 0, "safeguard": False})),
        (("als", {}), ("reg-als", {"damping": 0})),
        (("sher-als", {"beta": 0.4}), ("sor-als", {"omega": 1.4})),
        (
            ("sngmresr1-als", {"beta": 0.2, "safeguard": False}),
            ("sngmres1-als", {"beta": [0, 0.2], "safeguard": False}),
        ),
        (("aa20-als", {}), ("aainf-als", {})),
        (("lm-exact", {}), ("lm", {"cg_tol": 1e-13, "cg_max_iter": 500})),
        (("aa3-hals", {}), (cpsolvers.Anderson(cpsolvers.Hals(), 3), {})),
    ],
)
def test_methods_that_must_coincide(problem, first, second):
    (tensor, rank), start = PROBLEMS[problem], minimum_and_start(problem)[1]
    runs = [cpa.fit(tensor, rank, method, init=start, tol=0, max_iter=6, **kw) for method, kw in (first, second)]
    np.testing.assert_allclose(runs[0].history.objective, runs[1].history.objective, rtol=1e-8)


def test_nesterov_is_algorithm_1_and_its_function_restart_never_lets_f_rise():
    start = reference.point_of(cpa.gallery.mitchell_class(1), 3)
    als, x = make_method("als"), [start]
    x.append(als(start))
    beta = 0
    for k in range(1, 60):
        if x[k].f > x[k - 1].f and beta != 0:
            x[k], beta = x[k - 1], 0
        else:
            beta = x[k].gradient_norm / x[k - 1].gradient_norm
        x.append(als(start.at(x[k].x + beta * (x[k].x - x[k - 1].x))))
    values = [point.f for point in islice(make_method("nesterov-als").iterates(start), 59)]
    np.testing.assert_allclose(values, [point.f for point in x[1:60]], atol=1e-12)
    assert (np.diff(values) <= 0).all()
    assert (np.diff(values) == 0).any()  # a restart did happen


def test_her_is_algorithm_2():
    tensor = cpa.gallery.ill_conditioned((7, 8, 9), 4)
    a = z = start = [np.random.default_rng(n).standard_normal((size, 4)) for n, size in enumerate(tensor.shape)]
    beta, cap, earlier, restarts = 0.5, 1.0, np.inf, 0
    for _ in range(40):
        a, z = list(a), list(z)
        for n in range(3):
            gram = np.prod([z[m].T @ z[m] for m in range(3) if m != n], axis=0)
            new = np.linalg.solve(gram, reference.contract(tensor, z, (n,))).T
            a[n], z[n] = new, new + beta * (new - a[n])
        value = np.linalg.norm(tensor - reference.full([*z[:2], a[2]]))
        if value > earlier:
            z, cap, beta, restarts = a, beta, beta / 1.5, restarts + 1
        else:
            a, cap, beta = z, min(1, cap * 1.01), min(cap, beta * 1.05)
        earlier = value
    seen = []
    cpa.fit(tensor, 4, "her-als", init=start, tol=0, max_iter=40, callback=lambda it: seen.append(it.factors))
    assert restarts
    np.testing.assert_allclose(reference.full(seen[-1]), reference.full(a), atol=1e-7 * np.abs(tensor).max())


def test_varying_damping_swings_between_its_thresholds():
    schedule = make_method("gn-cg", lower=0.25, upper=1.0).schedule()
    assert list(islice(schedule, 7)) == [1, 0.5, 0.25, 0.5, 1, 0.5, 0.25]


def test_compact_lbfgs_is_the_bfgs_recursion_with_a_linear_preconditioner():
    rng = np.random.default_rng(0)
    root, steps, g = rng.standard_normal((8, 8)), rng.standard_normal((3, 8)), rng.standard_normal(8)
    changes = steps @ root @ root.T
    for weights in (np.ones(8), rng.random(8) + 0.5):
        pairs = SecantPairs(5)
        inverse = np.diag(weights) * (steps[-1] @ changes[-1]) / (changes[-1] @ (weights * changes[-1]))
        for s, y in zip(steps, changes):
            pairs.push(s, y, weights * y)
            left = np.eye(8) - np.outer(s, y) / (s @ y)
            inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
        np.testing.assert_allclose(pairs.solve(g, weights * g), inverse @ g)
        if (weights == 1).all():
            np.testing.assert_allclose(pairs.apply(inverse @ g), g)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("her-sd", {}, "needs a block method"),
        ("nesterov", {}, "did you mean nesterov"),
        ("saa0-als", {}, "window"),
        ("saa2-als", {"beta": 0.3}, "2 number"),
        ("als", {"beta": 0.3}, "no option 'beta'"),
        ("sor-als", {"omega": 2}, "between 0 and 2"),
        ("sor-als", {"omega": "x"}, "cannot use"),
        ("aa5-als", {"safeguard": "no"}, "true or false"),
    ],
)
def test_pairings_and_options_that_do_not_apply(method, options, message):
    with pytest.raises(ValueError, match=message):
        cpa.fit(reference.exact(), 2, method, **options)


@pytest.mark.parametrize(
    ("shape", "sizes", "entries"),
    [((6, 7, 8), (1,) * 4, "gaussian"), ((2, 9, 8), (1,) * 5, "gaussian"), ((7, 8, 9, 10), (1,) * 4, "complex"),
     ((10, 11, 12), (1, 2, 3, 4), "gaussian"), ((10, 11, 12), (3, 3, 3), "complex")],
)  # fmt: skip
def test_the_gevd_start_is_exact_without_noise(shape, sizes, entries):
    tensor = cpa.gallery.block_terms(shape, sizes, entries=entries, seed=1)
    assert cpa.fit(tensor, cpa.BlockTerms(sizes), init="gevd", max_iter=0).relative_error < 1e-9


def test_the_svd_start_spans_the_leading_singular_vectors_and_the_orthogonal_one_is_orthogonal():
    tensor = cpa.gallery.random_cp((30, 20, 25), 3, noise=0.001)
    for mode, factor in enumerate(cpa.fit(tensor, 3, init="svd", max_iter=0).factors):
        leading = np.linalg.svd(np.moveaxis(tensor, mode, 0).reshape(len(factor), -1), full_matrices=False)[0][:, :3]
        assert np.linalg.norm(factor - leading @ leading.T @ factor) < 1e-4 * np.linalg.norm(factor)
    factor = cpa.fit(tensor, 3, init="orthogonal", max_iter=0).factors[1]
    np.testing.assert_allclose(factor.T @ factor / (factor[:, 0] @ factor[:, 0]), np.eye(3), atol=1e-12)
    with pytest.raises(ValueError, match="two modes of size at least 28"):
        cpa.fit(tensor, 28, init="gevd")


def test_gauss_newton_finds_strassens_rank():
    tensor = cpa.gallery.matrix_multiplication()
    a, b = np.arange(4.0), np.arange(4.0) ** 2
    np.testing.assert_allclose(np.einsum("ijk,i,j", tensor, a, b), (a.reshape(2, 2) @ b.reshape(2, 2)).ravel())
    best = cpa.multistart(tensor, 7, 1, "gn-cg", tol=1e-12, max_iter=150).best
    assert best.relative_error < 1e-10
