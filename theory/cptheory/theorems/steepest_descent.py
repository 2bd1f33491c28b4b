"""Steepest descent, q(x) = x - alpha grad f(x), alone and accelerated.

`smallest` and `largest` are the extreme nonzero eigenvalues of the Hessian at the minimum. All factors
are tight: the parameters given attain them, and no others do better.
"""

import math
from dataclasses import dataclass

from cptheory import formulas
from cptheory.arguments import as_real
from cptheory.errors import HypothesisError


@dataclass(frozen=True)
class SteepestDescentRate:
    """A row of Table 1: step, coefficient, and the factors without and with acceleration."""

    alpha: float
    beta: float | None
    rho_base: float
    rho: float


def optimal_sd(smallest: float, largest: float) -> SteepestDescentRate:
    """Plain steepest descent with its best step (De Sterck and He, (2.10)). Tight."""
    rho = formulas.sd_rho(_condition_number(smallest, largest))
    return SteepestDescentRate(formulas.sd_alpha(smallest, largest), None, rho, rho)


def saa1_sd_short_step(smallest: float, largest: float, alpha: float | None = None) -> SteepestDescentRate:
    """sAA(1) on a step in (0, 1/L], by default the best of these, 1/L (Theorem 3.3). Tight."""
    kappa = _condition_number(smallest, largest)
    longest = formulas.saa1_sd_short_alpha(largest)
    if alpha is None:
        alpha = longest
    elif 0 < as_real(alpha, "alpha") <= longest:
        kappa = max(1 / (alpha * smallest), 1.0)  # a shorter step is the step 1/L of a larger L
    else:
        raise HypothesisError(f"Theorem 3.3 needs 0 < alpha <= 1/L = {longest:.6g}, but alpha = {alpha:.6g}")
    return SteepestDescentRate(
        alpha, formulas.saa1_sd_short_beta(kappa), formulas.saa1_sd_short_base(kappa), formulas.saa1_sd_short_rho(kappa)
    )


def optimal_saa1_sd(smallest: float, largest: float) -> SteepestDescentRate:
    """sAA(1) with the best step and coefficient together (Theorem 3.4). Tight."""
    kappa = _condition_number(smallest, largest)
    return SteepestDescentRate(
        formulas.saa1_sd_alpha(smallest, largest),
        formulas.saa1_sd_beta(kappa),
        formulas.saa1_sd_base(kappa),
        formulas.saa1_sd_rho(kappa),
    )


def optimal_sngmresr1_sd(smallest: float, largest: float) -> SteepestDescentRate:
    """sNGMRES-R(1) with the best step and coefficient together (Theorem 4.1). Tight."""
    kappa = _condition_number(smallest, largest)
    return SteepestDescentRate(
        formulas.sd_alpha(smallest, largest),
        formulas.sngmresr1_sd_beta(kappa),
        formulas.sd_rho(kappa),
        formulas.sngmresr1_sd_rho(kappa),
    )


def steepest_descent_table(smallest: float, largest: float) -> dict[str, SteepestDescentRate]:
    """Table 1 of De Sterck and He."""
    return {
        "sd": optimal_sd(smallest, largest),
        "saa1-sd-short": saa1_sd_short_step(smallest, largest),
        "saa1-sd": optimal_saa1_sd(smallest, largest),
        "sngmresr1-sd": optimal_sngmresr1_sd(smallest, largest),
    }


def acceleration_ratio(rho: float, rho_base: float) -> float:
    """log(rho) / log(rho_base): how many base iterations one accelerated one is worth (Section S.5)."""
    if not (0 <= as_real(rho, "rho") < 1 and 0 < as_real(rho_base, "rho_base") < 1):
        raise HypothesisError(f"the ratio needs 0 <= rho < 1 and 0 < rho_base < 1, not {rho} and {rho_base}")
    return formulas.acceleration_ratio(rho, rho_base) if rho else math.inf


def _condition_number(smallest: float, largest: float) -> float:
    if as_real(smallest, "smallest") > as_real(largest, "largest"):
        raise ValueError(f"smallest = {smallest:.6g} exceeds largest = {largest:.6g}")
    if smallest <= 0:
        raise HypothesisError(
            f"the Hessian must be positive definite off its null space, but has the eigenvalue {smallest:.6g}"
        )
    return float(largest / smallest)
