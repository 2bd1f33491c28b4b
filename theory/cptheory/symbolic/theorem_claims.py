"""The public functions put the proved formulas together rightly: each is held against companion matrices."""

import numpy as np
from numpy.typing import ArrayLike

import cptheory
from cptheory.symbolic.prover import claim

_BETAS = np.linspace(-1, 1, 201)


def _radius(eigenvalues: ArrayLike, scheme: str, beta: ArrayLike) -> float:
    return float(np.abs(cptheory.companion_spectrum(eigenvalues, scheme, beta)).max())


def _least_radius(eigenvalues: ArrayLike, scheme: str) -> float:
    return cptheory.grid_search(eigenvalues, scheme, grid=_BETAS).rho


def _agree(*pairs: tuple[ArrayLike, ArrayLike]) -> bool:
    """To the accuracy of an eigensolver at a double root."""
    return all(np.allclose(first, second, rtol=0, atol=1e-6) for first, second in pairs)


@claim(
    "The lower bounds of Theorems 3.6 and S.5 and Corollary S.1 are attained on the eigenvalue that gives them",
    "formed the companion matrix at their coefficient, and searched a grid for a better one",
    "sampled",
)
def lower_bounds() -> bool:
    cases = [
        (cptheory.saa1_lower_bound([0.9, 0.4, -0.3, 0.5j]), 0.9, "saa1"),
        (cptheory.saa1_weak_lower_bound([0.2 + 0.9j, 0.6, 0.3, -0.7]), 0.6, "saa1"),
        (cptheory.sngmresr1_lower_bound([-0.8, 0.4, 0.5j]), -0.8, "sngmresr1"),
    ]
    return all(
        _agree((bound.rho, _radius([mu], scheme, bound.beta))) and bound.rho <= _least_radius([mu], scheme) + 1e-6
        for bound, mu, scheme in cases
    )


@claim(
    "delta_1 of Theorem S.6 is the best factor on the rectangle's axes, and delta_2 that of its corner",
    "minimized over the coefficient on the four ends of the axes; formed the companion matrix for the corner",
    "sampled",
)
def rectangle_bounds() -> bool:
    for r1, r2 in ((0.8, 0.3), (0.2, 0.6)):
        axes, corner = [-r1, r1 / 2, r2 * 1j], [r1 + r2 * 1j]
        best, given = cptheory.sngmresr1_bounds(axes), cptheory.sngmresr1_bounds(axes, a=0.9)
        if best.upper > given.upper or not _agree(
            ((best.r1, best.r2, given.a), (r1, r2, 0.9)),
            (best.lower, cptheory.optimize(axes, "sngmresr1").rho),
            (best.upper, cptheory.optimize(corner, "sngmresr1").rho),
            (given.upper, _radius(corner, "sngmresr1", given.beta)),
        ):
            return False
    return True


@claim(
    "Each row of Table 1, and a shorter step, has the factors that its step and coefficient give",
    "formed q' and the companion matrix for a Hessian with the eigenvalues 2 and 30",
    "sampled",
)
def descent_rows() -> bool:
    rows = {**cptheory.steepest_descent_table(2, 30), "saa1-shorter": cptheory.saa1_sd_short_step(2, 30, 0.01)}
    for name, row in rows.items():
        values = 1 - row.alpha * np.array([2, 30])
        base = np.abs(values).max()
        rho = base if row.beta is None else _radius(values, name.split("-")[0], row.beta)
        if not _agree((row.rho_base, base), (row.rho, rho), (base ** cptheory.acceleration_ratio(rho, base), rho)):
            return False
    return _agree((rows["saa1-sd-short"].alpha, 1 / 30), (0.9 ** cptheory.iterations_per_digit(0.9), 0.1))


@claim(
    "The reduction of Section S.4 keeps the companion spectrum, and the conjectures' closed form is Lemma 3.1's",
    "formed the companion matrices on both sides",
    "sampled",
)
def reductions_and_conjectures() -> bool:
    values, beta = [0.9, -0.2 + 0.3j], [0.5, 0.3, -0.1]
    reduced = cptheory.reduce_sngmres(beta)
    return _agree(
        (_radius(values, "sngmres2", beta), _radius(reduced.eigenvalues(values), "sngmresr2", reduced.beta)),
        (cptheory.check_conjectures([0.75, -0.1]).closed_form_rho, 0.5),
    )


CLAIMS = [lower_bounds, rectangle_bounds, descent_rows, reductions_and_conjectures]
