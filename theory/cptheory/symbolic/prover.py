"""What a claim is, and the two exact tests that settle nearly all of them.

A claim is stated in positive symbols that sweep out its whole domain, such as mu = 1 - s^2 for mu < 1
or s = 1 / (1 + t) for 0 < s < 1, chosen so that the square roots come out. Both tests are sound but
not complete: True is a proof, and False only the lack of one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import sympy as sp

Kind = Literal["proved", "sampled"]
Test = Callable[[], bool]


@dataclass(frozen=True)
class Claim:
    """A statement, the method that establishes it, and the function that carries that out."""

    name: str
    statement: str
    how: str
    kind: Kind
    test: Test


def claim(statement: str, how: str, kind: Kind = "proved") -> Callable[[Test], Claim]:
    """Make a function into a claim that is named after it."""
    return lambda test: Claim(test.__name__.replace("_", "-"), statement, how, kind, test)


def zero(*expressions: sp.Expr) -> bool:
    """Whether each expression vanishes identically: its numerator expands to nothing."""
    return all(sp.expand(sp.together(_roots_taken(e)).as_numer_denom()[0]) == 0 for e in expressions)


def positive(*expressions: sp.Expr) -> bool:
    """Whether each is a quotient of polynomials with positive coefficients, in positive symbols."""
    return all(_has_one_sign(*sp.fraction(sp.cancel(_roots_taken(e)))) for e in expressions)


def _has_one_sign(numerator: sp.Expr, denominator: sp.Expr) -> bool:
    terms = [*sp.Add.make_args(sp.expand(numerator)), *sp.Add.make_args(sp.expand(denominator))]
    return all(term.is_positive for term in terms) or all(term.is_negative for term in terms)


def _roots_taken(expression: sp.Expr) -> sp.Expr:
    """Factor what stands under each root, which lets sympy take out the squares."""
    return sp.sympify(expression).replace(
        lambda part: part.is_Pow and not part.exp.is_integer, lambda root: sp.factor(root.base) ** root.exp
    )
