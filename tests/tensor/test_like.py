"""`like=` against TensorLy and pyttb themselves: their keywords, their runs, their stops, and the advised call."""

import json
import pickle
from inspect import signature
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import cpanalysis as cpa
from cpanalysis.cli import app
from cpanalysis.interop import as_model
from cpanalysis.tensor.libraries import FUNCTIONS, Fate, Like

tensorly = pytest.importorskip("tensorly")
pyttb = pytest.importorskip("pyttb")
pytest.importorskip("tensorly.decomposition")

PARAFAC = "tensorly.parafac"
MULTIPLICATIVE = "tensorly.non_negative_parafac"
HALS = "tensorly.non_negative_parafac_hals"
SHAPE = (7, 6, 5)


def problem(seed=0):
    """Data with negative entries, and a start whose weights and factors are far from balanced."""
    rng = np.random.default_rng(seed)
    truth = [rng.random((n, 2)) ** 3 for n in SHAPE]
    tensor = 5 * cpa.Model(truth).full() + 0.05 * rng.standard_normal(SHAPE)
    return tensor, (np.array([2.0, 0.5]), [factor + 0.2 * rng.random(factor.shape) for factor in truth])


def function_of(key):
    library, name = key.split(".")
    return getattr(tensorly.decomposition if library == "tensorly" else pyttb, name)


def real_run(key, tensor, start, limit, **keywords):
    """The library's model, and the number of sweeps that it made."""
    weights, factors = start[0].copy(), [factor.copy() for factor in start[1]]
    if key.startswith("tensorly"):
        model, errors = function_of(key)(tensor, 2, limit, (weights, factors), return_errors=True, **keywords)
        return as_model(model), len(errors)
    init = pyttb.ktensor(factors, weights)
    model, _, output = function_of(key)(pyttb.tensor(tensor), 2, maxiters=limit, init=init, printitn=0, **keywords)
    return as_model(model), output["iters"] + 1 if "iters" in output else len(output["kktViolations"])


def pasted(a, tensor, **names):
    """The model that the advised call gives, with the real library."""
    is_pyttb = a.next_step.command.startswith("pyttb")
    names |= {"a": a, "cpa": cpa, "np": np, "tensorly": tensorly, "pyttb": pyttb}
    return as_model(eval(a.next_step.command, names | {"tensor": pyttb.tensor(tensor) if is_pyttb else tensor}))


def misfit(a, tensor, model):
    return cpa.trajectory(tensor, model, like=a.model.metadata["like"], sweeps=1).misfit[0]


@pytest.mark.parametrize("key", FUNCTIONS)
def test_the_table_has_every_keyword_and_its_default(key):
    parameters = list(signature(function_of(key)).parameters.values())[2:]
    keywords = FUNCTIONS[key].keywords
    assert {parameter.name for parameter in parameters} == set(keywords)
    for parameter in parameters:
        if keywords[parameter.name].fate in (Fate.REPRODUCED, Fate.REFUSED):
            assert keywords[parameter.name].default == parameter.default, parameter.name
    defaults = {each.name: each.default for each in parameters if keywords[each.name].fate is not Fate.SHARED}
    assert str(Like.of(key, **defaults)) == key


def manual_rows():
    """The keywords of a library that have one fate and reason share a row."""
    rows = []
    for library in ("tensorly", "pyttb"):
        functions = [function for function in FUNCTIONS.values() if function.library == library]
        owners, names = {}, {}
        for function in functions:
            for name, keyword in function.keywords.items():
                owners.setdefault((keyword.fate, keyword.reason, name), []).append(f"`{function.name}`")
        for (fate, reason, name), own in owners.items():
            where = "All" if len(own) == len(functions) else ", ".join(own)
            names.setdefault((fate, where, reason), []).append(f"`{name}`")
        for fate, where, reason in sorted(names, key=lambda row: list(Fate).index(row[0])):
            rows.append(f"| {', '.join(names[fate, where, reason])} | {where} | {fate} | {reason} |")
    return rows


def test_the_manual_lists_the_fate_of_each_keyword():
    lines = (Path(__file__).parents[2] / "docs" / "libraries.md").read_text(encoding="utf-8").splitlines()
    assert [line for line in lines if any(f"| {fate} |" in line for fate in Fate)] == manual_rows()


