"""What a release promises: its names, arguments, commands, flags, JSON keys, values and stored files.

`python tests/promises.py FOLDER`, run with a release installed, records them. The tests hold every later version
to each folder under tests/release. Only the public interface is used here, so that it runs on any release.
"""

import contextlib
import dataclasses
import enum
import functools
import importlib
import inspect
import json
import math
import pickle
import sys
import tempfile
from pathlib import Path

import cloudpickle
import numpy as np
from scipy.sparse import coo_array
from typer.main import get_command
from typer.testing import CliRunner

import cpanalysis as cpa
import cpsolvers
import cptheory
from cpanalysis.cli import app

MODULES = (
    "cpanalysis",
    *(f"cpanalysis.{name}" for name in ("files", "gallery", "interop", "limits", "plots", "report")),
    "cpsolvers",
    "cptheory",
    "cptheory.symbolic",
)
_OWN = ("cpanalysis", "cpsolvers", "cptheory")
COMMANDS = (
    "demo",
    "analyze t.npy --rank 2",
    "analyze t.npy --model start.npz --no-runs",
    "analyze ones.npy --rank 2",
    "analyze t.npy --rank 2 --nonnegative --ridge 1e-3 --starts 1 --no-runs",
    "analyze w.npy --rank 2 --starts 1",
    "ranks t.npy --up-to 2 --starts 1",
    "fit t.npy --rank 2",
    "fit t.npy --rank 2 --starts 2",
    "compare t.npy --rank 2 --starts 1",
    "spectrum jacobian.npy",
    "verify",
    "verify --latex",
    "methods",
)


def tensor():
    return cpa.gallery.collinear((6, 7, 5), 2, 0.6, seed=1)


def positive_tensor():
    return np.abs(cpa.gallery.random_cp((5, 4, 3), 2, noise=0.1, entries="positive", seed=2))


def w_tensor():
    """It has rank 3, but is a limit of tensors of rank 2."""
    return np.array([0, 1, 1, 0, 1, 0, 0, 0.0]).reshape(2, 2, 2)


def arguments(function):
    """[name, kind, whether it is required] for each argument."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    starred = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    return [[p.name, p.kind.name, p.default is p.empty and p.kind not in starred] for p in listed if p.name != "self"]


def _members(kind, instance=None):
    if issubclass(kind, enum.Enum):
        return {f"{member.name}={member.value}": None for member in kind}
    names = {name for base in kind.__mro__ if base.__module__.startswith(_OWN) for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    names |= set(getattr(instance, "__dict__", ()))
    return {
        name: arguments(member) if inspect.isroutine(member := getattr(kind, name, None)) else None
        for name in sorted(names)
        if not name.startswith("_")
    }


def _results():
    """One of each result, also of those whose classes are not exported."""
    early = cpa.fit(tensor(), 2, "als", max_iter=3)
    a, starts, race = cpa.analyze(tensor(), early), cpa.multistart(tensor(), 2, 1), cpa.compare(tensor(), 2, "als", 1)
    scan = cpa.scan_ranks(tensor(), [1], starts=1)
    diverging = cpa.analyze(w_tensor(), 2, starts=1)
    return {
        "analyze": a,
        "analyze.next_step": a.next_step,
        "analyze.law": diverging.law,
        "analyze.law_run": diverging.law_run,
        "analyze.limit": diverging.limit,
        "analyze.limit.milestone": diverging.limit.milestones[0],
        "scan_ranks.row": scan.rows[0],
        "analyze_model": cpa.analyze_model(a.factors),
        "analyze.diagnosis": a.diagnosis,
        "analyze.diagnosis.given": a.diagnosis.given,
        "analyze.field": a.field_of_values["energy"],
        "analyze.hessian": a.hessian,
        "analyze.run": a.runs["als"],
        "analyze.advice": a.advice(),
        "analyze.advice.estimate": a.advice().ranking[0],
        "analyze_map": cpa.analyze_map(np.cos, [1.0]),
        "analyze_spectrum": cpa.analyze_spectrum(np.diag([0.5, 0.2])),
        "accelerate": cpa.accelerate(np.cos, [1.0]),
        "multistart.minimum": starts.minima[0],
        "trajectory": cpa.trajectory(tensor(), early, sweeps=3),
        "compare.entry": race.entries[0],
        "optimize": cptheory.optimize([0.5], "saa1"),
    }


def names():
    """Each public name, with its arguments if it can be called."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_enum = inspect.isclass(value) and issubclass(value, enum.Enum)
            found[path] = arguments(value) if callable(value) and not is_enum else None
            if inspect.isclass(value):
                found |= {f"{path}.{member}": listed for member, listed in _members(value).items()}
    for label, result in _results().items():
        found |= {f"{label}().{member}": listed for member, listed in _members(type(result), result).items()}
    return found


