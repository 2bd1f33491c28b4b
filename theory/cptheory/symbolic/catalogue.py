"""The closed forms that the numerical code evaluates, as sympy expressions."""

import inspect
from collections.abc import Sequence

import sympy as sp

from cptheory import formulas
from cptheory.stationary.schemes import Scheme

formulas.sqrt.register(sp.Expr, sp.sqrt)
formulas.sin.register(sp.Expr, sp.sin)
formulas.acos.register(sp.Expr, sp.acos)
formulas.log10.register(sp.Expr, lambda x: sp.log(x, 10))

_PRINTED = {"low": "mu_min", "high": "mu_max"}


def formula_names() -> list[str]:
    """The names that `formula` and `latex` accept."""
    functions = [(name, value) for name, value in vars(formulas).items() if inspect.isfunction(value)]
    return [name for name, value in functions if value.__module__ == formulas.__name__ and not name.startswith("_")]


def formula(name: str) -> sp.Expr:
    """A closed form, in symbols without assumptions such as `mu`, `kappa`, `ell` and `L`."""
    if name not in formula_names():
        raise ValueError(f"unknown formula {name!r}; choose from {', '.join(formula_names())}")
    function = getattr(formulas, name)
    return function(*(sp.Symbol(_PRINTED.get(p, p)) for p in inspect.signature(function).parameters))


def latex(name: str) -> str:
    """A closed form as LaTeX."""
    return sp.latex(formula(name), symbol_names={sp.Symbol("ell"): r"\ell"})


def characteristic_polynomial(scheme: Scheme | str) -> sp.Expr:
    """The polynomial in `lambda` whose roots the companion matrix has for an eigenvalue `mu` of q'."""
    scheme = Scheme.parse(scheme)
    return polynomial_at(scheme, beta_symbols(scheme), sp.Symbol("mu"), sp.Symbol("lambda"))


def beta_symbols(scheme: Scheme) -> tuple[sp.Symbol, ...]:
    """A scheme's coefficients, numbered as in the paper."""
    return sp.symbols(f"beta{scheme.m + 1 - scheme.size}:{scheme.m + 1}")


def polynomial_at(scheme: Scheme | str, beta: Sequence[sp.Expr], mu: sp.Expr, z: sp.Expr) -> sp.Expr:
    """The value at z of that polynomial."""
    return sum(c * z**power for power, c in enumerate(reversed(Scheme.parse(scheme).polynomial(beta, mu))))