@pytest.mark.filterwarnings("ignore:It is not recommended to initialize")
@pytest.mark.parametrize(
    ("key", "keywords"),
    [
        (PARAFAC, {"normalize_factors": True, "tol": 1e-10}),
        (PARAFAC, {"l2_reg": 0.05, "tol": 1e-6}),
        (PARAFAC, {"l2_reg": 0.05, "cvg_criterion": "rec_error"}),
        (PARAFAC, {"l2_reg": 0.05, "callback": cpa.balance}),
        (PARAFAC, {"fixed_modes": [0]}),
        (MULTIPLICATIVE, {"normalize_factors": True, "tol": 1e-5}),
        (HALS, {}),
        (HALS, {"nn_modes": {0, 2}, "fixed_modes": [1]}),
        ("pyttb.cp_als", {"dimorder": [2, 0, 1], "stoptol": 1e-8}),
        ("pyttb.cp_als", {"dimorder": [2, 0, 1], "optdims": [0, 2]}),
        ("pyttb.cp_apr", {"maxinneriters": 3, "kappa": 0, "stoptol": 1e-2}),
    ],
)
def test_the_run_and_its_stop_are_the_functions_own(key, keywords):
    tensor, start = problem()
    if key == "pyttb.cp_apr":
        tensor = np.random.default_rng(0).poisson(20 * np.abs(tensor)).astype(float)
    model, sweeps = real_run(key, tensor, start, 200, **keywords)
    run = cpa.trajectory(tensor, start, sweeps=200, like=key, **keywords)
    assert run.stops[key.split(".")[0]] == sweeps
    assert np.allclose(run.model_after(sweeps).full(), model.full(), rtol=0, atol=1e-8 * np.abs(tensor).max())
    assert pickle.loads(pickle.dumps(run)).to_dict() == run.to_dict()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"like": "parafac"}, "like must be one of"),
        ({"like": f"{PARAFAC}(tol=float('1'))"}, "plain values"),
        ({"like": f"{PARAFAC}(3)"}, "plain values"),
        ({"like": f"{PARAFAC}(tol=1)(tol=1)"}, "plain values"),
        ({"like": f"{PARAFAC}(tol=1)", "tol": 1}, "give it once"),
        ({"like": f"{PARAFAC}(init='svd')"}, "beside like"),
        ({"like": PARAFAC, "l2reg": 1}, "did you mean l2_reg"),
        ({"like": PARAFAC, "l2_reg": -1}, "l2_reg"),
        ({"like": PARAFAC, "l2_reg": 1, "normalize_factors": True}, "normalize_factors"),
        ({"like": PARAFAC, "linesearch": True}, "linesearch"),
        ({"like": PARAFAC, "fixed_modes": [2]}, "last mode"),
        ({"like": PARAFAC, "base": "hals"}, "like or base"),
        ({"like": PARAFAC, "ridge": 0.1}, "cannot take ridge"),
        ({"like": HALS, "sparsity_coefficients": [None, 0.1, None]}, "sparsity_coefficients"),
        ({"like": HALS, "mask": np.ones(SHAPE)}, "cannot take mask"),
        ({"like": HALS, "nn_modes": [3]}, "nn_modes"),
        ({"like": "pyttb.cp_als", "dimorder": [0, 0, 1]}, "dimorder"),
        ({"like": "pyttb.cp_apr", "algorithm": "pdnr"}, "algorithm"),
    ],
)
def test_what_is_not_reproduced_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        cpa.analyze(*problem(), **arguments)


def test_a_librarys_keyword_needs_like():
    with pytest.raises(TypeError, match=r"l2_reg.*needs like"):
        cpa.analyze(*problem(), l2_reg=0.1)


@pytest.mark.parametrize(
    ("name", "keywords", "like"),
    [
        ("CP", {"l2_reg": 0.1}, f"{PARAFAC}(l2_reg=0.1)"),
        ("CP_NN", {"tol": 1e-3}, f"{MULTIPLICATIVE}(tol=0.001)"),
        ("CP_NN_HALS", {}, HALS),
    ],
)
def test_an_estimator_brings_its_model_and_its_keywords(name, keywords, like):
    tensor, _ = problem()
    estimator = getattr(tensorly.decomposition, name)(2, n_iter_max=3, random_state=0, **keywords)
    with pytest.raises(ValueError, match="not been fitted"):
        cpa.trajectory(tensor, estimator)
    run = cpa.trajectory(tensor, estimator.fit(tensor), sweeps=5)
    assert run.to_dict()["like"] == like
    assert run.error_after(0) == pytest.approx(estimator.errors_[-1])
    assert cpa.trajectory(tensor, estimator, "hals", sweeps=1).to_dict()["like"] is None


