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
    """List the closed forms.

    Returns:
        The names that `formula` and `latex` accept.

    Example:
        >>> "saa1_beta" in cptheory.symbolic.formula_names()
        True
    """
    functions = [(name, value) for name, value in vars(formulas).items() if inspect.isfunction(value)]
    return [name for name, value in functions if value.__module__ == formulas.__name__ and not name.startswith("_")]


def formula(name: str) -> sp.Expr:
    """Get one of the closed forms that the numerical code evaluates, as a sympy expression.

    Args:
        name: One of `formula_names()`.

    Returns:
        The expression, in symbols without assumptions, such as `mu`, `kappa`, `ell` and `L`.

    Example:
        >>> cptheory.symbolic.formula("sd_rho")
        (kappa - 1)/(kappa + 1)
    """
    if name not in formula_names():
        raise ValueError(f"unknown formula {name!r}; choose from {', '.join(formula_names())}")
    function = getattr(formulas, name)
    return function(*(sp.Symbol(_PRINTED.get(p, p)) for p in inspect.signature(function).parameters))


def latex(name: str) -> str:
    r"""Get one of the closed forms as LaTeX.

    Args:
        name: One of `formula_names()`.

    Returns:
        The formula, without dollar signs.

    Example:
        >>> print(cptheory.symbolic.latex("sd_rho"))
        \frac{\kappa - 1}{\kappa + 1}
    """
    return sp.latex(formula(name), symbol_names={sp.Symbol("ell"): r"\ell"})


def characteristic_polynomial(scheme: Scheme | str) -> sp.Expr:
    """Write down the polynomial whose roots are the eigenvalues that one eigenvalue of q' gives the companion matrix.

    Args:
        scheme: A `Scheme`, or its name, such as "saa1".

    Returns:
        A sympy polynomial in `lambda`, whose coefficients hold that eigenvalue `mu` and the betas.

    Example:
        >>> sorted(map(str, cptheory.symbolic.characteristic_polynomial("saa2").free_symbols))[-2:]
        ['lambda', 'mu']

    References:
        De Sterck and He, arXiv:2007.01996, Sections 3 and 4.
    """
    scheme = Scheme.parse(scheme)
    return polynomial_at(scheme, beta_symbols(scheme), sp.Symbol("mu"), sp.Symbol("lambda"))


def beta_symbols(scheme: Scheme) -> tuple[sp.Symbol, ...]:
    """A scheme's coefficients, numbered as in the paper."""
    return sp.symbols(f"beta{scheme.m + 1 - scheme.size}:{scheme.m + 1}")


def polynomial_at(scheme: Scheme | str, beta: Sequence[sp.Expr], mu: sp.Expr, z: sp.Expr) -> sp.Expr:
    """The value at z of that polynomial."""
    return sum(c * z**power for power, c in enumerate(reversed(Scheme.parse(scheme).polynomial(beta, mu))))