def flags():
    """Each command's flags, and its plain arguments by position."""
    found = {}
    for name, command in {"": (group := get_command(app)), **group.commands}.items():
        plain = [p for p in command.params if p.param_type_name == "argument"]
        options = [flag for p in command.params if p not in plain for flag in (*p.opts, *p.secondary_opts)]
        found[name] = sorted(options) + [f"argument {k}" for k in range(len(plain))]
    return found


def key_paths(value, prefix=""):
    if isinstance(value, dict):
        return {path for key, item in value.items() for path in {prefix + key} | key_paths(item, f"{prefix}{key}/")}
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, f"{prefix}*/")}
    return set()


def keys(command):
    """The keys in the JSON of a command, or of `analyze_map`, and the files that `--out` writes."""
    if command == "analyze_map":
        return sorted(key_paths(cpa.analyze_map(np.cos, [1.0]).to_dict()))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.save("t.npy", tensor())
        np.save("w.npy", w_tensor())
        np.save("ones.npy", np.ones((2, 3, 4)))
        np.save("jacobian.npy", np.diag([0.5, 0.2]))
        cpa.fit(tensor(), 2, "als", max_iter=3).save("start.npz")
        result = CliRunner().invoke(app, [*command.split(), "--json", "--out", "out"], catch_exceptions=False)
        written = {f"--out {path.name}" for path in Path("out").iterdir()}
    return sorted(key_paths(json.loads(result.stdout)) | written)


@functools.cache
def models():
    """Small models whose entries follow from a formula, and the formats that can hold each."""

    def factors(rank):
        return [np.arange(1.0, 1 + size * rank).reshape(size, rank) / 7 - size for size in (2, 3, 4)]

    metadata = {"method": "als", "relative_error": 0.125, "note": "\u03bb", "nested": {"list": [1, None]}}
    first, second, third = factors(3)
    labels = ("a", "b 2"), (250.0, 300.5, 1e3), None
    arrays = {"means_0": np.arange(12.0).reshape(1, 3, 4) / 3, "scales_1": np.arange(1.0, 4).reshape(1, 3, 1)}
    steps = type(cpa.fit(tensor(), 1, center=0, max_iter=1).model.preprocessing).from_arrays(arrays, 3)
    return {
        "centred": (cpa.Model(factors(2), metadata=metadata, preprocessing=steps), (".npz", ".mat")),
        "cp": (cpa.Model(factors(2), metadata=metadata), (".npz", ".mat", ".ktensor")),
        "complex": (cpa.Model([f + 1j / f[::-1] for f in factors(2)], metadata=metadata), (".npz", ".mat")),
        "blocks": (cpa.Model([first, second, third[:, [0, 0, 2]]], (2, 1), (2,), metadata), (".npz", ".mat")),
        "labelled": (cpa.Model(factors(2), None, (), metadata, ("sample", "\u03bb", ""), labels), (".npz", ".mat")),
    }


@functools.cache
def analyses():
    """One analysis of each kind, with some of its parts computed."""
    of_tensor, of_map = cpa.analyze(tensor(), 2, starts=2), cpa.analyze_map(np.cos, [1.0])
    made = [of_tensor, of_map, cpa.analyze_spectrum(np.diag([0.5, 0.2])), cpa.analyze_model(of_tensor.factors)]
    for a in made:
        _ = a.verdict, a.conjectures, a.runs.get(a.base)
    return [*made, cpa.scan_ranks(tensor(), [1, 2], starts=1), of_tensor.forecast("aa1-als", starts=2)]


def descend(x):
    """A step of gradient descent on `bowl`."""
    return x - 0.3 * np.array([1, 3.0]) * (x - 1)


def bowl(x):
    return float(np.array([0.5, 1.5]) @ (x - 1) ** 2)


def kinked(x):
    return np.where(x > 0, 0.8 * x, 0.4 * x)


def nested(state):
    first, second = state["parts"]
    return {"parts": (np.cos(first), 0.5 * second + 1j), "name": state["name"]}


def _counts():
    return np.round(8 * positive_tensor() / positive_tensor().mean())


def _uniform():
    return np.random.default_rng(0).random(positive_tensor().shape)


