"""Companion matrices, their polynomials, and the reductions of Section S.4."""

import numpy as np
import sympy as sp

from cptheory import formulas
from cptheory.stationary.companion import companion_blocks
from cptheory.stationary.schemes import Scheme
from cptheory.symbolic.catalogue import beta_symbols, polynomial_at
from cptheory.symbolic.prover import claim, zero

_SCHEMES = [Scheme(family, m) for family in ("saa", "sngmres", "sngmresr") for m in (1, 2, 3)]
_SCHEMES.append(Scheme("sngmres", 0))
mu, z = sp.symbols("mu z")


def _step(scheme: Scheme, beta: tuple, x: tuple, q: tuple) -> sp.Expr:
    """The next iterate as the paper writes it, from x_k, x_{k-1}, ... and their images under q."""
    past = {"saa": q[1:], "sngmres": x, "sngmresr": x[1:]}[scheme.family]
    return q[0] + sum(b * (q[0] - point) for b, point in zip(beta, past))


@claim(
    "The companion matrix is the Jacobian of the step (1.10), (1.11) or (4.1), for m <= 3",
    "differentiated the step for an unspecified map q, at a fixed point",
)
def companion_matrices() -> bool:
    q, fixed = sp.Function("q"), sp.Symbol("x")
    for scheme in _SCHEMES:
        x, beta = sp.symbols(f"x:{scheme.m + 1}"), beta_symbols(scheme)
        step = sp.Matrix([_step(scheme, beta, x, tuple(map(q, x))), *x[:-1]])
        jacobian = step.jacobian(x).subs(dict.fromkeys(x, fixed)).subs(q(fixed).diff(fixed), mu)
        if not zero(*(jacobian - sp.Matrix(companion_blocks(np.array([[mu]]), scheme, beta)))):
            return False
    return True


@claim(
    "det(z - T) is the product of the scalar polynomials over the eigenvalues of q', for m <= 3",
    "expanded the determinant for a general triangular q' of order 2, which covers Jordan blocks",
)
def characteristic_polynomials() -> bool:
    other, coupling = sp.symbols("nu c")
    for scheme in _SCHEMES:
        beta = beta_symbols(scheme)
        companion = sp.Matrix(companion_blocks(np.array([[mu, coupling], [0, other]]), scheme, beta))
        product = polynomial_at(scheme, beta, mu, z) * polynomial_at(scheme, beta, other, z)
        if not zero(companion.charpoly(z).as_expr() - product):
            return False
    return True


@claim(
    "A neutral direction gives T the eigenvalue 1 whatever the coefficients, for m <= 3",
    "evaluated each polynomial at mu = 1 and z = 1",
)
def neutral_root() -> bool:
    return zero(*(polynomial_at(scheme, beta_symbols(scheme), 1, 1) for scheme in _SCHEMES))


@claim(
    "sNGMRES(m) on q is sNGMRES-R(m) on x + w (q(x) - x), for m <= 3 (Section S.4)",
    "subtracted the two steps, with the damping w that reduce_sngmres returns",
)
def damped_reduction() -> bool:
    for m in range(4):
        x, q, beta = (sp.symbols(f"{name}:{m + 1}") for name in ("x", "q", "beta"))
        damped = x[0] + formulas.damping(beta[0], sum(beta[1:])) * (q[0] - x[0])
        reduced = _step(Scheme("sngmresr", m), beta[1:], x, (damped,)) if m else damped
        if not zero(_step(Scheme("sngmres", m), beta, x, q) - reduced):
            return False
    return True


@claim(
    "On steepest descent, sNGMRES(0) and sNGMRES(1) only change the step of SD and sNGMRES-R(1) (S.4)",
    "compared the polynomials for an eigenvalue h of the Hessian",
)
def steepest_descent_reduction() -> bool:
    alpha, h, beta0, beta1 = sp.symbols("alpha h beta0 beta1")
    step0, step1 = alpha * formulas.damping(beta0, 0), alpha * formulas.damping(beta0, beta1)
    return zero(
        polynomial_at("sngmres0", [beta0], 1 - alpha * h, 1 - step0 * h),
        polynomial_at("sngmres1", [beta0, beta1], 1 - alpha * h, z)
        - polynomial_at("sngmresr1", [beta1], 1 - step1 * h, z),
    )


CLAIMS = [companion_matrices, characteristic_polynomials, neutral_root, damped_reduction, steepest_descent_reduction]
