"""The reference manual is made from the docstrings, so they must be complete and their examples must run."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import cpanalysis as cpa
import cpsolvers
import cptheory
from promises import MODULES

PACKAGES = ("cpanalysis", "cpsolvers", "cptheory")
EXPORTED = {
    f"{module.__name__}.{name}": value
    for module in map(importlib.import_module, MODULES)
    for name in module.__all__
    if callable(value := getattr(module, name))
}
FUNCTIONS = {name: value for name, value in EXPORTED.items() if not inspect.isclass(value)}
METHODS = {
    method.__qualname__: getattr(kind, name)
    for kind in filter(inspect.isclass, EXPORTED.values())
    for name, method in inspect.getmembers(kind, inspect.isroutine)
    if not name.startswith("_") and (getattr(method, "__module__", None) or "").startswith(PACKAGES)
    if not (issubclass(kind, np.ndarray) and hasattr(np.ndarray, name))  # NumPy documents those
}


def undocumented(function):
    """The parameters that have no entry under Args."""
    section = re.search(r"^Args:\n((?: +.*\n?)+)", inspect.getdoc(function) or "", re.MULTILINE)
    entries = re.findall(r"^    (\S[^:\n]*): +\S", section[1], re.MULTILINE) if section else []
    named = {name.strip(" *") for entry in entries for name in entry.split(",")}
    return [name for name in inspect.signature(function).parameters if name not in {"self", *named}]


def test_an_undocumented_parameter_is_found():
    def function(a, b, *, c, **more):
        """It mentions b, and more.

        Args:
            a: Like
                c: but not its entry.
        """

    assert undocumented(function) == ["b", "c", "more"]


def test_every_parameter_is_documented():
    assert {name: lacking for name, each in (FUNCTIONS | METHODS).items() if (lacking := undocumented(each))} == {}


def test_every_function_says_what_it_returns():
    returning = [name for name, each in FUNCTIONS.items() if inspect.signature(each).return_annotation is not None]
    assert [name for name in returning if not re.search("(Returns|Yields):", FUNCTIONS[name].__doc__)] == []


def test_every_function_and_class_has_an_example():
    def needs_one(value):
        return not inspect.isabstract(value) and not (inspect.isclass(value) and issubclass(value, Exception))

    assert [name for name, value in EXPORTED.items() if needs_one(value) and ">>>" not in (value.__doc__ or "")] == []


def modules_with_examples():
    for package in map(importlib.import_module, PACKAGES):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            source = Path(found.module_finder.find_spec(found.name).origin)
            if source.suffix == ".py" and b">>>" in source.read_bytes():
                yield found.name


@pytest.mark.parametrize("module", list(modules_with_examples()))
def test_the_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {"np": np, "cpa": cpa, "cptheory": cptheory, "cpsolvers": cpsolvers}
    runner, loaded = doctest.DocTestRunner(verbose=False), importlib.import_module(module)
    for test in doctest.DocTestFinder().find(loaded, extraglobs=names):
        if all(example.source.splitlines()[0] in inspect.getsource(loaded) for example in test.examples):  # not NumPy's
            runner.run(test)
    plt.close("all")
    assert runner.tries and not runner.failures


def test_the_citation_names_this_version():
    assert f"\nversion: {cpa.__version__}\n" in (Path(__file__).parents[2] / "CITATION.cff").read_text()