def _kink():
    """An exact nonnegative fit, whose zeros are held by nothing."""
    rng = np.random.default_rng(36)
    factors = [rng.random((size, 3)) * (rng.random((size, 3)) > 0.25) for size in (6, 5, 4)]
    # The rates at a kink are sampled from seeded starts, so the components must be in one order in every release.
    by_falling_norm = np.argsort(-np.prod([np.linalg.norm(factor, axis=0) for factor in factors], axis=0))
    given = [factor[:, by_falling_norm] for factor in factors]
    return cpa.analyze(cpa.Model(factors).full(), given, nonnegative=True)


def _early_fit(data, sweeps=3):
    return cpa.fit(data, 2, "als", max_iter=sweeps)


def _of_positive(rank, **options):
    return cpa.analyze(positive_tensor(), rank, starts=1, **options)


def _complex_tensor():
    return positive_tensor() * np.exp(0.3j * np.arange(3)) + 0.01j * _uniform()


def _methods():
    als = cpsolvers.Als()
    plain = [als, cpsolvers.Hals(), cpsolvers.EmAls(), cpsolvers.Multiplicative(), cpsolvers.SteepestDescent()]
    accelerated = [cpsolvers.Anderson(als, 2), cpsolvers.Ngmres(als, 2), cpsolvers.Nesterov(als)]
    return [*plain, *accelerated, cpsolvers.Squarem(als), cpsolvers.Her(als), cpsolvers.Relaxed(als, 1.2)]


@functools.cache
def example(name):
    """The result of that name in `EXAMPLES`."""
    return EXAMPLES[name]()


EXAMPLES = {
    "run": lambda: cpa.fit(tensor(), 2),
    "run-poisson": lambda: cpa.fit(_counts(), 1, loss="poisson"),
    "run-centred": lambda: cpa.fit(positive_tensor(), 1, center=0, scale=1),
    "multistart": lambda: cpa.multistart(tensor(), 2, 2),
    "race": lambda: cpa.compare(positive_tensor(), 1, ["als", "aa1-als"], 2),
    "ranks": lambda: cpa.scan_ranks(positive_tensor(), [1, 2], starts=1),
    "minimum": lambda: cpa.analyze(tensor(), 2, starts=2),
    "given": lambda: cpa.analyze(tensor(), _early_fit(tensor())),
    "unpolished": lambda: cpa.analyze(tensor(), _early_fit(tensor()), polish=False),
    "masked": lambda: _of_positive(1, mask=_uniform() > 0.2),
    "weighted": lambda: _of_positive(1, weights=_uniform() + 0.2),
    "kink": _kink,
    "ridge": lambda: cpa.analyze(w_tensor(), 2, ridge=1e-3, starts=1),
    "poisson": lambda: cpa.analyze(_counts(), 1, loss="poisson", starts=1),
    "sparse": lambda: cpa.analyze(coo_array(positive_tensor() * (_uniform() > 0.5)), 1, starts=1),
    "blocks": lambda: cpa.analyze(cpa.gallery.random_cp((5, 4, 3), 3, noise=0.05), cpa.BlockTerms((2,)), starts=1),
    "complex": lambda: cpa.analyze(_complex_tensor(), 1, starts=1),
    "fixed": lambda: cpa.analyze(tensor(), _early_fit(tensor()), fixed_modes=1, starts=1),
    "centred": lambda: _of_positive(1, center=0, scale=1),
    "diverging": lambda: cpa.analyze(w_tensor(), 2, starts=1, max_iter=200),
    "diverging-given": lambda: cpa.analyze(w_tensor(), _early_fit(w_tensor(), 200), starts=1, max_iter=50),
    "hals": lambda: _of_positive(2, nonnegative=True, base="hals"),
    "model": lambda: cpa.analyze_model([np.array([[1, 0.5], [0, 0.75**0.5]])] * 3),
    "eigenvalues": lambda: cpa.analyze_spectrum([1.0, 0.9, -0.2], neutral=1),
    "jacobian": lambda: cpa.analyze_spectrum(np.array([[0.5, 2], [0, 0.2]])),
    "map": lambda: cpa.analyze_map(np.cos, [1.0]),
    "map-objective": lambda: cpa.analyze_map(descend, np.zeros(2), objective=bowl),
    "map-power": lambda: cpa.analyze_map(np.sin, [0.5]),
    "map-measured": lambda: cpa.analyze_map(kinked, [1.0, -1.0]),
    "map-nested": lambda: cpa.analyze_map(nested, {"parts": (np.ones(2), np.zeros(3, complex)), "name": "a"}),
    "map-run": lambda: cpa.accelerate(np.cos, [1.0]),
    "forecast": lambda: example("minimum").forecast("aa1-als", starts=2),
    "law": lambda: example("diverging").law,
    "law-run": lambda: example("diverging").law_run,
    "limit": lambda: example("diverging").limit,
    "rate": lambda: example("minimum").rates["saa1-als"],
    "measured-run": lambda: example("minimum").runs["saa1-als"],
    "advice": lambda: cpa.analyze_map(np.cos, [1.0]).advice(),
    "diagnosis": lambda: example("given").diagnosis,
    "methods": _methods,
}
"""A small result of every kind. Each is pickled, and its `values` are recorded."""

