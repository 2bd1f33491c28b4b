"""Theorem 5.1, and the conversion of factors to numbers of iterations."""

import numpy as np
import sympy as sp

from cptheory import formulas
from cptheory.krylov.field_of_values import field_of_values
from cptheory.krylov.gmres import gmres_residuals
from cptheory.symbolic.prover import claim, zero

s, t = sp.symbols("s t", positive=True)


@claim(
    "The factor of Theorem 5.1 is 1 / |phi(0)|, for the conformal map phi of the outside of a cut-off disc",
    "a Moebius map takes that outside to a sector, a power to a half-plane, and another Moebius map to a disc",
)
def gmres_factor() -> bool:
    corner = sp.Symbol("w")  # e^(i angle), on the unit circle

    def to_sector(z: sp.Expr) -> sp.Expr:
        return (z - corner) / (z - 1 / corner)

    # So the chord lies at the argument pi, the arc at pi + angle, the origin at 2 angle, and infinity at 0.
    is_sector = zero(to_sector((corner + 1 / corner) / 2) + 1, to_sector(1) + corner, to_sector(0) - corner**2)
    angle = 4 * sp.pi * t / (sp.pi + 2 * t)  # every angle below pi / 2, for t below pi / 6
    power = sp.pi / (2 * sp.pi - angle)
    infinity, origin = power * sp.pi, power * (sp.pi - 2 * angle)  # arguments from the chord, in the half-plane
    near, far = (sp.sin(sp.expand(sp.cancel((infinity + sign * origin) / 2))) for sign in (-1, 1))
    rho = formulas.gmres_rho(angle).replace(sp.sin, lambda argument: sp.sin(sp.cancel(argument)))
    half = formulas.gmres_angle(s, s + t)
    is_angle = zero((s + t) * sp.cos(half) - s, (s + t) * sp.sin(half) - sp.sqrt(t * (2 * s + t)))
    return is_sector and is_angle and zero(sp.expand_trig(near - rho * far))


@claim(
    "The constant of Theorem 5.1 is the published (2 + 2 / sqrt(3)) (2 + rho)",
    "compared the two expressions; that the constant suffices is the theorem, which is only sampled",
)
def gmres_constant() -> bool:
    return zero(formulas.gmres_constant(t) - (2 + t) * (6 + 2 * sp.sqrt(3)) / 3)


@claim(
    "GMRES stays below the bounds of Theorem 5.1, which take the distance and radius of the field of values or its box",
    "ran GMRES on a normal matrix whose field of values is a known polygon",
    "sampled",
)
def gmres_bounds() -> bool:
    corners = np.array([1 + 2j, 1.5 + 1j, 2 + 0.5j, 3 + 1j])
    matrix = np.kron(np.diag(corners.real), np.eye(2)) + np.kron(np.diag(corners.imag), [[0, 1], [-1, 0]])
    field, steps = field_of_values(matrix), np.arange(7)
    for bound, farthest in ((field.bound(), 3 + 1j), (field.box_bound(), 3 + 2j)):
        rho = formulas.gmres_rho(formulas.gmres_angle(1, abs(farthest)))
        expected = formulas.gmres_constant(rho) * rho**steps
        if not np.allclose(bound.at(steps), expected) or (gmres_residuals(matrix, np.ones(8), 6) > expected).any():
            return False
    return True


@claim(
    "So many steps gain one digit, and one accelerated step is worth so many plain ones (Section S.5)",
    "raised the factors to those powers",
)
def iteration_counts() -> bool:
    rho, base = sp.exp(-s), sp.exp(-t)
    digit, step = rho ** formulas.iterations_per_digit(rho), base ** formulas.acceleration_ratio(rho, base)
    return zero(10 * digit - 1, step - rho)


CLAIMS = [gmres_factor, gmres_constant, gmres_bounds, iteration_counts]
