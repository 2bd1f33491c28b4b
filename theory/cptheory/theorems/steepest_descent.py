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
    """The best settings of steepest descent, plain or accelerated, and the factors that they give.

    Attributes:
        alpha: The step length.
        beta: The coefficient of the acceleration, or None without one.
        rho_base: The factor of plain steepest descent with this step.
        rho: The factor with the acceleration.

    Example:
        >>> cptheory.optimal_sd(1, 9).alpha
        0.2

    References:
        De Sterck and He, arXiv:2007.01996, Table 1.
    """

    alpha: float
    beta: float | None
    rho_base: float
    rho: float


def optimal_sd(smallest: float, largest: float) -> SteepestDescentRate:
    """Find the best fixed step for plain steepest descent. The result is tight.

    Args:
        smallest: The smallest nonzero eigenvalue of the Hessian at the minimum.
        largest: Its largest eigenvalue, L.

    Returns:
        The step and its factor.

    Example:
        >>> cptheory.optimal_sd(1, 9).rho
        0.8

    References:
        De Sterck and He, arXiv:2007.01996, equation (2.10).
    """
    rho = formulas.sd_rho(_condition_number(smallest, largest))
    return SteepestDescentRate(formulas.sd_alpha(smallest, largest), None, rho, rho)


def saa1_sd_short_step(smallest: float, largest: float, alpha: float | None = None) -> SteepestDescentRate:
    """Find the best coefficient of sAA(1) on steepest descent with a step of at most 1/L. The result is tight.

    Args:
        smallest: The smallest nonzero eigenvalue of the Hessian at the minimum.
        largest: Its largest eigenvalue, L.
        alpha: The step length. By default it is 1/L, which is the best of these steps.

    Returns:
        The settings and their factor.

    Raises:
        HypothesisError: If the step is longer than 1/L.

    Example:
        >>> round(cptheory.saa1_sd_short_step(1, 100).rho, 6)
        0.9

    References:
        De Sterck and He, arXiv:2007.01996, Theorem 3.3.
    """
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
    """Find the best step and coefficient together, for sAA(1) on steepest descent. The result is tight.

    Args:
        smallest: The smallest nonzero eigenvalue of the Hessian at the minimum.
        largest: Its largest eigenvalue, L.

    Returns:
        The settings and their factor.

    Example:
        >>> round(cptheory.optimal_saa1_sd(1, 5).rho, 6)
        0.5

    References:
        De Sterck and He, arXiv:2007.01996, Theorem 3.4.
    """
    kappa = _condition_number(smallest, largest)
    return SteepestDescentRate(
        formulas.saa1_sd_alpha(smallest, largest),
        formulas.saa1_sd_beta(kappa),
        formulas.saa1_sd_base(kappa),
        formulas.saa1_sd_rho(kappa),
    )


def optimal_sngmresr1_sd(smallest: float, largest: float) -> SteepestDescentRate:
    """Find the best step and coefficient together, for sNGMRES-R(1) on steepest descent. The result is tight.

    Args:
        smallest: The smallest nonzero eigenvalue of the Hessian at the minimum.
        largest: Its largest eigenvalue, L.

    Returns:
        The settings and their factor.

    Example:
        >>> round(cptheory.optimal_sngmresr1_sd(1, 9).rho, 6)
        0.5

    References:
        De Sterck and He, arXiv:2007.01996, Theorem 4.1.
    """
    kappa = _condition_number(smallest, largest)
    return SteepestDescentRate(
        formulas.sd_alpha(smallest, largest),
        formulas.sngmresr1_sd_beta(kappa),
        formulas.sd_rho(kappa),
        formulas.sngmresr1_sd_rho(kappa),
    )


def steepest_descent_table(smallest: float, largest: float) -> dict[str, SteepestDescentRate]:
    """Compare steepest descent with its three optimal accelerations.

    Args:
        smallest: The smallest nonzero eigenvalue of the Hessian at the minimum.
        largest: Its largest eigenvalue, L.

    Returns:
        The settings and factors under the keys "sd", "saa1-sd-short", "saa1-sd" and "sngmresr1-sd".

    Example:
        >>> [round(row.rho, 3) for row in cptheory.steepest_descent_table(1, 100).values()]
        [0.98, 0.9, 0.885, 0.818]

    References:
        De Sterck and He, arXiv:2007.01996, Table 1.
    """
    return {
        "sd": optimal_sd(smallest, largest),
        "saa1-sd-short": saa1_sd_short_step(smallest, largest),
        "saa1-sd": optimal_saa1_sd(smallest, largest),
        "sngmresr1-sd": optimal_sngmresr1_sd(smallest, largest),
    }


def acceleration_ratio(rho: float, rho_base: float) -> float:
    """Find how many plain iterations one accelerated iteration is worth.

    Args:
        rho: The factor of the accelerated iteration.
        rho_base: The factor of the plain one.

    Returns:
        The ratio log(rho) / log(rho_base).

    Example:
        >>> round(cptheory.acceleration_ratio(0.9, 0.99), 1)
        10.5

    References:
        De Sterck and He, arXiv:2007.01996, Section S.5.
    """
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