_VALUES = (
    *("point", "base", "rho", "neutral", "condition_number", "law", "limit", "law_run", "relative_error"),
    *("kind", "rho_range", "exponent", "constant", "groups", "dimension", "components", "on_course", "contradicts"),
    *("status", "objective", "loss", "deviance", "best", "favoured", "median", "predicted", "rank_too_high"),
    *("tol", "methods", "baseline"),
)


def values(result):
    """What a result says, leaving out words, timings and counts of iterations."""
    if isinstance(result, str | int | float | np.number | np.bool_ | None):
        return np.array(result).tolist()
    if isinstance(result, list | tuple):
        return [values(item) for item in result]
    if isinstance(result, cpsolvers.Method):
        return values(cpa.fit(positive_tensor(), 2, result, nonnegative=_is_for_nonnegative(result), max_iter=3))
    found = {name: values(getattr(result, name)) for name in _VALUES if hasattr(result, name)}
    if isinstance(result, cpa.Run):
        found["prediction"] = float(np.abs(result.predict()).sum())
    if isinstance(result, cpa.Analysis) and result.affordable_standard_errors is not None:
        for kind in ("sandwich", "classical"):
            found[f"{kind} errors"] = [float(np.linalg.norm(errors)) for errors in result.standard_errors(kind)]
    return found


def differences(now, then, path=""):
    """Where `values` differ from those of a release. New values are allowed, and so are other last digits."""
    if isinstance(then, dict) and isinstance(now, dict):
        return [found for key in then for found in differences(now.get(key, "absent"), then[key], f"{path}/{key}")]
    if isinstance(then, list) and isinstance(now, list) and len(now) == len(then):
        return [found for k in range(len(then)) for found in differences(now[k], then[k], f"{path}/{k}")]
    if isinstance(then, float) and isinstance(now, int | float):
        is_same = math.isclose(now, then, rel_tol=1e-6, abs_tol=1e-12)
    else:
        is_same = now == then
    return [] if is_same else [f"{path}: {then} has become {now}"]


def _is_for_nonnegative(method):
    return isinstance(method, cpsolvers.Multiplicative)


def _record_examples(folder):
    (folder / "pickles").mkdir()
    _ = example("minimum").to_dict(runs=False), example("given").verdict, example("map").runs["saa1"]
    recorded = {name: values(example(name)) for name in EXAMPLES}
    for name in EXAMPLES:
        (folder / "pickles" / f"{name}.pickle").write_bytes(pickle.dumps(example(name)))
    return recorded


def record(folder):
    folder.mkdir(parents=True)
    promised = {"names": names(), "flags": flags(), "keys": {c: keys(c) for c in (*COMMANDS, "analyze_map")}}
    promised["values"] = _record_examples(folder)
    for part, entries in promised.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        (folder / f"{part}.json").write_text(f"{{\n{lines}\n}}\n")
    for name, (model, extensions) in models().items():
        for extension in extensions:
            model.save(folder / f"{name}{extension}")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        np.save("t.npy", tensor())
        loaded = cpa.load("t.npy")
    results = loaded, cpa.multistart(loaded, 2, 1), cpa.Rate("als", 0.5), cpa.accelerate(np.cos, [1.0])
    (folder / "results.pickle").write_bytes(pickle.dumps(results))
    (folder / "analyses.pickle").write_bytes(pickle.dumps(analyses()))
    (folder / "map.cloudpickle").write_bytes(cloudpickle.dumps(analyses()[1]))


if __name__ == "__main__":
    # A pickle names a map by its module, which the tests know as `promises` and not as `__main__`.
    importlib.import_module("promises").record(Path(sys.argv[1]).absolute())