def test_an_unbalanced_ridge_has_tensorlys_rate_and_the_advice_to_balance():
    tensor, start = problem()
    a = cpa.analyze(tensor, start, like=PARAFAC, l2_reg=0.05, starts=1)
    ends = [real_run(PARAFAC, tensor, start, k, l2_reg=0.05, tol=0)[0] for k in (200, 1200)]
    early, late = (np.ptp([np.linalg.norm(factor, axis=0) for factor in end.factors], axis=0).max() for end in ends)
    assert (late / early) ** 0.001 == pytest.approx(a.rho, abs=1e-3)
    assert "TensorLy's parafac converges" in a.verdict
    assert "callback=cpa.balance" in a.next_step.command
    assert misfit(a, tensor, pasted(a, tensor)) == pytest.approx(a.next_step.options["misfit"], rel=1e-6)
    again = pickle.loads(pickle.dumps(a))
    assert (again.rho, again.verdict) == (pytest.approx(a.rho), a.verdict)
    assert (
        again._invocation.spell("analyze", a.model, rank=1) == f"cpa.analyze(tensor, 1, like='{PARAFAC}(l2_reg=0.05)')"
    )


@pytest.mark.survey
@pytest.mark.parametrize(
    ("like", "is_masked", "advised"),
    [
        (PARAFAC, True, "parafac"),
        (MULTIPLICATIVE, False, "non_negative_parafac_hals"),
        (MULTIPLICATIVE, True, "non_negative_parafac"),
        (HALS, False, "non_negative_parafac_hals"),
        ("pyttb.cp_als(dimorder=[1, 2, 0])", False, "cp_als"),
    ],
)
def test_the_advised_call_gets_where_it_claims(like, is_masked, advised):
    tensor, start = problem()
    if is_masked:
        tensor[np.random.default_rng(1).random(SHAPE) < 0.2] = np.nan
    a = cpa.analyze(tensor, start, like=like, starts=1)
    assert f".{advised}(" in a.next_step.command
    assert f"{Like.of(like).function.title} converges" in a.verdict
    assert misfit(a, tensor, pasted(a, tensor)) == pytest.approx(a.relative_error, abs=1e-6)


def test_the_commands_take_a_call(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tensor, (_, factors) = problem()
    np.save("t.npy", tensor)
    cpa.Model(factors).save("m.npz")
    like = f"{PARAFAC}(tol=0.0001, l2_reg=0.05)"
    words = ["trajectory", "t.npy", "--model", "m.npz", "--sweeps", "50", "--json", "--like", like]
    fields = json.loads(CliRunner().invoke(app, words, catch_exceptions=False).stdout)
    assert fields["like"] == like
    assert fields["stops"]["tensorly"] == real_run(PARAFAC, tensor, (np.ones(2), factors), 50, tol=1e-4, l2_reg=0.05)[1]


@pytest.mark.survey
def test_multiplicative_updates_on_fluorescence_data_are_told_to_switch(samples):
    tensor = np.asarray(cpa.load(samples / "claus.mat"))
    estimator = tensorly.decomposition.CP_NN(3, init="random", random_state=0).fit(tensor)
    a = cpa.analyze(tensor, estimator, starts=1)
    assert tensor.min() < 0
    near = [np.maximum(factor, 1e-9) for factor in a.factors]
    swept = function_of(MULTIPLICATIVE)(tensor, 3, 1, (np.ones(3), near)).factors
    slowest_zero = max((new / old)[old == 1e-9].max(initial=0) for new, old in zip(swept, near))
    assert slowest_zero == pytest.approx(a.rho, abs=1e-7)
    assert a.next_step.command.startswith("tensorly.decomposition.non_negative_parafac_hals(")
    assert misfit(a, tensor, pasted(a, tensor)) == pytest.approx(a.relative_error, abs=1e-6)


@pytest.mark.survey
def test_cp_apr_is_told_that_kappa_stalls_it(samples):
    tensor = np.array(cpa.load(samples / "brod.mat"))
    a = cpa.analyze(tensor, 2, like="pyttb.cp_apr", starts=2)
    assert a.rho is None
    assert "kappa=0" in a.next_step.command
    assert misfit(a, tensor, pasted(a, tensor)) == pytest.approx(927.979309, rel=1e-6)
