"""What a release promises: its names, arguments, commands, flags, JSON keys and stored files.

`python tests/promises.py FOLDER`, run with a release installed, records them. The tests hold every later version
to each folder under tests/release. Only the public interface is used here, so that it runs on any release.
"""

import contextlib
import dataclasses
import enum
import importlib
import inspect
import json
import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
from typer.main import get_command
from typer.testing import CliRunner

import cpanalysis as cpa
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
    return {
        "analyze": a,
        "analyze.next_step": a.next_step,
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
        np.save("ones.npy", np.ones((2, 3, 4)))
        np.save("jacobian.npy", np.diag([0.5, 0.2]))
        cpa.fit(tensor(), 2, "als", max_iter=3).save("start.npz")
        result = CliRunner().invoke(app, [*command.split(), "--json", "--out", "out"], catch_exceptions=False)
        written = {f"--out {path.name}" for path in Path("out").iterdir()}
    return sorted(key_paths(json.loads(result.stdout)) | written)


def models():
    """Small models whose entries follow from a formula, and the formats that can hold each."""

    def factors(rank):
        return [np.arange(1.0, 1 + size * rank).reshape(size, rank) / 7 - size for size in (2, 3, 4)]

    metadata = {"method": "als", "relative_error": 0.125, "note": "\u03bb", "nested": {"list": [1, None]}}
    first, second, third = factors(3)
    labels = ("a", "b 2"), (250.0, 300.5, 1e3), None
    return {
        "cp": (cpa.Model(factors(2), metadata=metadata), (".npz", ".mat", ".ktensor")),
        "complex": (cpa.Model([f + 1j / f[::-1] for f in factors(2)], metadata=metadata), (".npz", ".mat")),
        "blocks": (cpa.Model([first, second, third[:, [0, 0, 2]]], (2, 1), (2,), metadata), (".npz", ".mat")),
        "labelled": (cpa.Model(factors(2), None, (), metadata, ("sample", "\u03bb", ""), labels), (".npz", ".mat")),
    }


def analyses():
    """One analysis of each kind, with some of its parts computed."""
    of_tensor, of_map = cpa.analyze(tensor(), 2, starts=2), cpa.analyze_map(np.cos, [1.0])
    made = [of_tensor, of_map, cpa.analyze_spectrum(np.diag([0.5, 0.2])), cpa.analyze_model(of_tensor.factors)]
    for a in made:
        _ = a.verdict, a.conjectures, a.runs.get(a.base)
    return [*made, cpa.scan_ranks(tensor(), [1, 2], starts=1), of_tensor.forecast("aa1-als", starts=2)]


def record(folder):
    folder.mkdir(parents=True)
    promised = {"names": names(), "flags": flags(), "keys": {c: keys(c) for c in (*COMMANDS, "analyze_map")}}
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


if __name__ == "__main__":
    record(Path(sys.argv[1]).absolute())
